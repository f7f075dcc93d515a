"""`evaluate`: hide the edge counts, fit on their sums, and score the estimate and the baselines."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import functions as F

from choicerank_spark import plots
from choicerank_spark.commands.fit import Result, load
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.pagerank import pagerank
from choicerank_spark.engines.choose import choose, open_engine
from choicerank_spark.errors import InputError, counted
from choicerank_spark.inputs import coordinates, validation
from choicerank_spark.inputs import transitions as counts_table
from choicerank_spark.inputs.graph import Graph, checked_graph, weight_fields
from choicerank_spark.inputs.schema import Field, Schema
from choicerank_spark.inputs.sources import is_path
from choicerank_spark.options import groups as opt
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import metrics, report
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.outputs.sites import REPORT
from choicerank_spark.run import supervisor
from choicerank_spark.run.context import Job, start_job


@dataclass(frozen=True)
class Evaluation:
    """The scores; `summary` is what `summary.json` holds."""

    summary: dict[str, Any] = field(repr=False)

    @property
    def metrics(self) -> dict[str, Any]:
        """Return `[method][kl or rank_displacement][mean, median, p05, p25, p75, p95]`."""
        return dict(self.summary["metrics"])


def evaluate(
    transitions: Any,
    *,
    vertices: Any = None,
    model: Any = None,
    output: Any = None,
    spark: Any = None,
    **options: Any,
) -> Evaluation:
    """Score ChoiceRank and the paper's baselines against true edge counts.

    Parameters
    ----------
    transitions
        A table of `src`, `dst` and `count`, or what `prepare` returned or wrote.
    vertices
        A table of coordinates, to add a method that knows distances.
    model
        What `fit` returned or wrote, to score in place of a new fit.
    output, spark, **options
        As for `fit`; the options are the flags of `choicerank evaluate`.
    """
    settings, engine, where, text, ends, counts, weights = opt.parse(options, *opt.EVALUATE)
    if settings.interval:
        raise InputError("evaluate scores the estimate alone: leave out --interval.")
    transitions = transitions.edges if isinstance(transitions, Result) else transitions
    priced = bool(settings.uses_costs or weights.cost_column or vertices is not None)
    with start_job(
        spark, [transitions, vertices, model], output, where, text, engine.engine
    ) as job:
        supervisor.require_engine(job.spark, engine.engine, settings)
        if is_path(transitions) and Output(job.spark, transitions).summary():
            transitions = load(transitions, spark=job.spark).edges
        schema = counts_table.schema(ends, counts, weight_fields(weights, priced))
        truth = _checked_truth(job, job.reader.table(transitions, schema))
        traffic = job.workspace.stage(counts_table.marginals(truth), "traffic")
        plain = dataclasses.replace(settings, cost_decay=None, mean_cost=None)
        graph = checked_graph(traffic, truth.drop("count", "cost"), plain, job.notes)
        fits, estimates = {}, {}
        if model is None:
            estimates["choicerank"], fits["choicerank"] = _fit(job, graph, plain, engine)
        else:
            estimates["choicerank"] = _stored_estimate(job, model, truth)
        if priced:
            costed, with_costs = _costed_graph(job, truth, traffic, vertices, weights, settings)
            estimates["choicerank_cost"], fits["choicerank_cost"] = _fit(
                job, costed, with_costs, engine
            )
        facts = _score(job, truth, estimates, _popularity(job, graph, traffic, engine))
        summary = job.summary("evaluate", {**facts, "fits": fits, "warnings": job.notes.warnings})
        has_folder = job.output is not None and job.output.work is not None
        if has_folder and not plots.available():
            log.info("The report has no figures: pip install matplotlib (the [plot] extra).")
        job.publish({REPORT: report.evaluation_page(summary)} if has_folder else {}, summary)
        job.workspace.close()
        return Evaluation(summary)


def _checked_truth(job: Job, rows: Any) -> Any:
    """Return one stored row an edge; the counts of repeated rows add."""
    rows = counts_table.with_one_id_type(rows)
    rules = [
        validation.is_count("count"),
        validation.is_weight("weight"),
        validation.is_cost("cost"),
    ]
    validation.verify(rows, "transitions", ["src", "dst"], rules, {})
    rest = [F.avg(name).alias(name) for name in ("weight", "cost") if name in rows.columns]
    edges = rows.groupBy("src", "dst").agg(F.sum("count").alias("count"), *rest)
    return job.workspace.stage(edges, "truth")


def _fit(job: Job, graph: Graph, settings: Settings, engine: opt.EngineOptions) -> tuple[Any, Any]:
    stage = "costed" if settings.uses_costs else "fitted"
    solved = supervisor.solve(job, graph, settings, engine, stage=stage)
    kept = ("converged", "rounds", "engine", "solver", "parameters", "costs")
    return solved.edges, {name: solved.facts[name] for name in kept}


def _costed_graph(
    job: Job, truth: Any, traffic: Any, vertices: Any, names: opt.WeightColumns, settings: Settings
) -> tuple[Graph, Settings]:
    """Return the graph with costs. Unless told otherwise, the fit learns the true mean cost."""
    if "cost" not in truth.columns:
        if vertices is not None:
            schema = Schema("vertices", (Field("id", names.id_column), *coordinates.fields(names)))
            vertices = job.reader.table(vertices, schema)
            validation.verify_nodes(vertices, "vertices")
            vertices = validation.ids_as(vertices, ["id"], truth.schema["src"].dataType)
        truth = coordinates.with_distances(truth, traffic if vertices is None else vertices)
    if not settings.uses_costs:
        mean = truth.selectExpr("try_divide(sum(count * cost), sum(count))").first()[0]
        log.info("The true mean cost is %.6g.", mean or 0)
        settings = dataclasses.replace(settings, mean_cost=mean or 0)
    return checked_graph(traffic, truth.drop("count"), settings, job.notes), settings


def _stored_estimate(job: Job, model: Any, truth: Any) -> Any:
    edges = (load(model, spark=job.spark) if is_path(model) else model).edges
    if "probability" not in edges.columns:
        raise InputError("--model has no probabilities. Give the output of fit.")
    edges = validation.ids_as(edges, ["src", "dst"], truth.schema["src"].dataType)
    unknown = truth.where("count > 0").join(edges, on=["src", "dst"], how="left_anti")
    examples = unknown.take(3)
    if examples:
        shown = ", ".join(f"{row.src!r} → {row.dst!r}" for row in examples)
        raise InputError(
            f"The model lacks {counted(unknown.count(), 'edge')} that the transitions use "
            f"(e.g. {shown}), so its KL is infinite. Remove them, or fit on a graph that has them."
        )
    return edges


def _popularity(job: Job, graph: Graph, traffic: Any, options: opt.EngineOptions) -> Any:
    """Return each target's scores under the baselines, which know no weights."""
    bare = dataclasses.replace(graph, edges=graph.edges.select("src", "dst"))
    name, _ = choose(options.engine, bare, job.spark)
    log.info("PageRank, for the baseline.")
    with open_engine(name, bare, job.workspace, Notes(quiet=True), options.partitions, True) as (
        engine,
        _,
    ):
        pagerank(engine)
        ranks = job.workspace.stage(engine.export(["rank"]), "ranks")
    joined = ranks.join(traffic, on="id", how="inner")
    return joined.selectExpr(
        "id AS dst", "traffic_in AS traffic", "rank AS pagerank", "1D AS uniform"
    )


def _score(job: Job, truth: Any, estimates: dict[str, Any], popularity: Any) -> dict[str, Any]:
    edges = truth.select("src", "dst", "count")
    for name, estimate in estimates.items():
        scores = estimate.select("src", "dst", F.col("probability").alias(name))
        # An edge that only a stored model has was never taken, and its share is an error.
        edges = edges.join(scores, on=["src", "dst"], how="full")
    edges = edges.join(popularity, on="dst", how="left")
    methods = [*estimates, *popularity.columns[1:]]
    edges = edges.fillna(1.0, ["uniform", "pagerank"]).fillna(0.0, ["count", *methods])
    sources = job.workspace.stage(metrics.per_source(edges, methods), "errors")
    by_degree = metrics.kl_by_degree(sources, methods)
    if not by_degree:
        raise InputError("No source has departures and two or more out-edges: nothing to score.")
    sizes = {name: sum(band[name] for band in by_degree) for name in ("sources", "departures")}
    return {
        "scored": sizes,
        "metrics": metrics.summarise(sources, methods),
        "kl_by_degree": by_degree,
    }
