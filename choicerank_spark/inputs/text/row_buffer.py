"""Collect the rows that the driver parses. Beyond a small size they wait in scratch files."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from choicerank_spark.core.notes import Notes
from choicerank_spark.inputs.sources.number_parsing import Notation, parse_numbers
from choicerank_spark.inputs.sources.schema import ORIGIN
from choicerank_spark.inputs.text.file_selection import OpenedText
from choicerank_spark.relations.expression import col, element_at
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.storage.backends import ArrowBackend, Backend
from choicerank_spark.storage.parquet import read_parquet, write_parquet
from choicerank_spark.storage.paths import StoragePath

PART_BYTES = 32 << 20
MAX_QUOTED = 2000  # the quoted numbers that are remembered go into a query
MAX_SENT_BYTES = 512 << 20  # without scratch, rows travel in the query


class RowBuffer:
    """Collects tables that have the same columns of text, and returns them as one relation."""

    def __init__(self, backend: Backend, notes: Notes) -> None:
        self._backend, self._notes = backend, notes
        self._files: dict[str, int] = {}
        self._quoted: set[str] = set()
        self._waiting: list[pa.Table] = []
        self._bytes = 0
        self._spilled: list[Relation] = []  # on Arrow
        self._folder: StoragePath | None = None  # on Spark

    @property
    def has_files(self) -> bool:
        """Tell whether anything was added."""
        return bool(self._files)

    def add(self, table: pa.Table, text: OpenedText) -> None:
        """Take some rows of a file."""
        number = self._files.setdefault(str(text.file), len(self._files))
        if len(self._quoted) < MAX_QUOTED:
            self._quoted.update(text.quoted_numbers)
        if self._bytes > PART_BYTES and (
            self._backend.workspace.is_shared or self._bytes > MAX_SENT_BYTES
        ):
            self._write()
        self._waiting.append(table.append_column("file", [np.full(len(table), number, np.int32)]))
        self._bytes += table.nbytes

    def parsed(
        self, numeric: Sequence[str] = (), decimal: str | None = None, delimiter: str = ""
    ) -> Relation:
        """Return all rows with their `ORIGIN`, and these columns as numbers."""
        backend, files = self._backend, list(self._files)
        if self._folder is None:
            rows = union([*self._spilled, backend.relation(pa.concat_tables(self._waiting))])
        else:
            self._write()
            rows = backend.relation(read_parquet(backend.workspace.spark, self._folder))
        rows = rows.with_columns(**{ORIGIN: element_at(files, col("file"))}).drop("file")
        notation = Notation(files[0], decimal, delimiter, self._quoted)
        return parse_numbers(rows, list(numeric), notation, self._notes)

    def _write(self) -> None:
        table, self._waiting, self._bytes = pa.concat_tables(self._waiting), [], 0
        if isinstance(self._backend, ArrowBackend):
            self._spilled.append(self._backend.spill(table))
        else:
            self._folder = self._folder or self._backend.workspace.new_path("rows", keep=True)
            write_parquet(table, self._folder, compact=False)
