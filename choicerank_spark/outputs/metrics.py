"""The paper's two errors, for each source with two or more out-edges, weighted by its departures.

    KL = Σ p* log(p* / q), in nats          rank displacement = Σ |rank* − rank| / degree²

Ties in rank are scored by their expectation: the mean displacement over every way of breaking the
ties in the truth and, independently, in the estimate. The result depends on no order of rows, and a
uniform guess scores (1 − 1/degree²) / 3.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Facts

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
ERRORS = ("kl", "rank_displacement")
RESOLUTION = 1e-4  # of the quantiles, which come from a histogram so that the driver holds little


def per_source(edges: DataFrame, methods: list[str]) -> DataFrame:
    """From `src`, `count` and a column of scores a method, return each source's errors."""
    source = Window.partitionBy("src")
    shares = [F.try_divide(F.col(k), F.sum(k).over(source)).alias(k) for k in ("count", *methods)]
    sizes = (
        F.sum("count").over(source).alias("departures"),
        F.count("*").over(source).alias("degree"),
    )
    edges = edges.select("src", *sizes, F.col("count").alias("truth"), *shares)
    edges = edges.where("degree >= 2 AND departures > 0")
    ranks: dict[str, Column] = {}
    for name in ("truth", *methods):
        if name == "uniform":  # all tied, which saves a sort
            ranks.update(uniform_first=F.lit(1.0), uniform_last=F.col("degree").cast("double"))
            continue
        # In single precision, so that values which differ only by rounding are tied.
        order = source.orderBy(
            F.desc(name) if name == "truth" else F.col(name).cast("float").desc()
        )
        ranks[f"{name}_first"] = F.rank().over(order).cast("double")
        ranks[f"{name}_last"] = F.count("*").over(order).cast("double")
    errors = []
    for name in methods:
        # A share of 0 for an edge that was taken would be an infinite error.
        kl = f"sum(if(count > 0, count * ln(count / greatest({name}, 1e-300D)), 0D))"
        errors.append(F.expr(f"greatest({kl}, 0D)").alias(f"{name}__kl"))
        misplaced = f"departures * sum(greatest(count - coalesce({name}, 0D), 0D))"
        errors.append(F.expr(misplaced).alias(f"{name}__misplaced"))
        moved = F.sum(_mean_gap("truth", name)) / F.col("degree") ** 2
        errors.append(moved.alias(f"{name}__rank_displacement"))
    return edges.withColumns(ranks).groupBy("src", "degree", "departures").agg(*errors).drop("src")


def summarise(sources: DataFrame, methods: list[str]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the weighted mean and quantiles of each method's errors."""
    names = [f"{method}__{error}" for method in methods for error in ERRORS]
    pairs = ", ".join(f"'{name}', {name}" for name in names)
    long = sources.selectExpr("departures", f"stack({len(names)}, {pairs}) AS (name, value)")
    bins = long.groupBy("name", F.round(F.col("value") / RESOLUTION)).agg(
        F.sum("departures").alias("weight"), F.sum(F.expr("departures * value")).alias("moment")
    )
    found = defaultdict(list)
    for row in bins.collect():
        found[row.name].append((row.moment / row.weight, row.weight))
    return {m: {e: _statistics(found[f"{m}__{e}"]) for e in ERRORS} for m in methods}


def kl_by_degree(sources: DataFrame, methods: list[str]) -> list[Facts]:
    """Return the mean KL in bands of out-degree, two bands to a doubling."""
    means = (F.sum(F.col(f"{m}__kl") * F.col("departures")) / F.sum("departures") for m in methods)
    bands = sources.groupBy(F.floor(F.log2("degree") * 2 + 1e-9)).agg(
        F.min("degree").alias("from"),
        F.max("degree").alias("to"),
        F.count("*").alias("sources"),
        F.sum("departures").alias("departures"),
        F.struct(*(mean.alias(m) for mean, m in zip(means, methods, strict=True))).alias("kl"),
    )
    rows = bands.select("from", "to", "sources", "departures", "kl").collect()
    return sorted((row.asDict(recursive=True) for row in rows), key=lambda band: band["from"])


def _mean_gap(left: str, right: str) -> Column:
    """Return E|X − Y| for X and Y uniform on two runs of ranks."""
    a, b, c, d = (F.col(f"{name}_{end}") for name in (left, right) for end in ("first", "last"))

    def twice_summed(x: Column) -> Column:  # its second difference is |x|
        return F.abs(x) * (x * x - 1) / 6

    total = (
        twice_summed(b - c + 1)
        - twice_summed(a - c)
        - twice_summed(b - d)
        + twice_summed(a - d - 1)
    )
    apart = F.abs(a + b - c - d) / 2  # exact where the runs do not overlap, and safe from rounding
    return F.when((b <= c) | (d <= a), apart).otherwise(total / ((b - a + 1) * (d - c + 1)))


def _statistics(bins: list[tuple[float, float]]) -> dict[str, float]:
    values, weights = np.array(sorted(bins)).T
    reached = np.cumsum(weights) / weights.sum()
    quantiles = {
        k: float(values[np.searchsorted(reached, q - 1e-12)]) for k, q in QUANTILES.items()
    }
    return {"mean": math.fsum(values * weights) / weights.sum(), **quantiles}
