"""Turn a solved node table into the two output tables."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core.flows import flows_from_input
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.outputs.names import EDGE_COLUMNS, INTERVAL_COLUMNS, VERTEX_COLUMNS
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
    if graph.places is not None:
        nodes = nodes.join(graph.places, on="id", how="left")
    return nodes.select(
        F.col("id").cast(given),
        *(F.col(own).alias(name) for name, own in VERTEX_COLUMNS.items()),
        F.col("in_degree").cast(T.LongType()),
        F.col("out_degree").cast(T.LongType()),
        F.expr("in_degree + out_degree = 0").alias("isolated"),
        *extra,
        "fitted_arrivals",  # these are last, so that the older columns keep their places
        *(graph.places.columns[1:] if graph.places is not None else ()),
    )


def joined_bytes(graph: Graph, nodes: int) -> float:
    """Return the size of the two tables that `edge_table` joins to the edges, as Spark's rows."""
    return nodes * (2 * graph.id_bytes + 80)


def edge_table(fitted: Mapping[str, DataFrame], graph: Graph, decay: float, how: str) -> DataFrame:
    """Return the edges output, from the tables of a `Fitted`. `how` is a join hint."""
    nodes, ends = graph.keyed(fitted["nodes"], "id"), ("src", "dst")
    if "flows" in fitted:
        edges = _by_number(fitted["flows"])
        for end in ends:
            ids = nodes.selectExpr(f"id AS {end}", f"node AS {end}_node")
            edges = edges.join(ids.hint(how), on=f"{end}_node", how="inner")
    else:
        edges = _with_flows(nodes, graph.keyed(graph.edges, *ends), decay, how)
    if "intervals" in fitted:
        edges = edges.join(_by_number(fitted["intervals"]), ["src_node", "dst_node"], "inner")
    return edges.select(
        *(F.col(end).cast(graph.id_types[end]) for end in ends),
        *(name for name in EDGE_COLUMNS if name in edges.columns),
    )


def _by_number(edges: DataFrame) -> DataFrame:
    return edges.withColumnsRenamed({"src": "src_node", "dst": "dst_node"})


def _with_flows(nodes: DataFrame, edges: DataFrame, decay: float, how: str) -> DataFrame:
    """Work the flows out from the input, so that no table of the edges' size need be stored."""
    targets = nodes.selectExpr("id AS dst", "strength AS dst_strength", "node AS dst_node")
    sent = (f"{name} AS src_{name}" for name in ("offer", "top", "placed", "node"))
    sources = nodes.where("out_degree > 0").selectExpr("id AS src", *sent)
    joined = edges.join(targets.hint(how), on="dst", how="inner")
    joined = joined.join(sources.hint(how), on="src", how="inner")
    flows = flows_from_input(column, edges.columns, decay)
    return joined.withColumns({name: F.expr(sql(values)) for name, values in flows.items()})
