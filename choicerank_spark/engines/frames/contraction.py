"""The groups of the comparison hypergraph, on DataFrames.

Each target is linked to one other target of the same source, so no clique is built. Then the graph
is contracted at random (Bögeholz, Brand and Todor, ICDE 2020): every node joins the neighbour with
the lowest hash. That takes about log n steps even on a long chain.
"""

from __future__ import annotations

import itertools

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.engines.frames.lineage import Files, Memory


def find_groups(edges: DataFrame, lineage: Files | Memory) -> DataFrame:
    """Return (`node`, `group`), cut by `lineage`. Nodes that are alone may have no row."""
    anchors = edges.groupBy("src").agg(F.min("dst").alias("a")).hint("shuffle_hash")
    pairs = edges.join(anchors, on="src", how="inner").selectExpr("a", "dst AS b")
    links, steps = pairs.where("a != b"), []
    for step in itertools.count():
        both_ways = links.selectExpr("stack(2, a, b, b, a) AS (node, other)")
        lowest = F.min_by("other", F.xxhash64("other", F.lit(step))).alias("other")
        is_lower = F.xxhash64("other", F.lit(step)) < F.xxhash64("node", F.lit(step))
        joined = F.when(is_lower, F.col("other")).otherwise(F.col("node")).alias("group")
        moves = lineage.cut(both_ways.groupBy("node").agg(lowest).select("node", joined))
        steps.append(moves)
        before, links = links, lineage.cut(_contract(links, moves))
        if step:
            lineage.release(before)
        if links.isEmpty():
            break
    lineage.release(links)
    return _compose(steps, lineage)


def _contract(links: DataFrame, moves: DataFrame) -> DataFrame:
    for end in "ab":
        renamed = moves.toDF(end, f"new_{end}").hint("shuffle_hash")
        links = links.join(renamed, on=end, how="inner")
    ordered = links.selectExpr("least(new_a, new_b) AS a", "greatest(new_a, new_b) AS b")
    return ordered.where("a != b").distinct()


def _compose(steps: list[DataFrame], lineage: Files | Memory) -> DataFrame:
    # Backwards, so that the large first step is joined once.
    final = steps.pop()
    for moves in reversed(steps):
        later = final.toDF("group", "later").hint("shuffle_hash")
        joined = moves.join(later, on="group", how="left")
        before, final = (
            final,
            lineage.cut(joined.selectExpr("node", "coalesce(later, group) AS group")),
        )
        lineage.release(moves)
        lineage.release(before)
    return final
