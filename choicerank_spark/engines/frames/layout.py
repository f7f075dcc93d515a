"""The edges as the two phases need them, and the way between the user's session and the loop's."""

from __future__ import annotations

import contextlib

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from choicerank_spark.storage.workspace import Workspace


class Layout:
    """Holds the edges twice, each copy partitioned by the end that sends, which is its `src`."""

    forward: DataFrame
    backward: DataFrame  # with `w` alone

    def __init__(self, workspace: Workspace, loop: SparkSession, partitions: int) -> None:
        self._workspace, self._loop, self._partitions = workspace, loop, partitions
        self._cached: list[DataFrame] = []

    def hold(self, edges: DataFrame) -> None:
        """Take edges that are partitioned by `src`."""
        self.forward = self._held(edges)
        weights = ["w"] if "w" in edges.columns else []
        reverse = self.forward.selectExpr("dst AS src", "src AS dst", *weights)
        self.backward = self._held(reverse.repartition(self._partitions, "src"))

    def release(self) -> None:
        """Free both copies."""
        while self._cached:
            with contextlib.suppress(Exception):
                self._cached.pop().unpersist()

    def adopt(self, frame: DataFrame) -> DataFrame:
        """Bring a frame into the loop's session, through files that outlive any executor."""
        return self._moved(frame, self._loop, "layout")

    def hand_back(self, frame: DataFrame) -> DataFrame:
        """Bring a frame into the user's session, likewise."""
        return self._moved(frame, self._workspace.spark, "export")

    def _moved(self, frame: DataFrame, session: SparkSession, name: str) -> DataFrame:
        place = self._workspace.new_place(name)
        self._workspace.store(frame, place)
        return session.read.schema(frame.schema).parquet(place.pattern)

    def _held(self, edges: DataFrame) -> DataFrame:
        # Messages then reach their receivers in order, which the processor's cache rewards.
        edges = edges.sortWithinPartitions("dst")
        try:
            self._cached.append(edges.persist(StorageLevel.MEMORY_AND_DISK_DESER))
        except Exception:  # serverless sessions may refuse to cache
            return self.adopt(edges)
        return edges
