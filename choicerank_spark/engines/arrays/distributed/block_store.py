"""Keep each block's arrays in scratch files, and run tasks on them.

A Spark task reads its own subfolder of each folder that has an array it needs. So arrays that were
written at different times meet without a join, a shuffle or a cache, and a lost executor takes
nothing with it. Only what `send` and `distribute` deliver moves between tasks.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from choicerank_spark.engines.arrays.distributed import block_rows
from choicerank_spark.engines.arrays.distributed.block_rows import SCHEMA, Ranges, Stored
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.storage.workspace import Workspace

Task = Callable[..., Mapping[str, Any]]
"""Takes the range of a block's nodes and further arguments, and returns arrays by name."""

# Up to here each task writes a file for each other one. Beyond, messages are written to the
# subfolder `OUTGOING` and shuffled from there, so that the files do not grow as the square.
DIRECT_TASKS = 8
OUTGOING = -1
_READ_OPTIONS = {"parquet.hadoop.vectored.io.enabled": "false"}  # slower on small row groups
_WRITE_OPTIONS = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    # Small row groups let a reader skip the arrays that it does not need.
    "parquet.block.size": str(2 << 20),
}
# Folders are placed by their hash, so it takes several partitions for each to spread evenly.
PARTITIONS_PER_TASK = 3
# In the files an array's number is text. A filter on integers would stand in the code that Spark
# generates, which it would then compile anew for every job.
_STORED_SCHEMA, _DIGITS = SCHEMA.replace("array int", "array string"), 9
_SQL_TYPES = {"int32": "int", "int64": "bigint", "float64": "double"}


