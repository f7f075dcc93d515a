"""Where a run's tables are computed: all on Arrow in this process, or all on Spark.

The Arrow backend raises `NeedsSpark` for what it cannot take, and the run then begins again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol

import pyarrow as pa

from choicerank_spark.errors import NeedsSpark
from choicerank_spark.relations.batch import Batch
from choicerank_spark.relations.on_arrow import ArrowRelation, batch_of
from choicerank_spark.relations.on_spark import SparkRelation, frame_of
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import arrow_type, is_text
from choicerank_spark.spark.resources import LOCAL_BYTES_PER_EDGE, Resources, max_collect_bytes
from choicerank_spark.storage.parquet import Rows, is_locally_shared, read_parquet
from choicerank_spark.storage.parquet_scan import ParquetScan
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.storage.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

JOIN_COPIES = 4  # a group or a join on Arrow holds at most this many copies of its input
MAX_UNMEASURED_ROWS = 10_000  # so few rows are collected without measuring their texts


class Backend(Protocol):
    """Makes the relations of one run."""

    name: ClassVar[str]

    @property
    def workspace(self) -> Workspace:
        """Return the run's session and scratch space."""

    def relation(self, rows: Rows) -> Relation:
        """Return an Arrow table or a DataFrame as a relation. Its columns must be named by role."""

    def materialize(self, rows: Relation, keep: bool = False) -> Relation:
        """Compute rows that are read several times. With `keep`, a result may read them too."""

    def scan(self, paths: Sequence[StoragePath]) -> ParquetScan | None:
        """Open Parquet for pyarrow to read, or return None if Spark must open it."""


@dataclass(frozen=True)
class SparkBackend:
    """The backend on which executors read the input, and only examples and sums are collected."""

    name: ClassVar[str] = "spark"
    workspace: Workspace

    def relation(self, rows: Rows) -> Relation:
        if isinstance(rows, pa.Table):
            table = ArrowRelation.of(rows).to_arrow()  # with the types that Spark has
            rows = self.workspace.materialize(table, "rows", keep=True)
        return SparkRelation(rows)

    def materialize(self, rows: Relation, keep: bool = False) -> Relation:
        if not self.workspace.is_shared:
            return rows
        return SparkRelation(self.workspace.materialize(frame_of(rows), "rows", keep))

    def scan(self, paths: Sequence[StoragePath]) -> None:
        return None


@dataclass(frozen=True)
class ArrowBackend:
    """The backend that computes in this process. It reads local files and collects the rest."""

    name: ClassVar[str] = "arrow"
    workspace: Workspace
    memory: float = math.inf

    @classmethod
    def within_memory(cls, workspace: Workspace) -> ArrowBackend:
        """Return a backend that is limited to the memory that the driver can spare."""
        return cls(workspace, Resources.of(workspace.session).memory)

    @property
    def max_bytes(self) -> float:
        """Return the size of the largest table that a step may hold."""
        return self.memory / JOIN_COPIES

    def relation(self, rows: Rows) -> ArrowRelation:
        table = rows if isinstance(rows, pa.Table) else self._collected(rows)
        return ArrowRelation.of(table, self.max_bytes)

    def materialize(self, rows: Relation, keep: bool = False) -> Relation:
        assert isinstance(rows, ArrowRelation)
        return rows.materialized()

    def scan(self, paths: Sequence[StoragePath]) -> ParquetScan | None:
        if all(is_locally_shared(self.workspace.session, x) for x in paths):
            scan = ParquetScan(paths, self.max_bytes)
            if scan.is_regular:
                if (rows := scan.count()) * LOCAL_BYTES_PER_EDGE > self.memory:
                    raise NeedsSpark(f"{paths[0]} has {rows:,} rows, too many for this process")
                return scan
        if self.workspace.session is None:
            raise NeedsSpark(f"{paths[0]} has folders that are not partitions")
        return None

    def spill(self, table: pa.Table) -> ArrowRelation:
        """Move rows to a scratch file that is quick to read, if the folder is on this machine."""
        workspace, empty = self.workspace, ArrowRelation.of(table.schema.empty_table()).empty
        file = workspace.new_path("rows") if workspace.is_shared else None
        if file is None or not is_locally_shared(workspace.session, file):
            return self.relation(table)
        with file.create() as stream, pa.ipc.new_stream(stream, table.schema) as writer:
            writer.write_table(table)

        def part() -> Iterator[Batch]:
            # Mapped, so that only the columns that a pass uses are read.
            for batch in pa.ipc.open_stream(pa.memory_map(file.path)):
                yield batch_of(dict(zip(batch.schema.names, batch.columns, strict=True)))

        return ArrowRelation(empty, [part], self.max_bytes)

    def _collected(self, frame: DataFrame) -> pa.Table:
        rows = SparkRelation(frame)
        if unsupported := [kind for kind in rows.types.values() if arrow_type(kind) is None]:
            raise NeedsSpark(f"a column has the type {unsupported[0]}")
        count, row_bytes = rows.count(), 8.0 * len(rows.columns)
        if count > MAX_UNMEASURED_ROWS and (
            texts := [k for k, x in rows.types.items() if is_text(x)]
        ):
            some = rows.select(*texts).take(1000)
            row_bytes += sum(len((x or "").encode()) for row in some for x in row.values()) / 1000
        if count * row_bytes > min(max_collect_bytes(self.workspace.spark), self.max_bytes):
            raise NeedsSpark(f"a table has {count:,} rows, too many to collect at once")
        return rows.to_arrow()


def materialize_export(backend: Backend, rows: Rows, keep: bool = False) -> Relation:
    """Return what an engine exported as a relation that outlives the engine."""
    relation = backend.relation(rows)
    return relation if isinstance(rows, pa.Table) else backend.materialize(relation, keep)


def open_parquet(backend: Backend, folder: StoragePath) -> Relation:
    """Open Parquet that this package wrote."""
    if (scan := backend.scan([folder])) is None:
        return backend.relation(read_parquet(backend.workspace.spark, folder))
    return scan.rows({name: at for at, name in enumerate(scan.names)})
