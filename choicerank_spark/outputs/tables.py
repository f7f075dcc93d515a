"""Turn a solved node table into the two output tables."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core import model
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.spark.expressions import column, sql

NODE_COLUMNS = [
    "strength",
    "arrivals",
    "placed",
    "fitted_arrivals",
    "unplaced",
    "in_degree",
    "out_degree",
    "offer",
    "top",
]
INTERVAL_COLUMNS = ["strength_low", "strength_high"]


def vertex_table(nodes: DataFrame, graph: Graph, all_listed: bool) -> DataFrame:
    """Return the vertices output."""
    extra: list[Column | str] = [name for name in INTERVAL_COLUMNS if name in nodes.columns]
    # An id that only the edges have may not fit the vertices' type.
    given = graph.id_types["id"] if all_listed else nodes.schema["id"].dataType
    if "group" in nodes.columns:
        # Engines number groups differently, so a group goes by its smallest id.
        names = nodes.groupBy("group").agg(F.min(F.col("id").cast(given)).alias("name"))
        nodes = nodes.join(names, on="group", how="inner")
        extra.append(F.col("name").alias("group"))
    return nodes.select(
        F.col("id").cast(given),
        "strength",
        F.col("arrivals").alias("traffic_in"),
        F.col("placed").alias("traffic_out"),
        F.col("unplaced").alias("unplaced_departures"),
        F.col("in_degree").cast(T.LongType()),
        F.col("out_degree").cast(T.LongType()),
        F.expr("in_degree + out_degree = 0").alias("isolated"),
        *extra,
        "fitted_arrivals",  # last, so that the older columns keep their places
    )


def joined_bytes(graph: Graph, nodes: int) -> float:
    """Return the size of the two tables that `edge_table` joins to the edges, as Spark's rows."""
    return nodes * (2 * graph.id_bytes + 80)


def edge_table(
    nodes: DataFrame, graph: Graph, decay: float, how: str, intervals: DataFrame | None = None
) -> DataFrame:
    """Return the edges output. `how` is a join hint; `intervals` has its ends as nodes' numbers."""
    edges = graph.edges
    targets = nodes.selectExpr("id AS dst", "strength", "node AS dst_node")
    sources = nodes.where("out_degree > 0")
    sources = sources.selectExpr("id AS src", "offer", "top", "placed", "node AS src_node")
    joined = edges.join(targets.hint(how), on="dst", how="inner")
    joined = joined.join(sources.hint(how), on="src", how="inner")
    extra = []
    if intervals is not None:
        extra = intervals.columns[2:]
        keyed = intervals.toDF("src_node", "dst_node", *extra)
        joined = joined.join(keyed, on=["src_node", "dst_node"], how="inner")
    flows = model.edge_flows(column, edges.columns, decay)
    return joined.select(
        *(F.col(end).cast(graph.id_types[end]) for end in ("src", "dst")),
        *(F.expr(sql(values)).alias(name) for name, values in flows.items()),
        *extra,
    )
