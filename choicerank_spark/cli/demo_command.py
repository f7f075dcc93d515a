"""`choicerank demo`: the paper's fit of US flights, and what each further input is worth."""

from __future__ import annotations

import logging

from pyspark.sql import DataFrame, SparkSession

from choicerank_spark import demo
from choicerank_spark.cli.arguments import Arguments
from choicerank_spark.commands.evaluate import evaluate
from choicerank_spark.commands.fit import fit
from choicerank_spark.core.notes import log
from choicerank_spark.display import wording
from choicerank_spark.display.formatting import Chapter, Section, as_text
from choicerank_spark.outputs.result import Result
from choicerank_spark.summary import Summary

HUB = "ORD"
METHODS = {
    "uniform": ("An even split", ""),
    "traffic": ("A guess by the target's traffic", ""),
    "choicerank": ("ChoiceRank as in the paper", ""),
    "choicerank_structure": ("ChoiceRank with the graph's structure", "--structure"),
    "choicerank_cost": ("ChoiceRank with distances and the mean trip", "--mean-cost"),
    "choicerank_sample": ("ChoiceRank with distances and 1% of the flights", "--sample"),
}


def run(spark: SparkSession, options: Arguments, compares: bool) -> tuple[Summary, str]:
    """Return the summary of the fit, and the text for people."""
    (airports, routes), coordinates = demo.flights(spark), demo.places(spark)
    if options.get("report"):  # for its map alone, since the first fit is the paper's
        airports = airports.join(coordinates, on="id", how="left")
        options = {**options, "latitude_column": "latitude", "cost_decay": 0.0}
    with fit(airports, routes.select("src", "dst"), **options) as model:
        if not compares:
            return model.summary, ""
        chapters = [
            _from_hub(model, routes),
            _errors(model, routes, coordinates, options.get("scratch")),
        ]
    return model.summary, as_text(chapters)


def _from_hub(model: Result, routes: DataFrame) -> Chapter:
    both = model.edges.join(routes, on=["src", "dst"], how="inner").where(f"src = '{HUB}'")
    rows = sorted(both.collect(), key=lambda row: -row["count"])
    total = sum(row["count"] for row in rows)
    shares = [[x.dst, f"{x.probability:.2%}", f"{x['count'] / total:.2%}"] for x in rows[:10]]
    sentence = (
        f"The busiest 10 of {len(rows)} routes, estimated from airport totals alone (2008, US "
        f"Bureau of Transportation Statistics). {wording.solver_outcome(model.summary)}"
    )
    table = Section(sentence, ["To", "Estimated", "True"], shares)
    return Chapter("Where do flights from Chicago O'Hare go?", [table])


def _errors(
    model: Result, routes: DataFrame, coordinates: DataFrame, scratch: str | None
) -> Chapter:
    log.info("Fitting three more ways on the driver, and scoring each against the true counts.")
    level = log.level
    log.setLevel(logging.WARNING)  # their rounds would push the first fit off the screen
    try:
        given = {"vertices": coordinates, "model": model, "scratch": scratch, "engine": "local"}
        scores = evaluate(routes, structure=True, sample_share=0.01, **given)  # type: ignore[arg-type]
    finally:
        log.setLevel(level)
    right = scores.summary["common_part"]
    rows = [
        [name, flag, f"{scores.metrics[k]['kl']['mean']:.3f}", f"{right[k]:.0%}"]
        for k, (name, flag) in METHODS.items()
    ]
    sentence = "Over all routes. The error is the mean KL divergence from the true shares."
    header = ["Method", "Flag", "Error", "Flights on the right route"]
    return Chapter("What does more input buy?", [Section(sentence, header, rows, names=2)])
