"""List the cells of a wide matrix, from a text file or from a table that has types."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Ints
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.files.decoding import lines_of
from choicerank_spark.inputs.matrix.matrix_axes import (
    BLANKS,
    ZEROS,
    MatrixAxes,
    has_numbers,
    normalised_label,
    wide_matrix,
)
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.number_parsing import Notation, parse_numbers
from choicerank_spark.inputs.text.dialect import is_comment
from choicerank_spark.inputs.text.file_selection import OpenedText
from choicerank_spark.inputs.text.layout import HEADER_SEARCH_LINES
from choicerank_spark.inputs.text.line_classifier import LineCount
from choicerank_spark.inputs.text.row_buffer import RowBuffer
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.relations.types import is_number
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.typed_tables import TypedTable


@dataclass(frozen=True)
class Cells:
    """A matrix's cells that are not blank. Unless they are costs, those of 0 may be absent too."""

    where: str
    sources: list[str]
    targets: list[str]
    rows: Relation  # `row` and `column`, as positions among those labels, and `count`
    zeros: int  # how many cells of 0 are absent
    before_total: int  # the number of targets up to a total that more columns follow, or of all


def of_text(
    text: OpenedText, axes: MatrixAxes, are_costs: bool, backend: Backend, notes: Notes
) -> Cells:
    """Read the cells of the matrix that lies at these axes."""
    buffer, found = RowBuffer(backend, notes), _Found()
    targets, spelled = _spellings(axes)
    targets = targets | axes.beyond
    columns, width = pa.array(list(targets), pa.int32()), max(targets) + 1
    blanks, zeros = pa.array(BLANKS), pa.array(() if are_costs else ZEROS, pa.string())
    for number, cells in _rows(text, axes, spelled, found, notes):
        values = pa.array(cells + [""] * (width - len(cells)), pa.string()).take(columns)
        is_zero = pc.is_in(values, zeros)
        kept = pc.indices_nonzero(pc.invert(pc.or_(is_zero, pc.is_in(values, blanks))))
        found.zeros += pc.sum(is_zero, min_count=0).as_py()
        buffer.add(_table(number, np.asarray(kept), values.take(kept)), text)
    _report(found, str(text.file), notes)
    rows = buffer.parsed(["count"], text.options.decimal, axes.dialect.delimiter)
    labels = list(found.sources), list(targets.values())
    return Cells(str(text.file), *labels, rows, found.zeros, len(axes.targets))


def of_table(table: TypedTable, notation: Notation, backend: Backend, notes: Notes) -> Cells:
    """Read the cells of a table whose first column has the sources."""
    wide = table.select({f"c{at}": at for at in range(len(table.names))})
    are_numbers = {name: is_number(kind) and name != "c0" for name, kind in wide.types.items()}
    values = {
        x: col(x).cast("double") if ok else ids.as_text(wide, x) for x, ok in are_numbers.items()
    }
    labels, *columns = wide.select(**values).where(col("c0").is_not_null()).to_arrow().columns
    sources = pc.unique(labels)
    numbers = np.asarray(pc.index_in(labels, sources))
    by_type: dict[pa.DataType, list[pa.Table]] = {}
    for at, column in enumerate(columns):
        is_filled = np.asarray(pc.invert(pc.is_null(column, nan_is_null=True)))
        cells = _table(numbers[is_filled], at, column.filter(pa.array(is_filled)))
        by_type.setdefault(column.type, []).append(cells)
    if not by_type:
        raise InputError(
            f"{notation.where} has one column, and a matrix needs one for each target."
        )
    rows = [
        parse_numbers(
            backend.relation(pa.concat_tables(tables)),
            [] if kind == pa.float64() else ["count"],
            notation,
            notes,
        )
        for kind, tables in by_type.items()
    ]
    return Cells(notation.where, sources.to_pylist(), table.names[1:], union(rows), 0, len(columns))


