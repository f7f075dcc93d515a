"""Each source's errors on Spark, and their statistics, weighted by the sources' departures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from choicerank_spark.core import accuracy
from choicerank_spark.core.notes import Facts
from choicerank_spark.spark.expressions import column, sql

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
ERRORS = ("kl", "rank_displacement")
RESOLUTION = 1e-4  # of the quantiles, which come from a histogram so that the driver holds little


def per_source(
    truth: DataFrame, shares: list[DataFrame], popularity: DataFrame, absent: Mapping[str, float]
) -> DataFrame:
    """Join the tables, and return the sources' errors. `absent` fills each column's gaps."""
    edges, source = truth, Window.partitionBy("src")
    for estimate in shares:
        # An edge that only a stored model has was never taken, and its share is an error.
        edges = edges.join(estimate, on=["src", "dst"], how="full")
    edges = edges.join(popularity, on="dst", how="left").fillna(dict(absent))
    edges = edges.select(
        "src",
        F.sum("count").over(source).alias("departures"),
        F.count("*").over(source).alias("degree"),
        F.col("count").alias("truth"),
        *(F.try_divide(F.col(k), F.sum(k).over(source)).alias(k) for k in absent),
    )
    edges = edges.where("degree >= 2 AND departures > 0").fillna(0.0, list(absent))
    methods = [name for name in absent if name != "count"]
    ranks: dict[str, Column] = {}
    for name in ("truth", *methods):
        if name == "uniform":  # all tied, which saves a sort
            ranks.update(uniform_first=F.lit(1.0), uniform_last=F.col("degree").cast("double"))
            continue
        order = source.orderBy(
            F.desc(name) if name == "truth" else F.col(name).cast("float").desc()
        )
        ranks[f"{name}_first"] = F.rank().over(order).cast("double")
        ranks[f"{name}_last"] = F.count("*").over(order).cast("double")
    errors = [error for method in methods for error in _errors(method)]
    return edges.withColumns(ranks).groupBy("src", "degree", "departures").agg(*errors).drop("src")


def summarise(sources: DataFrame, methods: list[str]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the weighted mean and quantiles of each method's errors."""
    names = [f"{method}__{error}" for method in methods for error in ERRORS]
    pairs = ", ".join(f"'{name}', {name}" for name in names)
    long = sources.selectExpr("departures", f"stack({len(names)}, {pairs}) AS (name, value)")
    bins = long.groupBy("name", F.rint(F.col("value") / RESOLUTION)).agg(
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


def _errors(method: str) -> list[Column]:
    true_run, run = ((column(f"{x}_first"), column(f"{x}_last")) for x in ("truth", method))
    terms = accuracy.edge_terms(column("count"), column(method), true_run, run)
    sums = {name: column(f"sum({sql(x)})") for name, x in terms.items()}
    errors = accuracy.source_errors(sums, column("departures"), column("degree"))
    return [F.expr(sql(x)).alias(f"{method}__{name}") for name, x in errors.items()]


def _statistics(bins: list[tuple[float, float]]) -> dict[str, float]:
    values, weights = np.array(sorted(bins)).T
    reached = np.cumsum(weights) / weights.sum()
    quantiles = {
        k: float(values[np.searchsorted(reached, q - 1e-12)]) for k, q in QUANTILES.items()
    }
    return {"mean": math.fsum(values * weights) / weights.sum(), **quantiles}
