"""The edges, partitioned as the two phases need them in the loop's own session."""

from __future__ import annotations

import contextlib

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from choicerank_spark.engines.frames.hubs import Hubs
from choicerank_spark.storage.parquet import Rows, read_parquet, write_parquet
from choicerank_spark.storage.workspace import Workspace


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

    def ordered(self, frame: DataFrame, *keys: str) -> DataFrame:
        """Partition a frame by its first key, and sort it by all."""
        return frame.repartition(self._partitions, keys[0]).sortWithinPartitions(*keys)

    def release(self) -> None:
        """Free both copies."""
        while self._cached:
            with contextlib.suppress(Exception):
                self._cached.pop().unpersist()

    def to_loop_session(self, rows: Rows) -> DataFrame:
        """Bring rows into the loop's session, through files that outlive any executor."""
        return self._moved(rows, self._loop, "layout")

    def to_user_session(self, frame: DataFrame) -> DataFrame:
        """Bring a frame from the loop's session into the user's, through files."""
        return self._moved(frame, self._workspace.spark, "export")

    def _moved(self, rows: Rows, session: SparkSession, name: str) -> DataFrame:
        path = self._workspace.new_path(name)
        write_parquet(rows, path, compact=False)
        if isinstance(rows, pa.Table):
            return read_parquet(session, path)
        return session.read.schema(rows.schema).parquet(path.pattern)

    def _cached_copy(self, edges: DataFrame) -> DataFrame:
        edges = self.ordered(edges, self.key, "dst" if self.key == "src" else "src")
        try:
            self._cached.append(edges.persist(StorageLevel.MEMORY_AND_DISK_DESER))
        except Exception:  # serverless sessions may refuse to cache
            return self.to_loop_session(edges)
        return edges
