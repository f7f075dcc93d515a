"""Compare estimates with the true counts: the paper's errors, the common part, and coverage."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

from choicerank_spark.core.evaluation.accuracy import BASELINES
from choicerank_spark.core.uncertainty import count_intervals
from choicerank_spark.errors import InputError
from choicerank_spark.outputs.scoring import driver_errors, error_statistics
from choicerank_spark.outputs.scoring.error_statistics import error_column
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import coalesce, col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend
from choicerank_spark.summary import Coverage, ScoredSources, Summary


def score(
    truth: Relation,
    estimates: Mapping[str, Relation],
    baselines: Relation,
    backend: Backend,
    on_driver: bool,
) -> Summary:
    """Return the summary's scores of the `estimates`, and of the `baselines`' target strengths."""
    backend.workspace.stages.begin("scoring")
    truth = truth.select("src", "dst", "count")
    shares = [x.select("src", "dst", **{k: col("probability")}) for k, x in estimates.items()]
    methods = [*estimates, *BASELINES]
    absent = {name: float(name in ("uniform", "pagerank")) for name in ("count", *methods)}
    if on_driver:
        sources = driver_errors.per_source(truth, shares, baselines, absent)
    else:
        from choicerank_spark.outputs.scoring import spark_errors

        sources = backend.materialize(spark_errors.per_source(truth, shares, baselines, absent))
    by_degree = error_statistics.kl_by_degree(sources, methods)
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
        "metrics": error_statistics.summarise(sources, methods),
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
