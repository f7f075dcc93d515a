"""`ResultQueries` without Spark, on Parquet files on this machine or on tables in memory."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from choicerank_spark.display.queries import (
    LENGTH_PENALTY,
    NODE_POSITION,
    IncidentEdges,
    amount_column,
    edge_order,
)
from choicerank_spark.errors import InputError, first_line

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats

T = TypeVar("T")
ChunkReader = Callable[[Sequence[str]], pa.Table]
"""Reads some columns of some of a table's rows."""

MAX_READERS = 4
MAX_BUFFERED_ROWS = 2_000_000  # past this, rows that cannot be in the answer are dropped
_SCORE = "score_found"
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,37}")


@dataclass(frozen=True)
class ChunkedTable:
    """A table that is read one chunk at a time. In Parquet, a chunk is a row group."""

    schema: pa.Schema
    chunks: Sequence[ChunkReader]
    rows: int

    @classmethod
    def of_table(cls, table: pa.Table) -> ChunkedTable:
        """Wrap a table in memory."""
        return cls(table.schema, [table.select], len(table))

    @classmethod
    def of_folder(cls, folder: Path) -> ChunkedTable:
        """Open the Parquet files in a folder."""
        chunks, rows, schema = [], 0, pa.schema([])
        for file in sorted(folder.glob("[!_.]*.parquet")):
            stored = _reading(file, partial(pq.read_metadata, file))
            rows, schema = rows + stored.num_rows, stored.schema.to_arrow_schema()
            groups = (k for k in range(stored.num_row_groups) if stored.row_group(k).num_rows)
            chunks += [partial(_row_group, file, stored, k) for k in groups]
        return cls(schema, chunks, rows)

    def each(
        self, work: Callable[[ChunkReader], T], some: Sequence[ChunkReader] | None = None
    ) -> Iterator[T]:
        """Apply a function to each chunk, a few at a time, so that memory stays bounded."""
        chunks = self.chunks if some is None else some
        with ThreadPoolExecutor(min(pa.cpu_count(), MAX_READERS)) as pool:
            for at in range(0, len(chunks), MAX_READERS):
                yield from pool.map(work, chunks[at : at + MAX_READERS])

    def top(
        self, count: int, score: Callable[[ChunkReader], Floats], ties: list[tuple[str, str]]
    ) -> pa.Table:
        """Return the rows that score highest. Only chunks that have one are read in full."""
        best, highest = np.empty(0), []
        for found in self.each(lambda chunk: _largest(score(chunk), count)):
            best = _largest(np.concatenate([best, found]), count)
            highest.append(found.max())
        least, order = best.min(), [(_SCORE, "descending"), *ties]

        def passing(chunk: ChunkReader) -> pa.Table:
            scores = score(chunk)
            rows = chunk(self.schema.names).append_column(_SCORE, pa.array(scores))
            return rows.filter(pa.array(scores >= least))

        some = [chunk for chunk, x in zip(self.chunks, highest, strict=True) if x >= least]
        kept = _gathered(self.each(passing, some), lambda rows: rows.sort_by(order).slice(0, count))
        return kept.select(self.schema.names)


