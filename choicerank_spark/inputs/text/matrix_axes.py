"""Find the axes of a wide matrix: a row of targets, and below it a column of sources."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.sources.schema import normalised_name
from choicerank_spark.inputs.sources.total_rows import MARGIN
from choicerank_spark.inputs.text.dialect import NUMBER, Dialect
from choicerank_spark.inputs.text.file_selection import OpenedText
from choicerank_spark.inputs.text.layout import HEADER_SEARCH_LINES, HEADER_WORD, candidate_dialects

MAX_LABEL_COLUMNS = 4  # such as a blank one, a code and a name
NO_COUNT = ("", "0", "0.0", "-", "–", "—", ".")


@dataclass(frozen=True)
class MatrixAxes:
    """Where a wide matrix lies in its file. Its `sources` are only those near the start."""

    dialect: Dialect
    header: int  # the row of the targets
    label: int  # the column of the sources
    targets: dict[int, str]  # by column
    sources: list[str]
    corner: str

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
    """Return the row and the column that share most labels, or else the first full row."""
    found: list[MatrixAxes] = []
    for dialect in candidate_dialects(text.lines, text.options):
        rows = islice(dialect.rows(text.lines, iter(())), 3 * HEADER_SEARCH_LINES)
        found += _candidates([[] if x.text.startswith("# ") else x.cells for x in rows], dialect)
    if sure := [axes for axes in found if axes.named]:
        return max(sure, key=lambda axes: axes.shared)
    if found and found[0].is_plausible:
        return found[0]
    raise InputError(
        f"{text.file} has no matrix with labels on both axes: a row of targets, and below it a row "
        "for each source that starts with its id. Add any labels that are missing; for a list of "
        "source, target and count, use --format counts."
    )


def refuse_matrix(text: OpenedText, failure: InputError | None) -> None:
    """Refuse a file that should list pairs if it is a matrix. `failure` is why it is no list."""
    axes = None
    with contextlib.suppress(InputError):
        axes = detect(text)
    if axes is None:
        return
    fix = "turn it into a list of pairs with: choicerank prepare --format matrix."
    has_corner = not axes.corner or (failure and not NUMBER.fullmatch(axes.corner))
    is_square = axes.named and (has_corner or (failure and axes.shared > 3))
    if is_square or (failure and not axes.corner and len(axes.targets) > 3):
        shown = listing(islice(axes.targets.values(), 3))
        raise InputError(f"{text.file} is a wide matrix, with columns such as {shown}. First {fix}")
    if failure and axes.label == 0 and min(axes.targets) == 1 and not _numbers(axes.sources):
        raise InputError(f"{failure} But if it is a wide matrix, with a column a target, {fix}")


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
        if below and below[0] and below[0][-1] and len(below[0]) == len(names) + 1:
            names = ["", *names]  # R writes no corner
        for label in range(min(MAX_LABEL_COLUMNS, len(names) - 2)):
            counted = (row for row in below if has_numbers(row[label + 1 :]))
            sources = [row[label] for row in counted if row[label]]
            targets = _targets(names, label, set(map(normalised_label, sources)), below)
            has_counts = any(has_numbers(row[label + 1 :]) for row in below[:5])
            if sources and has_counts and len(set(targets.values())) == len(targets) > 1:
                yield MatrixAxes(dialect, header, label, targets, sources, names[label])


def _targets(
    names: list[str], label: int, sources: set[str], below: list[list[str]]
) -> dict[int, str]:
    """Return the columns of counts: those after any of text, up to a total or a table beside."""
    targets: dict[int, str] = {}
    for at in range(label + 1, len(names)):
        name = names[at]
        if not targets and normalised_label(name) not in sources:
            column = [row[at] for row in below[:20] if len(row) > at and row[at] not in NO_COUNT]
            if not name or 2 * sum(map(bool, map(NUMBER.fullmatch, column))) < len(column):
                continue
        if name:
            targets[at] = name
        if not name or (MARGIN.fullmatch(name) and len(targets) > 2):
            following = set(names[at + 1 : at + 3]) - set(targets.values())
            if not set(map(normalised_label, following)) & sources:
                break
    return targets
