"""List the cells of a wide matrix."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import pyarrow as pa

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted
from choicerank_spark.inputs.files.decoding import lines_of
from choicerank_spark.inputs.sources.total_rows import TotalCandidates
from choicerank_spark.inputs.text.dialect import is_comment
from choicerank_spark.inputs.text.file_selection import OpenedText
from choicerank_spark.inputs.text.line_classifier import LineCount
from choicerank_spark.inputs.text.matrix_axes import (
    NO_COUNT,
    MatrixAxes,
    has_numbers,
    normalised_label,
)


def cells(
    text: OpenedText, axes: MatrixAxes, candidates: TotalCandidates, notes: Notes
) -> Iterator[pa.Table]:
    """Yield the cells that are not 0 as `src`, `dst` and `count`, and note possible margins."""
    lines = map(lines_of, text.blocks())
    rows = chain.from_iterable(axes.dialect.rows(block, lines) for block in lines)
    targets, spelled = _spellings(axes)
    sources: dict[str, None] = {}
    aside, has_ended = LineCount(), False
    for at, row in enumerate(rows):
        if at == axes.header or axes.dialect.is_blank(row.text):
            continue
        label = "".join(row.cells[axes.label : axes.label + 1])
        label = spelled.get(normalised_label(label), label)
        values = {k: row.cells[k] for k in targets if k < len(row.cells)}
        is_header, has_counts = values == axes.targets, has_numbers(values.values())
        begins_again = (label in sources and has_counts) or (is_header and label == axes.corner)
        if sources and begins_again and not has_ended:
            has_ended = True
            notes.warn(f"{text.file} goes on with another matrix. Only the first was read.")
        if (
            at < axes.header
            or has_ended
            or not (label and (has_counts or normalised_label(label) in spelled))
        ):
            if not is_comment(row.text):
                aside.add(row.text)
            continue
        sources[label] = None
        kept = {targets[k]: value for k, value in values.items() if value not in NO_COUNT}
        columns = {"src": [label] * len(kept), "dst": list(kept), "count": list(kept.values())}
        yield pa.table({name: pa.array(x, pa.string()) for name, x in columns.items()})
    candidates.add_axis_labels(list(sources), list(targets.values()))
    if aside.lines:
        message = f"Left out {counted(aside.lines, 'line')} around the matrix in {text.file}"
        notes.adjusted("lines_left_out", f"{message}, e.g. {aside.example!r}.", amount=aside.lines)


def _spellings(axes: MatrixAxes) -> tuple[dict[int, str], dict[str, str]]:
    """Return the targets by column and by normalised label, since one axis may be numbers."""
    targets, listed = axes.targets, set(axes.sources)
    if not listed & set(targets.values()):
        targets = {k: re.sub(r"^(\d+)\.0$", r"\1", x) for k, x in targets.items()}
    alike = Counter(map(normalised_label, targets.values()))
    return targets, {
        normalised_label(x): x for x in targets.values() if alike[normalised_label(x)] == 1
    }