class BlockStore:
    """The arrays of all blocks. Each Spark task works through an equal share of the blocks."""

    def __init__(self, workspace: Workspace, ranges: Ranges, tasks: int) -> None:
        self.ranges, self._workspace, self._tasks = ranges, workspace, min(tasks, ranges.blocks)
        self._numbers = itertools.count(block_rows.NO_ARRAY + 1)
        self._folders: list[tuple[StoragePath, set[int]]] = []  # each with its arrays' numbers
        # Every task reads this empty array, so that a block is run even if it has nothing else.
        self._every_block = self._new("uint8")
        rows = empty_rows(workspace.spark, ranges.blocks, self._every_block.number)
        self._write(rows, self._task_of("block"), [self._every_block])

    def frame(self, dtypes: Mapping[str, DTypeLike], task: Task, *arguments: object) -> DataFrame:
        """Return a task's results as a lazy DataFrame, which reads the arrays where they are."""
        schema = ", ".join(f"`{k}` {_SQL_TYPES[np.dtype(x).name]}" for k, x in dtypes.items())
        return self._run(task, arguments, partial(block_rows.as_columns, list(dtypes)), schema)

    def totals(
        self, names: Collection[str], task: Task, *arguments: object, maxima: Collection[str] = ()
    ) -> dict[str, float]:
        """Fetch a row of numbers from each block, and add them up or take their maxima."""
        rows = self.frame(doubles(names), task, *arguments).collect() if names else []
        by_name = zip(names, np.array(rows, np.float64).T, strict=True)
        return {name: float(x.max() if name in maxima else x.sum()) for name, x in by_name}

    def store(
        self, dtypes: Mapping[str, DTypeLike], task: Task, *arguments: object
    ) -> dict[str, Stored]:
        """Run a task, and store its arrays with the block that made them."""
        outputs, rows = self._rows_of(dtypes, task, arguments)
        if outputs:
            self._write(rows, self._task_of("block"), outputs.values())
        return outputs

    def send(
        self, dtypes: Mapping[str, DTypeLike], task: Task, *arguments: object
    ) -> dict[str, Stored]:
        """As `store`, but the task may also return `Messages`, which other blocks get."""
        if self._tasks <= DIRECT_TASKS or not dtypes:
            return self.store(dtypes, task, *arguments)
        outputs, rows = self._rows_of(dtypes, task, arguments)
        receiver = self._task_of("block")
        is_own = receiver == self._task_of(f"shiftright(position, {block_rows.SENDER_SHIFT})")
        folder = self._write(rows, F.when(is_own, receiver).otherwise(OUTGOING), outputs.values())
        if (folder / f"task={OUTGOING}").exists():
            outgoing = _scan(self._workspace.spark, [folder], OUTGOING)
            self._shuffle(outgoing.withColumn("array", F.expr("int(`array`)")), outputs.values())
            (folder / f"task={OUTGOING}").delete()
        return outputs

    def distribute(self, rows: DataFrame, node: Column, dtypes: Mapping[str, DTypeLike]) -> Stored:
        """Store these columns of each row as a record, with the block that has the row's `node`."""
        records = self._new(list(dtypes.items()))
        block = F.expr(f"int(placed_by div {self.ranges.length}) AS block")
        pack = partial(block_rows.records_as_rows, records, self.ranges.blocks)
        rows = rows.withColumn("placed_by", node).select(block, *dtypes)
        self._shuffle(rows.mapInArrow(pack, SCHEMA), [records])
        return records

    def keep_only(self, *needed: object) -> None:
        """Delete each folder that has none of the arrays in these nested containers."""
        numbers = {stored.number for stored in _stored_in([self._every_block, needed])}
        for folder, _ in (x for x in self._folders if not x[1] & numbers):
            folder.delete()
        self._folders = [x for x in self._folders if x[1] & numbers]

    def close(self) -> None:
        """Delete every folder."""
        while self._folders:
            self._folders.pop()[0].delete()

    def _new(self, dtype: Any) -> Stored:
        return Stored(next(self._numbers), np.dtype(dtype))

    def _task_of(self, block: str) -> Column:
        return F.expr(f"int({block} % {self._tasks})")

    def _rows_of(
        self, dtypes: Mapping[str, DTypeLike], task: Task, arguments: tuple[object, ...]
    ) -> tuple[dict[str, Stored], DataFrame]:
        outputs = {name: self._new(dtype) for name, dtype in dtypes.items()}
        as_rows = partial(block_rows.as_rows, outputs, self.ranges.blocks)
        return outputs, self._run(task, arguments, as_rows, SCHEMA)

    def _shuffle(self, rows: DataFrame, arrays: Iterable[Stored]) -> None:
        """Write rows for any block into one file for each task."""
        spark, task = self._workspace.spark, self._task_of("block")
        rows = rows.union(empty_rows(spark, self.ranges.blocks))
        self._write(rows.repartition(PARTITIONS_PER_TASK * self._tasks, task), task, arrays)

    def _write(self, rows: DataFrame, task: Column, arrays: Iterable[Stored]) -> StoragePath:
        folder = self._workspace.new_path("blocks")
        folder.before_change()
        name = F.lpad(F.col("array").cast("string"), _DIGITS, "0")
        writer = rows.withColumns({"array": name, "task": task}).write.options(**_WRITE_OPTIONS)
        writer.partitionBy("task").parquet(folder.uri)
        self._folders.append((folder, {stored.number for stored in arrays}))
        return folder

    def _run(
        self,
        task: Task,
        arguments: tuple[object, ...],
        to_batches: Callable[[int, Mapping[str, Any]], Iterable[pa.RecordBatch]],
        schema: str,
    ) -> DataFrame:
        rows = self._read({stored.number for stored in _stored_in(arguments)})
        work = partial(block_rows.run_task, task, arguments, self.ranges, to_batches)
        return rows.mapInArrow(work, schema)

    def _read(self, numbers: set[int]) -> DataFrame:
        """Return the rows of these arrays in a partition for each task, a block at a time."""
        spark, numbers = self._workspace.spark, {*numbers, self._every_block.number}
        folders = [folder for folder, held in self._folders if held & numbers]
        is_needed = " OR ".join(f"`array` = '{k:0{_DIGITS}}'" for k in numbers)
        parts = [_scan(spark, folders, k).where(is_needed).coalesce(1) for k in range(self._tasks)]
        # From 4.1 on, Spark merges a union of nothing but single partitions into one.
        rows = _union([*parts, _scan(spark, folders[:1], 0).where("block < 0")])
        rows = rows.withColumn("array", F.expr("int(`array`)"))
        return rows.sortWithinPartitions("block") if self.ranges.blocks > self._tasks else rows


def doubles(names: Iterable[str]) -> dict[str, str]:
    """Return the dtypes of arrays of doubles."""
    return dict.fromkeys(names, "float64")


def _scan(spark: SparkSession, folders: list[StoragePath], task: int) -> DataFrame:
    paths = ((folder / f"task={task}").pattern for folder in folders)
    return spark.read.schema(_STORED_SCHEMA).options(**_READ_OPTIONS).parquet(*paths)


def empty_rows(spark: SparkSession, blocks: int, array: int = block_rows.NO_ARRAY) -> DataFrame:
    """Return a row with no bytes for each block."""
    columns = f"{array} AS `array`", "0L AS position", "X'' AS bytes"
    return spark.range(blocks, numPartitions=1).selectExpr("int(id) AS block", *columns)


def _stored_in(arguments: object) -> list[Stored]:
    found: list[Stored] = []
    block_rows.substituted(arguments, found.append)
    return found


def _union(parts: list[DataFrame]) -> DataFrame:
    """Unite frames by halves, since Spark Connect limits the depth of a plan."""
    half = len(parts) // 2
    return _union(parts[:half]).union(_union(parts[half:])) if half else parts[0]
