"""Tables of true edge counts: `src`, `dst`, `count`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.inputs import validation
from choicerank_spark.inputs.columns import edge_fields
from choicerank_spark.inputs.schema import Field, Schema
from choicerank_spark.options.groups import CountColumns, EdgeColumns
from choicerank_spark.spark.arrow import to_arrow
from choicerank_spark.spark.room import Room, collect_bytes

FEW_ROWS = 250_000


def schema(ends: EdgeColumns, counts: CountColumns, extra: tuple[Field, ...] = ()) -> Schema:
    """Return the columns of such a table."""
    fields = (*edge_fields(ends), Field("count", counts.count_column, numeric=True), *extra)
    return Schema("transitions", fields, unnamed={3: ("src", "dst", "count")})


def with_one_id_type(frame: DataFrame, name: str = "transitions") -> DataFrame:
    """Give both ends the same type."""
    ends = ("src", "dst")
    common = validation.common_id_type([validation.id_type(frame, end, name) for end in ends])
    return frame.withColumns({end: F.col(end).cast(common) for end in ends})


def marginals(transitions: DataFrame) -> DataFrame:
    """Sum edge counts into each node's `traffic_in` and `traffic_out`."""
    ends = transitions.selectExpr(
        "stack(2, src, count - count, count, dst, count, count - count) AS (id, arrives, leaves)"
    )
    return ends.groupBy("id").agg(
        F.sum("arrives").alias("traffic_in"), F.sum("leaves").alias("traffic_out")
    )


def by_pair(rows: DataFrame) -> DataFrame:
    """Shuffle rows that are mostly of different pairs. Summing them first would only cost time."""
    return rows.repartition("src")


def has_each_pair_once(rows: DataFrame) -> bool:
    """Prove by their hashes that no pair has two rows, where that is cheaper than summing them."""
    if "count_text" in rows.columns:  # each pass would parse the numbers again
        return False
    spark, count = rows.sparkSession, rows.count()
    room = min(collect_bytes(spark), Room.of(spark).memory / 3)
    if not FEW_ROWS < count <= room / 8:
        return False
    hashes = to_arrow(rows.select(F.xxhash64("src", "dst")))
    return hashes is not None and bool(np.diff(np.sort(hashes[0].to_numpy())).all())


def by_edge(rows: DataFrame, own_features: Iterable[str]) -> DataFrame:
    """Check the rows, and return one an edge; the counts of repeated rows add."""
    rows = with_one_id_type(rows)
    validation.verify(rows, "transitions", ["src", "dst"], ["count", "weight", "cost"])
    rest = [name for name in ("weight", "cost", *own_features) if name in rows.columns]
    if has_each_pair_once(rows):
        return rows.select("src", "dst", "count", *rest)
    means = (F.avg(name).alias(name) for name in rest)
    return by_pair(rows).groupBy("src", "dst").agg(F.sum("count").alias("count"), *means)
