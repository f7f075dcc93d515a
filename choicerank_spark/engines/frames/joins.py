"""The two phases of `graphframes.py` as plain joins, which need no jar, no JVM and no cache."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F


class Joins:
    """The `Phases` of the `sql` engine. Each returns a plan, and holds nothing."""

    repeats_senders = False

    def __init__(self, broadcast: bool) -> None:
        """With the senders broadcast, edges lie by receiver, and nothing is shuffled."""
        self.edge_key, self._how = ("dst", "broadcast") if broadcast else ("src", "merge")

    def gamma_phase(self, strengths: DataFrame, reversed_edges: DataFrame) -> DataFrame:
        """Sum w·λ at each source."""
        return self._send(
            strengths, reversed_edges, offer=f"sum(strength{_times_w(reversed_edges)})"
        )

    def lambda_phase(self, gammas: DataFrame, edges: DataFrame) -> DataFrame:
        """Sum w·γ at each target, and perhaps w²·γ/z."""
        w = _times_w(edges)
        bend = {"bend": f"sum(bend{w}{w})"} if "bend" in gammas.columns else {}
        return self._send(gammas, edges, pull=f"sum(pull{w})", **bend)

    def largest(self, values: DataFrame, edges: DataFrame) -> DataFrame:
        """Give each node the largest `value` that is sent to it."""
        return self._send(values, edges, value="max(value)")

    def release(self) -> None:
        """Do nothing."""

    def _send(self, senders: DataFrame, edges: DataFrame, **aggregates: str) -> DataFrame:
        keyed = senders.withColumnRenamed("id", "src").hint(self._how)
        receivers = edges.join(keyed, on="src", how="inner").groupBy(F.col("dst").alias("node"))
        return receivers.agg(*(F.expr(text).alias(name) for name, text in aggregates.items()))


def _times_w(edges: DataFrame) -> str:
    return " * w" if "w" in edges.columns else ""
