"""The groups of the comparison hypergraph, on DataFrames.

Each target is linked to one other target of the same source, so no clique is built. Two links a
node already join most of a group, and leave few others to look at (Sutton, Ben-Nun and Barak,
IPDPS 2018). Links are contracted at random (Bögeholz, Brand and Todor, ICDE 2020): every node joins
the neighbour with the lowest hash, which takes about log n steps even on a long chain. The driver
finishes once a fixed number are left.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from choicerank_spark.engines.frames.lineage import Cut, Lineage
from choicerank_spark.spark.arrow import to_arrow

DRIVER_LINKS = 2_000_000


class Contraction:
    """Finds a table of `node` and `group`. A group is named by a member; a lone node has no row."""

    def __init__(self, lineage: Lineage, to_frame: Callable[[pa.Table], DataFrame]) -> None:
        self._lineage, self._to_frame = lineage, to_frame

    def groups(self, edges: DataFrame, edge_count: int) -> Cut:
        """Return the groups that these edges make. The caller must release the table."""
        anchors = edges.groupBy("src").agg(F.min("dst").alias("a"))
        if edge_count <= DRIVER_LINKS:
            return self._components(_links(edges, anchors))
        ends = _links(edges, anchors).groupBy("b").agg(F.min("a"), F.max("a")).toDF("b", "x", "y")
        rough = self._components(ends.selectExpr("explode(array_distinct(array(x, y))) AS a", "b"))
        rest = _moved(_links(edges, _moved(anchors, rough.frame, "a")), rough.frame, "b")
        return self._composed(rough, self._components(_distinct(rest)))

    def _components(self, pairs: DataFrame, step: int = 0) -> Cut:
        """Return the groups that links between `a` and `b` make, likewise."""
        links = self._lineage.cut(pairs)
        if links.frame.count() <= DRIVER_LINKS:
            groups = self._lineage.cut(self._on_driver(links.frame))
        else:
            moves = self._lineage.cut(_moves(links.frame, step))
            rest = _distinct(_moved(_moved(links.frame, moves.frame, "a"), moves.frame, "b"))
            groups = self._composed(moves, self._components(rest, step + 1))
        self._lineage.release(links)
        return groups

    def _on_driver(self, links: DataFrame) -> DataFrame:
        table = to_arrow(links.select("a", "b"))
        if table is None:
            return links.selectExpr("a AS node", "b AS `group`")
        nodes, ends = np.unique(np.concatenate(table.columns), return_inverse=True)
        matrix = coo_matrix((np.ones(len(table), bool), np.split(ends, 2)), (len(nodes),) * 2)
        _, labels = connected_components(matrix, directed=False)
        _, firsts = np.unique(labels, return_index=True)
        return self._to_frame(pa.table({"node": nodes, "group": nodes[firsts[labels]]}))

    def _composed(self, first: Cut, then: Cut) -> Cut:
        own = then.frame.join(first.frame.hint("shuffle_hash"), on="node", how="left_anti")
        groups = self._lineage.cut(_moved(first.frame, then.frame, "group").unionByName(own))
        self._lineage.release(first)
        self._lineage.release(then)
        return groups


def _links(edges: DataFrame, anchors: DataFrame) -> DataFrame:
    return edges.join(anchors.hint("merge"), on="src").selectExpr("a", "dst AS b").where("a != b")


def _moves(links: DataFrame, step: int) -> DataFrame:
    both_ways = links.selectExpr("stack(2, a, b, b, a) AS (node, other)")
    lowest = F.min_by("other", F.xxhash64("other", F.lit(step))).alias("other")
    is_lower = F.xxhash64("other", F.lit(step)) < F.xxhash64("node", F.lit(step))
    joined = F.when(is_lower, F.col("other")).otherwise(F.col("node")).alias("group")
    return both_ways.groupBy("node").agg(lowest).select("node", joined)


def _moved(frame: DataFrame, groups: DataFrame, name: str) -> DataFrame:
    """Replace the nodes in a column by their groups."""
    new = groups.selectExpr(f"node AS `{name}`", "`group` AS new").hint("shuffle_hash")
    return (
        frame.join(new, on=name, how="left").withColumn(name, F.coalesce("new", name)).drop("new")
    )


def _distinct(links: DataFrame) -> DataFrame:
    return links.where("a != b").selectExpr("least(a, b) AS a", "greatest(a, b) AS b").distinct()
