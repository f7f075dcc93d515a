"""Number the nodes 0 to n − 1 on the cluster, the same way every time."""

from __future__ import annotations

from itertools import accumulate

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from choicerank_spark.inputs.graph import Graph
from choicerank_spark.storage.workspace import Workspace

NODES_PER_BUCKET = 250_000
MOST_BUCKETS = 20_000


def number_nodes(graph: Graph, workspace: Workspace) -> tuple[DataFrame, int]:
    """Return the stored node table, with `node` and the degrees, and its length.

    A node's number is its rank in its hash bucket plus the sizes of the buckets before, so it
    depends on the ids alone. Only the bucket sizes reach the driver.
    """
    ends = graph.edges.selectExpr("stack(2, src, 1, 0, dst, 0, 1) AS (id, leaves, arrives)")
    degrees = ends.groupBy("id").agg(
        F.sum("leaves").alias("out_degree"), F.sum("arrives").alias("in_degree")
    )
    nodes = graph.vertices.withColumn("listed", F.lit(1.0)).join(degrees, on="id", how="full")
    if graph.starts is not None:
        nodes = nodes.join(graph.starts, on="id", how="left")
    buckets = min(
        MOST_BUCKETS, 1 + max(graph.vertex_rows, graph.edge_rows // 10) // NODES_PER_BUCKET
    )
    bucket = F.pmod(F.xxhash64("id"), F.lit(buckets)).cast("int").alias("bucket")
    values = [
        F.coalesce(F.col(name).cast("double"), F.lit(graph.defaults.get(name, 0.0))).alias(name)
        for name in nodes.columns
        if name != "id"
    ]
    rank = F.row_number().over(Window.partitionBy("bucket").orderBy("id"))
    ranked = workspace.stage(nodes.select("id", bucket, *values).withColumn("rank", rank), "nodes")
    sizes = {row[0]: row[1] for row in ranked.groupBy("bucket").count().collect()}
    firsts = [0, *accumulate(sizes.get(k, 0) for k in range(buckets))]
    number = F.expr(f"array({', '.join(f'{first}L' for first in firsts)})[bucket] + rank - 1")
    # Joins and shuffles are faster on the narrower type.
    number = number.cast("int" if firsts[-1] < 2**31 else "long")
    return ranked.withColumn("node", number).drop("bucket", "rank"), firsts[-1]


def number_edges(edges: DataFrame, nodes: DataFrame, how: str) -> DataFrame:
    """Replace the ids at both ends by the nodes' numbers, with this join hint."""
    numbers = nodes.select("id", "node").hint(how)
    for end in ("src", "dst"):
        edges = edges.join(numbers.toDF(end, f"{end}_node"), on=end, how="inner")
    return edges.drop("src", "dst").withColumnsRenamed({"src_node": "src", "dst_node": "dst"})
