"""Set estimates beside the true counts: the paper's errors, the flows in common, and coverage."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core import scatter
from choicerank_spark.core.notes import Facts
from choicerank_spark.errors import InputError
from choicerank_spark.outputs import driver_metrics, metrics
from choicerank_spark.storage.workspace import Workspace


def score(
    truth: DataFrame,
    estimates: Mapping[str, DataFrame],
    popularity: DataFrame,
    workspace: Workspace,
    on_driver: bool,
) -> Facts:
    """Score edge outputs, and the baselines whose appeal of each `dst` is in `popularity`."""
    workspace.stages.begin("scoring")
    truth = truth.select("src", "dst", "count")
    shares = [x.selectExpr("src", "dst", f"probability AS {k}") for k, x in estimates.items()]
    methods = [*estimates, *popularity.columns[1:]]
    absent = {name: float(name in ("uniform", "pagerank")) for name in ("count", *methods)}
    tables = truth, shares, popularity, absent
    errors = driver_metrics.per_source(*tables) if on_driver else None
    sources = workspace.stage_if_shared(
        metrics.per_source(*tables) if errors is None else errors, "errors"
    )
    by_degree = metrics.kl_by_degree(sources, methods)
    if not by_degree:
        raise InputError("No source has departures and two or more out-edges: nothing to score.")
    sizes = {name: sum(band[name] for band in by_degree) for name in ("sources", "departures")}
    total = truth.agg(F.sum("count")).collect()[0][0]
    missed = sources.agg(*(F.sum(f"{name}__misplaced") for name in methods)).collect()[0]
    return {
        "scored": sizes,
        "metrics": metrics.summarise(sources, methods),
        "kl_by_degree": by_degree,
        "common_part": {name: 1 - x / total for name, x in zip(methods, missed, strict=True)},
        # No error of shares shows a wrong total.
        "expected_over_true": {
            name: estimate.agg(F.sum("expected_count")).collect()[0][0] / total
            for name, estimate in estimates.items()
            if "expected_count" in estimate.columns
        },
        "coverage": {
            name: _coverage(truth, estimate)
            for name, estimate in estimates.items()
            if set(scatter.RANGE_COLUMNS) <= set(estimate.columns)
        },
    }


def _coverage(truth: DataFrame, estimate: DataFrame) -> Facts:
    """Say how many of the busy edges' ranges hold the true count, and how wide they are."""
    busy = estimate.where(F.col("expected_count") >= scatter.BUSY).join(
        truth, ["src", "dst"], "left"
    )
    return (
        busy.selectExpr(
            "count(*) AS edges",
            # A source's only edge has its count up to rounding.
            "avg(double(coalesce(count, 0) "
            "BETWEEN count_low * (1 - 1e-9) AND count_high * (1 + 1e-9))) AS covered",
            "percentile_approx((count_high - count_low) / expected_count, 0.5) AS median_width",
        )
        .collect()[0]
        .asDict()
    )
