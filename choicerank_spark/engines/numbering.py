"""Number the nodes on the cluster, the same way every time."""

from __future__ import annotations

from itertools import accumulate

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.relations.on_spark import frame_of
from choicerank_spark.relations.types import INTEGERS
from choicerank_spark.storage.workspace import Workspace

NODES_PER_BUCKET = 250_000
MAX_BUCKETS = 20_000


def number_nodes(graph: Graph, workspace: Workspace) -> tuple[DataFrame, int]:
    """Return the stored node table, with the degrees and a `node` from 0 to n − 1, and that n.

    A node's number is its rank in its hash bucket plus the sizes of the buckets before, so it
    depends on the ids alone. Only the bucket sizes reach the driver.
    """
    nodes = _all_nodes(graph)
    buckets = min(
        MAX_BUCKETS, 1 + max(graph.vertex_rows, graph.edge_rows // 10) // NODES_PER_BUCKET
    )
    bucket = F.pmod(F.xxhash64("id"), F.lit(buckets)).cast("int").alias("bucket")
    rank = F.row_number().over(Window.partitionBy("bucket").orderBy("id"))
    ranked = workspace.materialize(nodes.select("*", bucket).withColumn("rank", rank), "nodes")
    sizes = {row[0]: row[1] for row in ranked.groupBy("bucket").count().collect()}
    firsts = [0, *accumulate(sizes.get(k, 0) for k in range(buckets))]
    number = F.expr(f"array({', '.join(f'{first}L' for first in firsts)})[bucket] + rank - 1")
    # Joins and shuffles are faster on the narrower type.
    number = number.cast("int" if firsts[-1] < 2**31 else "long")
    return ranked.withColumn("node", number).drop("bucket", "rank"), firsts[-1]


def number_nodes_and_edges(graph: Graph, workspace: Workspace) -> tuple[DataFrame, DataFrame, bool]:
    """Return the node table, the numbered edges, and whether the ids are their own numbers.

    They are if they are integers from 0 up, and the numbers may then have gaps.
    """
    edges = frame_of(graph.edges)
    if graph.integer_id_type or graph.id_type in INTEGERS:
        nodes = workspace.materialize(_all_nodes(graph), "nodes")
        low, high = nodes.selectExpr("min(bigint(id))", "max(bigint(id))").collect()[0]
        if low >= 0:
            kind = "int" if high < 2**31 else "long"
            ends = {end: F.col(end).cast(kind) for end in ("src", "dst")}
            return nodes.withColumn("node", F.col("id").cast(kind)), edges.withColumns(ends), True
    nodes, _ = number_nodes(graph, workspace)
    return nodes, number_edges(edges, nodes, "shuffle_hash"), False


def number_edges(edges: DataFrame, nodes: DataFrame, how: str) -> DataFrame:
    """Replace the ids at both ends by the nodes' numbers, with this join hint."""
    numbers = nodes.select("id", "node").hint(how)
    for end in ("src", "dst"):
        edges = edges.join(numbers.toDF(end, f"{end}_node"), on=end, how="inner")
    return edges.drop("src", "dst").withColumnsRenamed({"src_node": "src", "dst_node": "dst"})


def _all_nodes(graph: Graph) -> DataFrame:
    """Return a row for each id of either table, with its degrees and every column filled in."""
    ends = frame_of(graph.edges).selectExpr(
        "stack(2, src, 1, 0, dst, 0, 1) AS (id, leaves, arrives)"
    )
    degrees = ends.groupBy("id").agg(
        F.sum("leaves").alias("out_degree"), F.sum("arrives").alias("in_degree")
    )
    listed = F.col("listed") if "listed" in graph.vertices.columns else F.lit(1.0)
    nodes = frame_of(graph.vertices).withColumn("listed", listed).join(degrees, on="id", how="full")
    if graph.starts is not None:
        nodes = nodes.join(frame_of(graph.starts), on="id", how="left")
    values = [
        F.coalesce(F.col(name).cast("double"), F.lit(graph.defaults.get(name, 0.0))).alias(name)
        for name in nodes.columns
        if name != "id"
    ]
    return nodes.select("id", *values)
