"""ChoiceRank on GraphFrames. A round is two `aggregateMessages` calls:

    γ phase    γ_i = c⁺_i / Σ_j w_ij λ_j                      over the targets j of i
    λ phase    λ_j = (c⁻_j + α − 1) / (β + Σ_i w_ij γ_i)      over the sources i of j

c⁺ and c⁻ are a node's departures and arrivals, w the edges' weights, and α and β the prior. The
sums are made here. The divisions need no messages, and are in `core/model.py`. The loop in
`core/solver/loop.py` repeats the rounds until the L1 change of λ is small.

GraphFrames joins an edge to its `src` first. Vertices and edges arrive partitioned and sorted by
that end, so every message is sent to `dst`, every join is a merge, and only messages are shuffled.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.engines.frames.phases import aggregates_with_hessian

if TYPE_CHECKING:
    from graphframes import GraphFrame

_CACHE = StorageLevel.MEMORY_AND_DISK_DESER


class AggregateMessages:
    """The `Phases` of the `graphframes` engine. Each result stays cached until `release`."""

    repeats_senders = True
    edge_key = "src"

    def __init__(self) -> None:
        self._cached: list[DataFrame] = []

    def gamma_phase(self, strengths: DataFrame, reversed_edges: DataFrame) -> DataFrame:
        """Each target sends w·λ back to its sources, and a source sums them as its `normaliser`.

        Shuffles one number an edge.
        """
        normalisers = self._graph(strengths, reversed_edges).aggregateMessages(
            [F.sum("MSG").alias("normaliser")],
            sendToDst=[_times_w(F.col("src.strength"), reversed_edges)],
            intermediate_storage_level=_CACHE,
        )
        return self._received(normalisers, "normaliser")

    def lambda_phase(self, gammas: DataFrame, edges: DataFrame) -> DataFrame:
        """Each source sends w·γ to its targets, and a target sums them as its `gamma_sum`.

        Shuffles one number an edge, or three in the rounds that renew the preconditioner.
        """
        message, sums = _times_w(F.col("src.gamma"), edges), {"gamma_sum": "sum(MSG)"}
        if "gamma_over_z" in gammas.columns:  # only then, since a struct is slower than a number
            hessian = _times_w(_times_w(F.col("src.gamma_over_z"), edges), edges)
            message = F.struct(message.alias("gamma"), hessian.alias("hessian"), "src.owner")
            sums = aggregates_with_hessian("MSG.gamma", "MSG.hessian", "MSG.owner")
        gamma_sums = self._graph(gammas, edges).aggregateMessages(
            [F.expr(text).alias(name) for name, text in sums.items()],
            sendToDst=[message],
            intermediate_storage_level=_CACHE,
        )
        return self._received(gamma_sums, *sums)

    def largest(self, values: DataFrame, edges: DataFrame) -> DataFrame:
        """Give each node the largest `value` that is sent to it. This is no part of a round."""
        found = self._graph(values, edges).aggregateMessages(
            [F.max("MSG").alias("value")],
            sendToDst=[F.col("src.value")],
            intermediate_storage_level=_CACHE,
        )
        return self._received(found, "value")

    def release(self) -> None:
        """Unpersist the results so far."""
        while self._cached:
            self._cached.pop().unpersist()

    def _graph(self, senders: DataFrame, edges: DataFrame) -> GraphFrame:
        from graphframes import GraphFrame  # late, since the other engines run without it

        vertices = senders.hint("merge")
        self._cached.append(vertices)  # the call caches them, and leaves them so if it fails
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return GraphFrame(vertices, edges)

    def _received(self, result: DataFrame, *names: str) -> DataFrame:
        self._cached[-1] = result
        # graphframes-py 0.12 passes the first of several aggregates twice.
        spare = [f"spare{k}" for k in range(len(result.columns) - len(names) - 1)]
        return result.toDF("node", *spare, *names).drop(*spare)


def _times_w(value: Column, edges: DataFrame) -> Column:
    return value * F.col("edge.w") if "w" in edges.columns else value
