"""Cut a DataFrame's lineage, so that plans and size estimates do not grow from round to round."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame, SparkSession

from choicerank_spark.spark.platforms import is_classic, jvm
from choicerank_spark.storage.workspace import Workspace

# Settings of the private session in which the loop runs; the user's session is not touched.
_LOOP_SETTINGS = {
    # The adaptive planner hides how a frame is partitioned, so each join would shuffle it again.
    "spark.sql.adaptive.enabled": "false",
    # A broadcast would pass a table of size n through the driver.
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.maxSinglePartitionBytes": str(2**63 - 1),
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
    # Inferring constraints over the solver's long formulas takes longer than running them.
    "spark.sql.constraintPropagation.enabled": "false",
    # Stages that do the same then share their compiled code.
    "spark.sql.codegen.useIdInClassName": "false",
    "spark.sql.codegen.maxFields": "200",
    # The JVM does not compile longer methods, and the solver's step would make one.
    "spark.sql.codegen.hugeMethodLimit": "8000",
    # Its small first-level map only gets in the way when nearly every key is new.
    "spark.sql.codegen.aggregate.map.twolevel.enabled": "false",
}


@dataclass(frozen=True)
class Cut:
    """A frame whose lineage has been cut, and the number by which it is released."""

    frame: DataFrame
    number: int


class Lineage(ABC):
    """Cuts the lineage of frames, and stores their rows until they are released."""

    keeps_order: bool
    """Whether a frame is partitioned and sorted after the cut as it was before."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._releases: dict[int, Callable[[], object]] = {}

    @abstractmethod
    def cut(self, frame: DataFrame, lazily: bool = False) -> Cut:
        """Return the frame without its lineage. With `lazily`, its first use may compute it."""

    def release(self, cut: Cut) -> None:
        """Free the rows of one frame."""
        self._releases.pop(cut.number)()

    def close(self) -> None:
        """Free the rows of every frame."""
        while self._releases:
            self._releases.popitem()[1]()

    def _stored(self, frame: DataFrame, release: Callable[[], object]) -> Cut:
        cut = Cut(frame, next(self._numbers))
        self._releases[cut.number] = release
        return cut


class ParquetLineage(Lineage):
    """Cuts by writing Parquet and reading it back, which works in any session and is durable."""

    keeps_order = False

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace

    def cut(self, frame: DataFrame, lazily: bool = False) -> Cut:
        path = self._workspace.new_path("round")
        return self._stored(self._workspace.store(frame, path), path.delete)


class LocalCheckpointLineage(Lineage):
    """Cuts by `localCheckpoint`, which keeps the partitioning and is lost with an executor."""

    keeps_order = True

    def cut(self, frame: DataFrame, lazily: bool = False) -> Cut:
        pinned = frame.localCheckpoint(eager=False)
        leaf = pinned._jdf.queryExecution().logical()
        cut = self._stored(pinned, partial(leaf.rdd().unpersist, False))
        # A checkpoint inherits its plan's size estimate, and each join multiplies that: within
        # dozens of rounds the driver would do nothing but arithmetic on it.
        estimate = leaf.getClass().getDeclaredField("originStats")
        estimate.setAccessible(True)
        estimate.set(leaf, jvm(frame.sparkSession).scala.Option.empty())
        if not lazily:
            leaf.rdd().count()
        return cut


def choose_lineage(workspace: Workspace, durable: bool) -> Lineage:
    """Return local checkpoints if the session has them and keeps its executors, else Parquet."""
    spark = workspace.spark
    if durable or not is_classic(spark):
        return ParquetLineage(workspace)
    dynamic_allocation = spark.sparkContext.getConf().get(
        "spark.dynamicAllocation.enabled", "false"
    )
    if dynamic_allocation.lower() == "true":
        return ParquetLineage(workspace)
    memory = LocalCheckpointLineage()
    try:
        memory.cut(spark.range(1, numPartitions=1))
    except Exception:  # this Spark's checkpoints are refused, or built otherwise
        return ParquetLineage(workspace)
    finally:
        memory.close()
    return memory


def loop_session(spark: SparkSession, partitions: int) -> SparkSession:
    """Return a copy of a classic session, set up for the loop."""
    if not is_classic(spark):
        return spark
    own = type(spark)(spark.sparkContext, spark._jsparkSession.cloneSession())
    for name, value in {**_LOOP_SETTINGS, "spark.sql.shuffle.partitions": str(partitions)}.items():
        own.conf.set(name, value)
    return own
