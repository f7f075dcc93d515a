"""The two phases of `graphframes.py` as plain joins, which need no jar, no JVM and no cache."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.engines.frames.phases import aggregates_with_hessian


class Joins:
    """The `Phases` of the `sql` engine. Each returns a plan, and holds nothing."""

    repeats_senders = False

    def __init__(self, broadcast: bool) -> None:
        """With `broadcast`, the edges are partitioned by receiver, and nothing is shuffled."""
        self.edge_key, self._how = ("dst", "broadcast") if broadcast else ("src", "merge")

    def gamma_phase(self, strengths: DataFrame, reversed_edges: DataFrame) -> DataFrame:
        """Sum w·λ at each source, as its `normaliser`."""
        w = _times_w(reversed_edges)
        return self._send(strengths, reversed_edges, normaliser=f"sum(strength{w})")

    def lambda_phase(self, gammas: DataFrame, edges: DataFrame) -> DataFrame:
        """Sum w·γ at each target, as its `gamma_sum`, and perhaps what the preconditioner needs."""
        w = _times_w(edges)
        sums = {"gamma_sum": f"sum(gamma{w})"}
        if "gamma_over_z" in gammas.columns:
            sums = aggregates_with_hessian(f"gamma{w}", f"gamma_over_z{w}{w}", "owner")
        # Many nodes send nothing, and one thread builds the table of a broadcast.
        return self._send(gammas.where("gamma != 0"), edges, **sums)

    def largest(self, values: DataFrame, edges: DataFrame) -> DataFrame:
        """Give each node the largest `value` that is sent to it."""
        return self._send(values, edges, value="max(value)")

    def release(self) -> None:
        """Do nothing, since no result is cached."""

    def _send(self, senders: DataFrame, edges: DataFrame, **aggregates: str) -> DataFrame:
        keyed = senders.withColumnRenamed("id", "src").hint(self._how)
        receivers = edges.join(keyed, on="src", how="inner").groupBy(F.col("dst").alias("node"))
        return receivers.agg(*(F.expr(text).alias(name) for name, text in aggregates.items()))


def _times_w(edges: DataFrame) -> str:
    return " * w" if "w" in edges.columns else ""
