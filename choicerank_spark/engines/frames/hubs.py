"""Split the few nodes that have a task's worth of edges, so that no task is left running alone.

A hub's edges are dealt out among its *copies*, which have negative numbers. Each copy sends the
hub's value, and what the copies receive is combined again.
"""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

MIN_DEGREE = 50_000
MIN_TASK_SHARE = 0.25
# A hub's copies are placed by their hash, so it takes several a partition to spread evenly.
COPIES_PER_PARTITION = 8


class Hubs:
    """The nodes that must be split. If there are none, every method returns its frame as it is."""

    def __init__(self, nodes: DataFrame, edges: int, partitions: int) -> None:
        least = max(MIN_DEGREE, MIN_TASK_SHARE * edges / partitions)
        found = nodes.where(f"greatest(in_degree, out_degree) > {least}").select("node")
        numbers = sorted(row.node for row in found.collect()) if edges > least else []
        self._listed = ", ".join(f"{number}L" for number in numbers) if partitions > 1 else ""
        self._copies, self._type = COPIES_PER_PARTITION * partitions, dict(nodes.dtypes)["node"]

    def __bool__(self) -> bool:
        return bool(self._listed)

    def split_edges(self, edges: DataFrame) -> DataFrame:
        """Move each end that is a hub to one of its copies."""
        if not self:
            return edges
        ends = {
            end: F.expr(self._copy(end, f"pmod(xxhash64({other}), {self._copies})"))
            for end, other in (("src", "dst"), ("dst", "src"))
        }
        return edges.withColumns(ends)

    def restored(self, frame: DataFrame, *columns: str) -> DataFrame:
        """Replace the numbers of copies in these columns by the numbers of their hubs."""
        hub = f"array({self._listed})[int((-1 - {{0}}) div {self._copies})]"
        whole = {x: F.expr(f"{self._type}(if({x} < 0, {hub.format(x)}, {x}))") for x in columns}
        return frame.withColumns(whole) if self else frame

    def with_copies(self, senders: DataFrame) -> DataFrame:
        """Repeat the row of each hub among the senders, once for each of its copies."""
        if not self:
            return senders
        last = f"if(id IN ({self._listed}), {self._copies - 1}, 0)"
        rows = senders.selectExpr("*", f"explode(sequence(0, {last})) AS copy")
        return rows.withColumn("id", F.expr(self._copy("id", "copy"))).drop("copy")

    def combined(self, received: DataFrame, how: str) -> DataFrame:
        """Take the `sum` or the `max` of what a hub's copies received."""
        if not self:
            return received
        parts = (
            F.expr(f"{how}(`{name}`) AS `{name}`") for name in received.columns if name != "node"
        )
        return self.restored(received, "node").groupBy("node").agg(*parts)

    def _copy(self, node: str, which: str) -> str:
        position = f"(array_position(array({self._listed}), bigint({node})) - 1)"
        number = f"-1 - {position} * {self._copies} - {which}"
        return f"{self._type}(if({node} IN ({self._listed}), {number}, {node}))"
