"""`ResultQueries` on Spark, for a result in a catalog, on remote storage or not yet written."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from choicerank_spark.display.queries import (
    LENGTH_PENALTY,
    NODE_POSITION,
    IncidentEdges,
    amount_column,
    edge_order,
)
from choicerank_spark.spark.arrow import to_arrow


@dataclass(frozen=True)
class SparkQueries:
    """Answers the `ResultQueries` from two DataFrames."""

    vertices: DataFrame
    edges: DataFrame

    def busiest_edges(self, count: int) -> pa.Table:
        return _collected(self.edges.orderBy(*self._order()).limit(count))

    def busiest_nodes(self, count: int) -> pa.Table:
        traffic = F.col("traffic_in").cast("double") + F.col("traffic_out")
        return _collected(self.vertices.orderBy(traffic.desc(), "id").limit(count))

    def incident_edges(self, end: str, ids: Sequence[str], each: int) -> IncidentEdges:
        # One literal: a DataFrame made from a list would need Python on the executors.
        texts = F.from_json(F.lit(json.dumps(list(ids))), "array<string>")
        asked = self.edges.sparkSession.range(1).select(
            F.posexplode(texts).alias(NODE_POSITION, "asked")
        )
        is_asked = F.col(end).cast("string") == F.col("asked")
        rows = self.edges.join(F.broadcast(asked), is_asked, "inner").drop("asked")
        totals, degrees = [0.0] * len(ids), [0] * len(ids)
        sums = F.sum(amount_column(rows.columns)), F.count("*")
        for position, total, degree in rows.groupBy(NODE_POSITION).agg(*sums).collect():
            totals[position], degrees[position] = float(total), degree
        rank = F.row_number().over(Window.partitionBy(NODE_POSITION).orderBy(*self._order()))
        kept = _collected(rows.withColumn("rank", rank).where(F.col("rank") <= each))
        if len(kept):
            kept = kept.sort_by([(NODE_POSITION, "ascending"), ("rank", "ascending")]).select(
                rows.columns
            )
        return IncidentEdges(kept, totals, degrees)

    def has_node(self, text: str) -> bool:
        return not self.vertices.where(F.col("id").cast("string") == text).isEmpty()

    def similar_ids(self, ngrams: Sequence[str], length: int, count: int) -> list[str]:
        ids = F.lower(F.col("id").cast("string"))
        score = F.abs(F.length(ids) - length) * -LENGTH_PENALTY
        for text in ngrams:
            score += ids.contains(text).cast("int")
        ranked = self.vertices.select("id").orderBy(score.desc(), "id")
        return [str(row.id) for row in ranked.take(count)]

    def _order(self) -> list[Column]:
        keys = edge_order(self.edges.columns)
        return [F.desc(name) if way == "descending" else F.asc(name) for name, way in keys]


def _collected(rows: DataFrame) -> pa.Table:
    table = to_arrow(rows)
    return pa.table({}) if table is None else table
