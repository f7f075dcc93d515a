"""Compute each source's errors on Spark, as `driver_errors` does on the driver."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from choicerank_spark.core import accuracy
from choicerank_spark.core.accuracy import error_column
from choicerank_spark.relations.on_spark import SparkRelation, frame_of
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark.formula_sql import column, sql


def per_source(
    truth: Relation, shares: list[Relation], baselines: Relation, absent: Mapping[str, float]
) -> Relation:
    """Join the tables, and return each source's errors. `absent` has the value for each null."""
    edges, source = frame_of(truth), Window.partitionBy("src")
    for estimate in shares:
        # An edge that only a stored model has was never taken, and its share is an error.
        edges = edges.join(frame_of(estimate), on=["src", "dst"], how="full")
    edges = edges.join(frame_of(baselines), on="dst", how="left").fillna(dict(absent))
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
    sources = edges.withColumns(ranks).groupBy("src", "degree", "departures").agg(*errors)
    return SparkRelation(sources.drop("src"))


def _errors(method: str) -> list[Column]:
    true_ranks, ranks_of_ties = (
        (column(f"{x}_first"), column(f"{x}_last")) for x in ("truth", method)
    )
    terms = accuracy.edge_terms(column("count"), column(method), true_ranks, ranks_of_ties)
    sums = {name: column(f"sum({sql(x)})") for name, x in terms.items()}
    errors = accuracy.source_errors(sums, column("departures"), column("degree"))
    return [F.expr(sql(x)).alias(error_column(method, name)) for name, x in errors.items()]
