"""Keep each block's arrays in scratch files, and run tasks on them.

A Spark task reads its own subfolder of each folder that has an array it needs. So arrays that were
written at different times meet without a join, a shuffle or a cache, and a lost executor takes
nothing with it. Only `send` and `distribute` shuffle, and only what they deliver.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.engines.arrays.distributed import block_rows
from choicerank_spark.engines.arrays.distributed.block_rows import Ranges, Stored
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.storage.workspace import Workspace

Task = Callable[..., Mapping[str, Any]]
"""Takes the range of a block's nodes and further arguments, and returns arrays by name."""

# Folders are placed by their hash, so it takes several partitions for each to spread evenly.
PARTITIONS_PER_TASK = 3
_SQL_TYPES = {"int32": "int", "int64": "bigint", "float64": "double"}


class BlockStore:
    """The arrays of all blocks. Each Spark task works through an equal share of the blocks."""

    def __init__(self, workspace: Workspace, ranges: Ranges, tasks: int) -> None:
        self.ranges, self._workspace, self._tasks = ranges, workspace, min(tasks, ranges.blocks)
        self._numbers = itertools.count()
        self._folders: dict[str, StoragePath] = {}  # by column

    def frame(self, dtypes: Mapping[str, DTypeLike], task: Task, *arguments: object) -> DataFrame:
        """Return a task's results as a lazy DataFrame, which reads the arrays where they are."""
        schema = ", ".join(f"`{k}` {_SQL_TYPES[np.dtype(x).name]}" for k, x in dtypes.items())
        return self._run(task, arguments, partial(block_rows.as_columns, list(dtypes)), schema)

    def store(
        self, dtypes: Mapping[str, DTypeLike], task: Task, *arguments: object
    ) -> dict[str, Stored]:
        """Run a task, and store its arrays with the block that made them."""
        return self._write(dtypes, task, arguments, is_sent=False)

    def send(
        self, dtypes: Mapping[str, DTypeLike], task: Task, *arguments: object
    ) -> dict[str, Stored]:
        """Run a task that returns `Messages`, and store them with the blocks that they are for."""
        return self._write(dtypes, task, arguments, is_sent=True)

    def distribute(self, rows: DataFrame, node: Column, dtypes: Mapping[str, DTypeLike]) -> Stored:
        """Store these columns of each row as a record, with the block that has the row's `node`."""
        records, blocks = self._new(list(dtypes.items())), self.ranges.blocks
        block = F.expr(f"int(placed_by div {self.ranges.length}) AS block")
        packed = (
            rows.withColumn("placed_by", node)
            .select(block, *dtypes)
            .mapInArrow(partial(block_rows.records_as_rows, records, blocks), _schema([records]))
        )
        every = self._workspace.spark.range(blocks, numPartitions=1).selectExpr("int(id) AS block")
        every = every.withColumn("position", F.lit(0))
        self._save(packed.unionByName(every, allowMissingColumns=True), [records], is_sent=True)
        return records

    def keep_only(self, *needed: object) -> None:
        """Delete each folder that has none of the arrays in these nested containers."""
        folders = {self._folders[stored.column].path for stored in _stored_in(needed)}
        unused = {k: x for k, x in self._folders.items() if x.path not in folders}
        self._folders = {k: x for k, x in self._folders.items() if k not in unused}
        for folder in {x.path: x for x in unused.values()}.values():
            folder.delete()

    def _new(self, dtype: Any) -> Stored:
        return Stored(f"array{next(self._numbers)}", np.dtype(dtype))

    def _write(
        self,
        dtypes: Mapping[str, DTypeLike],
        task: Task,
        arguments: tuple[object, ...],
        is_sent: bool,
    ) -> dict[str, Stored]:
        outputs = {name: self._new(dtype) for name, dtype in dtypes.items()}
        if outputs:
            as_rows = partial(block_rows.as_rows, outputs, self.ranges.blocks)
            rows = self._run(task, arguments, as_rows, _schema(outputs.values()))
            self._save(rows, outputs.values(), is_sent)
        return outputs

    def _save(self, rows: DataFrame, arrays: Iterable[Stored], is_sent: bool) -> None:
        folder = self._workspace.new_path("blocks")
        rows = rows.withColumn("task", F.col("block") % self._tasks)
        if is_sent:  # or there would be a file for every pair of tasks
            rows = rows.repartition(PARTITIONS_PER_TASK * self._tasks, "task")
        folder.before_change()
        options = {"compression": "none", "parquet.enable.dictionary": "false"}
        rows.write.options(**options).partitionBy("task").parquet(folder.uri)
        self._folders.update({stored.column: folder for stored in arrays})

    def _run(
        self,
        task: Task,
        arguments: tuple[object, ...],
        to_batches: Callable[[int, Mapping[str, Any]], Iterable[pa.RecordBatch]],
        schema: str,
    ) -> DataFrame:
        rows = self._read(_stored_in(arguments))
        work = partial(block_rows.run_task, task, arguments, self.ranges, to_batches)
        return rows.mapInArrow(work, schema)

    def _read(self, arrays: list[Stored]) -> DataFrame:
        """Return the rows of these arrays in a partition for each task, a block at a time."""
        spark, blocks = self._workspace.spark, self.ranges.blocks
        if not arrays:
            numbers = spark.range(blocks, numPartitions=self._tasks)
            return numbers.selectExpr("int(id) AS block", "0L AS position")
        folders = {(x := self._folders[stored.column]).path: x for stored in arrays}.values()

        def read(task: int) -> DataFrame:
            paths = [(folder / f"task={task}").pattern for folder in folders]
            return spark.read.schema(_schema(arrays)).parquet(*paths)

        parts = [read(task).coalesce(1) for task in range(self._tasks)]
        # From 4.1 on, Spark merges a union of nothing but single partitions into one.
        rows = _union([*parts, read(0).where("block < 0")])
        return rows.sortWithinPartitions("block") if blocks > self._tasks else rows


def _stored_in(arguments: object) -> list[Stored]:
    found: list[Stored] = []
    block_rows.substituted(arguments, found.append)
    return found


def _schema(arrays: Iterable[Stored]) -> str:
    columns = dict.fromkeys(f"{stored.column} binary" for stored in arrays)
    return ", ".join(["block int", "position bigint", *columns])


def _union(parts: list[DataFrame]) -> DataFrame:
    """Unite frames by halves, since Spark Connect limits the depth of a plan."""
    half = len(parts) // 2
    return _union(parts[:half]).union(_union(parts[half:])) if half else parts[0]