def refuse_table(table: TypedTable, where: str, failure: InputError) -> None:
    """Refuse a table that is no list of pairs, for this `failure`, if it may be a matrix."""
    if len(table.names) < 3:
        return
    rows, targets = table.select({"src": 0}), table.names[1:]
    labels = rows.select(src=ids.as_text(rows, "src")).first("src", HEADER_SEARCH_LINES)
    if len(set(labels)) == len(labels):
        is_sure = 2 * len(set(labels) & set(targets)) > max(min(len(labels), len(targets)), 2)
        raise wide_matrix(where, targets, is_sure, None if is_sure else failure)


@dataclass
class _Found:
    """What has been met so far in a file, beside its cells."""

    sources: dict[str, int] = field(default_factory=dict)  # and their numbers
    zeros: int = 0
    lines: LineCount = field(default_factory=LineCount)  # those that are left out
    columns: dict[int, str] = field(default_factory=dict)  # likewise, with their names


def _rows(
    text: OpenedText, axes: MatrixAxes, spelled: dict[str, str], found: _Found, notes: Notes
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each source's row."""
    lines, has_ended = map(lines_of, text.blocks()), False
    rows = chain.from_iterable(axes.dialect.rows(block, lines) for block in lines)
    used, header = {axes.label, *axes.targets, *axes.beyond}, list[str]()
    for at, row in enumerate(rows):
        cells = row.cells
        if at == axes.header or axes.dialect.is_blank(row.text):
            header = cells if at == axes.header else header
            continue
        label = "".join(cells[axes.label : axes.label + 1])
        label = spelled.get(normalised_label(label), label)
        has_counts = has_numbers(cells[k] for k in axes.targets if k < len(cells))
        begins_again = (label in found.sources and has_counts) or (
            label == axes.corner and all(cells[k : k + 1] == [x] for k, x in axes.targets.items())
        )
        if found.sources and begins_again and not has_ended:
            has_ended = True
            notes.warn(f"{text.file} goes on with another matrix. Only the first was read.")
        is_source = label and (has_counts or normalised_label(label) in spelled)
        if at < axes.header or has_ended or not is_source:
            if not is_comment(row.text):
                found.lines.add(row.text)
            continue
        number = found.sources.setdefault(label, len(found.sources))
        for k in range(len(cells)) if len(cells) > len(used) else ():
            if cells[k] and k not in used:
                found.columns.setdefault(k, "".join(header[k : k + 1]) or f"column {k + 1}")
        yield number, cells


def _table(row: Ints | int, column: Ints | int, counts: pa.Array) -> pa.Table:
    ends = (np.broadcast_to(x, len(counts)).astype(np.int32) for x in (row, column))
    return pa.table([*ends, counts], ["row", "column", "count"])


def _report(found: _Found, where: str, notes: Notes) -> None:
    if count := found.lines.lines:
        message = f"Left out {counted(count, 'line')} around the matrix in {where}"
        notes.adjusted("lines_left_out", f"{message}.", amount=count)
    if names := list(found.columns.values()):
        notes.adjusted(
            "columns_left_out",
            f"Left out {counted(len(names), 'column')} beside the matrix in {where}, e.g. "
            f"{listing(names[:MAX_EXAMPLES])}.",
            amount=len(names),
            examples=names[:MAX_EXAMPLES],
        )


def _spellings(axes: MatrixAxes) -> tuple[dict[int, str], dict[str, str]]:
    """Return the targets by column and by normalised label, since one axis may be numbers."""
    targets, listed = axes.targets, set(axes.sources)
    if not listed & set(targets.values()):
        targets = {k: re.sub(r"^(\d+)\.0$", r"\1", x) for k, x in targets.items()}
    alike = Counter(map(normalised_label, targets.values()))
    return targets, {
        normalised_label(x): x for x in targets.values() if alike[normalised_label(x)] == 1
    }
