"""Wide matrices: a row of targets, and below it a row of counts for each source."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import pyarrow as pa

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.text.choosing import Text
from choicerank_spark.inputs.text.decoding import lines_of
from choicerank_spark.inputs.text.grammar import NUMBER, Grammar, is_comment
from choicerank_spark.inputs.text.layout import HEADER_WITHIN, grammars_of
from choicerank_spark.inputs.text.sifting import Tally
from choicerank_spark.inputs.totals import MARGIN, Suspects

MOST_LABEL_COLUMNS = 4  # such as a blank one, a code and a name
_NONE = ("", "0", "0.0", "-", "–", "—", ".")


@dataclass(frozen=True)
class Frame:
    """Where a matrix lies in its file."""

    grammar: Grammar
    header: int  # the row of the targets
    label: int  # the column of the sources
    targets: dict[int, str]  # by column
    shared: int  # how many labels are on both axes, as far as the file's start shows
    corner: str

    @property
    def named(self) -> bool:
        """Tell whether it is surely a matrix."""
        return self.shared >= max(2, min(len(self.targets), HEADER_WITHIN) // 2)


def detect(text: Text) -> Frame:
    """Take the row and the column that share most labels, or else the first row of full width."""
    found: list[Frame] = []
    for grammar in grammars_of(text.lines, text.options):
        rows = islice(grammar.rows(text.lines, iter(())), 3 * HEADER_WITHIN)
        cells = [[] if row.text.startswith("# ") else row.cells for row in rows]
        found += _frames(cells, grammar)
    sure = [frame for frame in found if frame.named]
    if not found:
        raise InputError(
            f"{text.file} has no matrix: a row of targets, and below it rows of a source and its "
            "counts. For a list of source, target and count, use --format counts."
        )
    return max(sure, key=lambda frame: frame.shared) if sure else found[0]


def refuse(text: Text, is_likely: bool) -> None:
    """Stop if a file that should list pairs is a matrix. Rows of numbers alone are not likely."""
    frame = None
    with contextlib.suppress(InputError):
        frame = detect(text)
    if frame is None or frame.header >= HEADER_WITHIN:
        return
    has_corner = not frame.corner or (is_likely and not NUMBER.fullmatch(frame.corner))
    is_square = frame.named and (has_corner or (is_likely and frame.shared > 3))
    if is_square or (is_likely and not frame.corner and len(frame.targets) > 3):
        raise InputError(
            f"{text.file} is a wide matrix, with a column for each of "
            f"{listing(islice(frame.targets.values(), 3))} and so on. Turn it into a list of pairs "
            "with: choicerank prepare --format matrix."
        )


def cells(text: Text, frame: Frame, suspects: Suspects, notes: Notes) -> Iterator[pa.Table]:
    """Yield the cells that are not 0 as `src`, `dst` and `count`. Note what may be margins."""
    lines = map(lines_of, text.blocks())
    rows = chain.from_iterable(frame.grammar.rows(block, lines) for block in lines)
    sources: dict[str, None] = {}
    aside, has_ended = Tally(), False
    for at, row in enumerate(rows):
        label = "".join(row.cells[frame.label : frame.label + 1])
        values = {k: row.cells[k] for k in frame.targets if k < len(row.cells)}
        if at == frame.header or frame.grammar.is_blank(row.text):
            continue
        if at > frame.header and not has_ended and (label in sources or values == frame.targets):
            has_ended = bool(sources) and (values == frame.targets or _has_numbers(values))
            if has_ended:
                notes.warn(f"{text.file} goes on with another matrix. Only the first was read.")
        is_row = label and (_has_numbers(values) or label in frame.targets.values())
        if at < frame.header or has_ended or not is_row:
            if not is_comment(row.text):
                aside.add(row.text)
            continue
        sources[label] = None
        kept = {frame.targets[k]: value for k, value in values.items() if value not in _NONE}
        columns = {"src": [label] * len(kept), "dst": list(kept), "count": list(kept.values())}
        yield pa.table({name: pa.array(x, pa.string()) for name, x in columns.items()})
    suspects.add_rim(list(sources), list(frame.targets.values()))
    if aside.lines:
        message = f"Left out {counted(aside.lines, 'line')} around the matrix in {text.file}"
        notes.adjusted("lines_left_out", f"{message}, e.g. {aside.example!r}.", amount=aside.lines)


def _frames(rows: list[list[str]], grammar: Grammar) -> Iterator[Frame]:
    sizes = sorted(sum(map(bool, row)) for row in rows if any(map(NUMBER.fullmatch, row[1:])))
    for header, names in enumerate(rows[:HEADER_WITHIN] if sizes else []):
        if 2 * sum(map(bool, names)) < sizes[len(sizes) // 2]:
            continue  # a title
        below = rows[header + 1 :]
        for label in range(min(MOST_LABEL_COLUMNS, len(names) - 2)):
            sources = {row[label] for row in below if len(row) > label and row[label]}
            targets = _targets(names, label, sources, below)
            labels = set(targets.values())
            has_counts = any(_has_numbers(dict(enumerate(row[label + 1 :]))) for row in below[:5])
            if sources and has_counts and len(labels) == len(targets) > 1:
                yield Frame(grammar, header, label, targets, len(labels & sources), names[label])


def _targets(
    names: list[str], label: int, sources: set[str], below: list[list[str]]
) -> dict[int, str]:
    """Return the columns of counts: those after any of text, up to a total or a table beside."""
    targets: dict[int, str] = {}
    for at in range(label + 1, len(names)):
        name = names[at]
        if not targets and name not in sources:
            column = [row[at] for row in below[:20] if len(row) > at and row[at] not in _NONE]
            if not name or 2 * sum(map(bool, map(NUMBER.fullmatch, column))) < len(column):
                continue
        if name:
            targets[at] = name
        ends = not name or (MARGIN.fullmatch(name) and len(targets) > 2)
        if ends and not set(names[at + 1 : at + 3]) - set(targets.values()) & sources:
            break
    return targets


def _has_numbers(values: dict[int, str]) -> bool:
    return any(map(NUMBER.fullmatch, values.values()))