@dataclass(frozen=True)
class ArrowQueries:
    """Answers the `ResultQueries` from two chunked tables."""

    vertices: ChunkedTable
    edges: ChunkedTable

    @classmethod
    def of_folder(cls, folder: Path) -> ArrowQueries:
        """Open the two tables of a result."""
        return cls(
            ChunkedTable.of_folder(folder / "vertices"), ChunkedTable.of_folder(folder / "edges")
        )

    def busiest_edges(self, count: int) -> pa.Table:
        names = self.edges.schema.names
        return self.edges.top(count, partial(_sum, [amount_column(names)]), edge_order(names))

    def busiest_nodes(self, count: int) -> pa.Table:
        traffic = partial(_sum, ["traffic_in", "traffic_out"])
        return self.vertices.top(count, traffic, [("id", "ascending")])

    def incident_edges(self, end: str, ids: Sequence[str], each: int) -> IncidentEdges:
        names, size = self.edges.schema.names, len(ids)
        asked = _typed(ids, self.edges.schema.field(end).type)
        totals, degrees = np.zeros(size), np.zeros(size, np.int64)

        def matching(chunk: ChunkReader) -> pa.Table | None:
            ends = chunk([end])[end]
            positions = pc.index_in(ends, value_set=asked)
            if positions.null_count == len(positions):
                return None
            rest = chunk([name for name in names if name != end])
            rows = (
                rest.append_column(end, ends).select(names).append_column(NODE_POSITION, positions)
            )
            return rows.filter(positions.is_valid())

        def counted() -> Iterator[pa.Table]:
            for rows in (rows for rows in self.edges.each(matching) if rows is not None):
                positions = rows[NODE_POSITION].to_numpy()
                totals[:] += np.bincount(positions, rows[amount_column(names)].to_numpy(), size)
                degrees[:] += np.bincount(positions, minlength=size)
                yield rows

        def busiest(rows: pa.Table) -> pa.Table:
            rows = rows.sort_by([(NODE_POSITION, "ascending"), *edge_order(names)])
            positions = rows[NODE_POSITION].to_numpy()
            ranks = np.arange(len(positions)) - np.searchsorted(positions, positions)
            return rows.filter(pa.array(ranks < each))

        return IncidentEdges(_gathered(counted(), busiest), totals.tolist(), degrees.tolist())

    def has_node(self, text: str) -> bool:
        asked = _typed([text], self.vertices.schema.field("id").type)
        found = self.vertices.each(lambda x: pc.index_in(x(["id"])["id"], value_set=asked))
        return any(positions.null_count < len(positions) for positions in found)

    def similar_ids(self, ngrams: Sequence[str], length: int, count: int) -> list[str]:
        def likeness(chunk: ChunkReader) -> Floats:
            ids = pc.utf8_lower(chunk(["id"])["id"].cast(pa.string()))
            score: Floats = -LENGTH_PENALTY * np.abs(pc.utf8_length(ids).to_numpy() - length)
            for text in ngrams:
                score += pc.match_substring(ids, text).cast(pa.int8()).to_numpy()
            return score

        found = self.vertices.top(count, likeness, [("id", "ascending")])
        return [str(x) for x in found["id"].to_pylist()]


def _reading(file: Path, read: Callable[[], T]) -> T:
    try:
        return read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot read {file}: {first_line(error).rstrip('.')}. If it is cut off, copy or write "
            "the output again; if only Spark can read it, use load(output).look_up() there."
        ) from None


def _row_group(file: Path, stored: pq.FileMetaData, group: int, names: Sequence[str]) -> pa.Table:
    def read() -> pa.Table:
        with pa.OSFile(str(file)) as stream:
            opened = pq.ParquetFile(stream, metadata=stored)
            return opened.read_row_group(group, names, use_threads=False)

    # Files of one table may differ in what they say of nulls, and could then not be joined.
    return pa.table(dict(zip(names, _reading(file, read).select(names).columns, strict=True)))


def _gathered(tables: Iterator[pa.Table], cut: Callable[[pa.Table], pa.Table]) -> pa.Table:
    """Concatenate tables and apply `cut`, doing so early whenever too many rows are buffered."""
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        if sum(map(len, held)) > MAX_BUFFERED_ROWS:
            held = [cut(pa.concat_tables(held))]
    return cut(pa.concat_tables(held)) if held else pa.table({})


def _largest(values: Floats, count: int) -> Floats:
    return np.partition(values, -count)[-count:] if len(values) > count else values


def _sum(names: Sequence[str], chunk: ChunkReader) -> Floats:
    total: Floats = np.sum([x.to_numpy() for x in chunk(names).columns], axis=0, dtype=float)
    return total


def _typed(texts: Sequence[str], kind: pa.DataType) -> pa.Array:
    """Return ids in a column's type, with a null for each that it cannot hold."""
    if pa.types.is_decimal(kind):
        bound, make = 10**kind.precision, Decimal
    elif pa.types.is_integer(kind):
        bound, make = 2 ** (kind.bit_width - 1), int  # type: ignore[assignment]
    else:
        return pa.array(texts, kind)
    numbers = (int(text) if _INTEGER.fullmatch(text) else bound for text in texts)
    return pa.array([make(x) if -bound <= x < bound else None for x in numbers], kind)
