"""Find the axes of a wide matrix: a row of targets, and below it a column of sources."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from choicerank_spark.errors import InputError, WideMatrix, listing
from choicerank_spark.inputs.sources.schema import normalised_name
from choicerank_spark.inputs.sources.total_rows import MARGIN
from choicerank_spark.inputs.text.dialect import NO_VALUE, NUMBER, Dialect
from choicerank_spark.inputs.text.file_selection import OpenedText
from choicerank_spark.inputs.text.layout import HEADER_SEARCH_LINES, HEADER_WORD, candidate_dialects

MAX_LABEL_COLUMNS = 4  # such as a blank one, a code and a name
ZEROS, BLANKS = ("0", "0.0"), ("", "-", "–", "—", ".")


@dataclass(frozen=True)
class MatrixAxes:
    """Where a wide matrix lies in its file. Its `sources` are only those near the start."""

    dialect: Dialect
    header: int  # the row of the targets
    label: int  # the column of the sources
    targets: dict[int, str]  # by column
    sources: list[str]
    corner: str
    beyond: dict[int, str]  # the columns after a total, which may be more targets

    @property
    def shared(self) -> int:
        """Count the labels that are on both axes."""
        return len(
            set(map(normalised_label, self.sources))
            & set(map(normalised_label, self.targets.values()))
        )

    @property
    def named(self) -> bool:
        """Tell whether the two axes share so many labels that this is surely a matrix."""
        return self.shared >= max(2, min(len(self.targets), HEADER_SEARCH_LINES) // 2)

    @property
    def is_plausible(self) -> bool:
        """Tell whether this may be a matrix, and is neither a list of pairs nor bare numbers."""
        first = next(iter(self.targets.values()))
        is_list = all(HEADER_WORD.fullmatch(normalised_name(x)) for x in (self.corner, first))
        lacks_labels = NUMBER.fullmatch(self.corner) or (
            self.corner and len(self.sources) == len(self.targets) + 1 and _numbers(self.sources)
        )
        return not (is_list or lacks_labels) and len(set(self.sources)) == len(self.sources)


def detect(text: OpenedText) -> MatrixAxes:
    """Return where the matrix lies, and refuse a layout that is more than one plain matrix."""
    axes, rows = _likeliest(text)
    names = (
        ["", *rows[axes.header]]
        if _lacks_corner(rows[axes.header], rows[axes.header + 1 :])
        else rows[axes.header]
    )
    _require_plain(axes, names, rows, str(text.file))
    beyond: dict[int, str] = {}
    for at in range(max(axes.targets) + 1, len(names)):
        if not names[at] or names[at] in (*axes.targets.values(), *beyond.values()):
            break
        beyond[at] = names[at]
    return replace(axes, beyond=beyond)


def refuse_matrix(text: OpenedText, failure: InputError | None) -> None:
    """Refuse a file that should list pairs if it is a matrix. `failure` is why it is no list."""
    axes = None
    with contextlib.suppress(InputError):
        axes, _ = _likeliest(text)
    if axes is None:
        return
    has_corner = not axes.corner or (failure and not NUMBER.fullmatch(axes.corner))
    is_square = axes.named and (has_corner or (failure and axes.shared > 3))
    is_likely = is_square or (failure and not axes.corner and len(axes.targets) > 3)
    if is_likely or (failure and axes.label == 0 and min(axes.targets) == 1):
        if not is_likely and _numbers(axes.sources):
            raise WideMatrix(str(failure), list(axes.targets.values()))
        doubt = None if is_likely else failure
        raise wide_matrix(str(text.file), list(axes.targets.values()), bool(is_square), doubt)


def wide_matrix(
    where: str, targets: list[str], is_sure: bool, failure: InputError | None
) -> WideMatrix:
    """Return the error for a table that is a matrix or, given its `failure` as a list, may be."""
    fix = "turn it into a list of pairs with: choicerank prepare --format matrix."
    message = f"{where} is a wide matrix, with columns such as {listing(targets[:3])}. First {fix}"
    if failure:
        message = f"{failure} But if it is a wide matrix, with a column a target, {fix}"
    return WideMatrix(message, [] if is_sure else targets)


def _likeliest(text: OpenedText) -> tuple[MatrixAxes, list[list[str]]]:
    """Return the axes that share most labels, or else the first full row, and the first rows."""
    found: list[tuple[MatrixAxes, list[list[str]]]] = []
    for dialect in candidate_dialects(text.lines, text.options):
        first = islice(dialect.rows(text.lines, iter(())), 3 * HEADER_SEARCH_LINES)
        rows = [[] if x.text.startswith("# ") else x.cells for x in first]
        found += [(axes, rows) for axes in _candidates(rows, dialect)]
    if sure := [x for x in found if x[0].named]:
        return max(sure, key=lambda x: x[0].shared)
    if found and found[0][0].is_plausible:
        return found[0]
    raise InputError(
        f"{text.file} has no matrix with labels on both axes: a row of targets, and below it a row "
        "for each source that starts with its id. Add any labels that are missing; for a list of "
        f"source, target and count, use --format counts. It begins {_shown(text.lines)}."
    )


def _require_plain(axes: MatrixAxes, names: list[str], rows: list[list[str]], where: str) -> None:
    """Refuse a matrix that has several columns for a target, or whose header is one of its rows."""
    above, below = rows[: axes.header], rows[axes.header + 1 : axes.header + 21]
    first, last = min(axes.targets), max(axes.targets)

    def is_unnamed(at: int) -> bool:
        return not names[at] and has_numbers(row[at] for row in below if at < len(row))

    unnamed = [at + 1 for at in range(first, last) if is_unnamed(at)]
    sources = set(map(normalised_label, axes.sources))
    later = {normalised_label(x) for x in names[last + 1 :]} - {
        *map(normalised_label, axes.targets.values())
    }
    values = sum(bool(NUMBER.fullmatch(x) or NO_VALUE.fullmatch(x)) for x in axes.targets.values())
    has_header_above = any(sum(map(bool, row[first:])) > 1 for row in above)
    beside = {row[last + 1] for row in below if len(row) > last + 1} - {""}
    if unnamed:
        cause = f"column {unnamed[0]} has numbers and no label, as if a target had several columns"
    elif later & sources:
        cause = f"{min(later & sources)!r} seems to be a target, and stands apart from the others"
    elif not axes.named and len(beside) > 1 and beside <= set(names):
        cause = "the labels of its rows stand after the counts, and must come first"
    elif not axes.named and axes.corner and has_header_above and 2 * values >= len(axes.targets):
        cause = "no row of its header has one label for each column"
    else:
        return
    seen = _shown(axes.dialect.delimiter.join(row) for row in rows[max(axes.header - 3, 0) :])
    raise InputError(
        f"{where} is not a plain matrix: {cause}. It has the lines {seen}. Keep one row of labels, "
        "and one column of counts for each target."
    )


def _shown(lines: Iterable[str]) -> str:
    return listing(line[:80] for line in islice(filter(None, lines), 4))


def _lacks_corner(names: list[str], below: list[list[str]]) -> bool:
    """Tell whether a header is one cell short, as R writes it."""
    return bool(below and below[0] and below[0][-1]) and len(below[0]) == len(names) + 1


def normalised_label(label: str) -> str:
    """Return a label as it would be after being read as a number, so that 007 and 7.0 are 7."""
    whole = re.fullmatch(r"0*(\d+)(\.0)?", label[:40])
    return whole[1] if whole and len(label) <= 40 else label


def has_numbers(cells: Iterable[str]) -> bool:
    """Tell whether any cell is a number."""
    return any(map(NUMBER.fullmatch, cells))


def _numbers(cells: Iterable[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells))


def _candidates(rows: list[list[str]], dialect: Dialect) -> Iterator[MatrixAxes]:
    sizes = sorted(sum(map(bool, row)) for row in rows if has_numbers(row[1:]))
    median_size, fullest, is_below_numbers = sizes[len(sizes) // 2] if sizes else 0, 0, False
    for header, names in enumerate(rows[:HEADER_SEARCH_LINES] if sizes else []):
        size, below = sum(map(bool, names)), rows[header + 1 :]
        is_row = has_numbers(names) and (is_below_numbers or (names[0] and size <= fullest))
        if is_row or 2 * size < median_size:  # or a title
            continue
        fullest = max(fullest, size)
        is_below_numbers |= size + 1 >= median_size and _numbers(names[-2:])
        names = ["", *names] if _lacks_corner(names, below) else names
        for label in range(min(MAX_LABEL_COLUMNS, len(names) - 2)):
            if _is_row_of_values(names, label):
                continue
            counted = (row for row in below if has_numbers(row[label + 1 :]))
            sources = [row[label] for row in counted if row[label]]
            targets = _targets(names, label, set(map(normalised_label, sources)), below)
            has_counts = any(has_numbers(row[label + 1 :]) for row in below[:5])
            if sources and has_counts and len(set(targets.values())) == len(targets) > 1:
                yield MatrixAxes(dialect, header, label, targets, sources, names[label], {})


def _is_row_of_values(names: list[str], label: int) -> bool:
    """Tell whether this may be a symmetric matrix's first row, whose values pass for labels."""
    cells = [x for x in names[label:] if x]
    if not (names[label] and _numbers(cells) and (label or names[label] in ZEROS)):
        return False
    return not all(x.isdecimal() for x in cells) or sorted(cells[1:], key=int) != cells[1:]


def _targets(
    names: list[str], label: int, sources: set[str], below: list[list[str]]
) -> dict[int, str]:
    """Return the columns of counts: those after any of text, up to a total or a table beside."""
    targets: dict[int, str] = {}
    for at in range(label + 1, len(names)):
        name = names[at]
        if not targets and normalised_label(name) not in sources:
            column = [
                row[at] for row in below[:20] if len(row) > at and row[at] not in ZEROS + BLANKS
            ]
            if not name or 2 * sum(map(bool, map(NUMBER.fullmatch, column))) < len(column):
                continue
        if name:
            targets[at] = name
        if not name or (MARGIN.fullmatch(name) and len(targets) > 2):
            following = set(names[at + 1 : at + 3]) - set(targets.values())
            if not set(map(normalised_label, following)) & sources:
                break
    return targets
