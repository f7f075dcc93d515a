"""Compare estimates with the true counts: the paper's errors, the common part, and coverage."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import cast

import numpy as np

from choicerank_spark.core.accuracy import BASELINES, error_column
from choicerank_spark.core.uncertainty import count_intervals
from choicerank_spark.errors import InputError
from choicerank_spark.outputs.scoring import driver_errors
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import coalesce, col, formula, lit
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import ArrowBackend, Backend
from choicerank_spark.summary import Coverage, DegreeBand, ScoredSources, Summary

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
ERRORS = ("kl", "rank_displacement")
# The quantiles come from a histogram with bins this wide, so that the driver holds little.
RESOLUTION = 1e-4


def score(
    truth: Relation,
    estimates: Mapping[str, Relation],
    baselines: Relation,
    backend: Backend,
) -> Summary:
    """Return the summary's scores of the `estimates`, and of the `baselines`' target strengths."""
    backend.workspace.stages.begin("scoring")
    truth = truth.select("src", "dst", "count")
    shares = [x.select("src", "dst", **{k: col("probability")}) for k, x in estimates.items()]
    methods = [*estimates, *BASELINES]
    absent = {name: float(name in ("uniform", "pagerank")) for name in ("count", *methods)}
    if isinstance(backend, ArrowBackend):
        sources = driver_errors.per_source(truth, shares, baselines, absent)
    else:
        from choicerank_spark.outputs.scoring import spark_errors

        sources = backend.materialize(spark_errors.per_source(truth, shares, baselines, absent))
    by_degree = kl_by_degree(sources, methods)
    if not by_degree:
        raise InputError("No source has departures and two or more out-edges: nothing to score.")
    sizes: ScoredSources = {
        "sources": sum(band["sources"] for band in by_degree),
        "departures": sum(band["departures"] for band in by_degree),
    }
    total = _total(truth, "count")
    missed = sources.aggregate(
        **{name: aggregates.total(error_column(name, "misplaced")) for name in methods}
    )
    return {
        "scored": sizes,
        "metrics": summarise(sources, methods),
        "kl_by_degree": by_degree,
        "common_part": {name: 1 - x / total for name, x in missed.items()},
        # No error of shares shows a wrong total.
        "expected_over_true": {
            name: _total(estimate, "expected_count") / total
            for name, estimate in estimates.items()
            if "expected_count" in estimate.columns
        },
        "coverage": {
            name: _coverage(truth, estimate)
            for name, estimate in estimates.items()
            if set(count_intervals.COUNT_INTERVAL_COLUMNS) <= set(estimate.columns)
        },
    }


def _total(rows: Relation, name: str) -> float:
    return float(rows.aggregate(total=aggregates.total(name))["total"])


def _coverage(truth: Relation, estimate: Relation) -> Coverage:
    """Return how often the busy edges' intervals hold the true count, and how wide they are."""
    busy = estimate.where(col("expected_count") >= count_intervals.MIN_SCORED_COUNT).join(
        truth, ["src", "dst"], "left"
    )
    count, low, high = coalesce(col("count"), 0.0), col("count_low"), col("count_high")
    # A source's only edge has its count up to rounding.
    is_covered = (count >= low * (1 - 1e-9)) & (count <= high * (1 + 1e-9))
    found = busy.aggregate(
        edges=aggregates.count(),
        covered=aggregates.mean(is_covered.cast("double")),
        median_width=aggregates.median((high - low) / col("expected_count")),
    )
    return cast(Coverage, found)


def summarise(sources: Relation, methods: list[str]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the weighted mean and quantiles of each method's errors."""
    names = [error_column(method, error) for method in methods for error in ERRORS]
    weight = col("departures")
    long = sources.stack(*({"name": lit(x), "weight": weight, "value": col(x)} for x in names))
    bins = long.with_columns(bin=(col("value") / RESOLUTION).round()).group_by(
        "name", "bin", weight=total("weight"), moment=total(col("weight") * col("value"))
    )
    found = defaultdict(list)
    for row in bins.collect():
        found[row["name"]].append((row["moment"] / row["weight"], row["weight"]))
    return {m: {e: _statistics(found[error_column(m, e)]) for e in ERRORS} for m in methods}


def kl_by_degree(sources: Relation, methods: list[str]) -> list[DegreeBand]:
    """Return the mean KL in bands of out-degree, two bands to a doubling."""
    band = formula(lambda column: np.floor(np.log(column("degree")) * (2 / math.log(2)) + 1e-9))
    sizes = {
        "from": aggregates.least("degree"),
        "to": aggregates.greatest("degree"),
        "sources": aggregates.count(),
        "departures": total("departures"),
    }
    sums = {m: total(col(error_column(m, "kl")) * col("departures")) for m in methods}
    bands = sources.with_columns(band=band).group_by("band", **sizes, **sums).sort("band").collect()
    return [
        {
            "from": x["from"],
            "to": x["to"],
            "sources": x["sources"],
            "departures": x["departures"],
            "kl": {m: x[m] / x["departures"] for m in methods},
        }
        for x in bands
    ]


def _statistics(bins: list[tuple[float, float]]) -> dict[str, float]:
    values, weights = np.array(sorted(bins)).T
    reached = np.cumsum(weights) / weights.sum()
    quantiles = {
        k: float(values[np.searchsorted(reached, q - 1e-12)]) for k, q in QUANTILES.items()
    }
    return {"mean": math.fsum(values * weights) / weights.sum(), **quantiles}
