"""The edges, partitioned as the two phases need them in the loop's own session.

A *hub* has a task's worth of edges, and would leave that task running alone. So its edges are dealt
out among its *copies*, which have negative numbers. Each copy sends the hub's value, and what the
copies receive is combined again.
"""

from __future__ import annotations

import contextlib

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from choicerank_spark.engines.frames.phases import owner_aggregates
from choicerank_spark.storage.parquet import read_parquet, write_arrow
from choicerank_spark.storage.workspace import Workspace, write_scratch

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
        self.numbers = numbers if partitions > 1 else []
        self._listed = ", ".join(f"{number}L" for number in self.numbers)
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
        """Take the `sum` or the `max` of what a hub's copies received, and their best owner."""
        if not self:
            return received
        aggregates = {name: f"{how}(`{name}`)" for name in received.columns if name != "node"}
        if "owner" in aggregates:
            aggregates |= owner_aggregates("owner_gamma", "owner", "owner_term")
        parts = (F.expr(text).alias(name) for name, text in aggregates.items())
        return self.restored(received, "node").groupBy("node").agg(*parts)

    def _copy(self, node: str, which: str) -> str:
        position = f"(array_position(array({self._listed}), bigint({node})) - 1)"
        number = f"-1 - {position} * {self._copies} - {which}"
        return f"{self._type}(if({node} IN ({self._listed}), {number}, {node}))"


class PartitionedEdges:
    """Holds the edges twice, each copy with the end that sends as its `src`.

    A copy is partitioned and sorted by `key`, as the node table is, so a join just merges the two.
    """

    hubs: Hubs
    key: str
    edges: DataFrame  # as they were given, where the other two have the copies of hubs
    forward: DataFrame
    backward: DataFrame  # with `w` alone

    def __init__(self, workspace: Workspace, loop: SparkSession, partitions: int) -> None:
        self._workspace, self._loop, self._partitions = workspace, loop, partitions
        self._cached: list[DataFrame] = []

    def partition(self, edges: DataFrame) -> None:
        """Partition, sort and cache these edges, once in each direction."""
        self.forward = self._cached_copy(self.hubs.split_edges(edges))
        self.edges = self.hubs.restored(self.forward, "src", "dst")
        weights = ["w"] if "w" in edges.columns else []
        self.backward = self._cached_copy(
            self.forward.selectExpr("dst AS src", "src AS dst", *weights)
        )

    @property
    def by_source(self) -> DataFrame:
        """Return the ends of the edges whose `w` is not 0, with each source's edges together."""
        edges = self.edges if self.key == "src" else self.backward
        edges = edges.where("w > 0") if "w" in edges.columns else edges
        if self.key == "src":
            return edges.select("src", "dst")
        return self.hubs.restored(edges.selectExpr("dst AS src", "src AS dst"), "src", "dst")

    def ordered(self, frame: DataFrame, key: str) -> DataFrame:
        """Partition and sort a frame by one key. With a second, Spark could not sort by radix."""
        return frame.repartition(self._partitions, key).sortWithinPartitions(key)

    def release(self) -> None:
        """Free both copies."""
        while self._cached:
            with contextlib.suppress(Exception):
                self._cached.pop().unpersist()

    def to_loop_session(self, rows: DataFrame | pa.Table) -> DataFrame:
        """Bring rows into the loop's session, through files that outlive any executor."""
        return self._moved(rows, self._loop, "layout")

    def to_user_session(self, frame: DataFrame) -> DataFrame:
        """Bring a frame from the loop's session into the user's, through files."""
        return self._moved(frame, self._workspace.spark, "export")

    def _moved(self, rows: DataFrame | pa.Table, session: SparkSession, name: str) -> DataFrame:
        path = self._workspace.new_path(name)
        if isinstance(rows, pa.Table):
            write_arrow(rows, path)
            return read_parquet(session, path)
        write_scratch(rows, path)
        return session.read.schema(rows.schema).parquet(path.pattern)

    def _cached_copy(self, edges: DataFrame) -> DataFrame:
        edges = self.ordered(edges, self.key)
        try:
            self._cached.append(edges.persist(StorageLevel.MEMORY_AND_DISK_DESER))
        except Exception:  # serverless sessions may refuse to cache
            return self.to_loop_session(edges)
        return edges
