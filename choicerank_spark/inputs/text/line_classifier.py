"""Separate a table's rows from the rest of a report: comments, footnotes and other tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from choicerank_spark.inputs.sources.schema import ID_ROLES, Schema, normalised_name
from choicerank_spark.inputs.sources.total_rows import TOTAL
from choicerank_spark.inputs.text.dialect import NO_VALUE, NUMBER, TextRow, is_comment
from choicerank_spark.inputs.text.layout import HEADER_WORD, TableLayout

_CREDIT = re.compile(r"(?i)©|copyright |(notes?|sources?|n\.?b\.?|quelle)\s*:")
_NOTE = re.compile(r"[*†‡]|#[ #-]|[\[(]\w[\])] ")
_NOTE_NUMBER = re.compile(r"\d\d?[.)]?")
LOOK_AHEAD = 3


@dataclass
class LineCount:
    """The number of lines of one kind that were left out, and the first of them."""

    lines: int = 0
    example: str = ""

    def add(self, line: str) -> None:
        """Count a line."""
        self.lines, self.example = self.lines + 1, self.example or line[:200]


@dataclass
class LineClassifier:
    """Classifies the lines below a header. A doubtful line is taken for a row, to be checked."""

    layout: TableLayout
    schema: Schema
    lenient: bool
    line_counts: dict[str, LineCount] = field(default_factory=dict)
    _inside: bool = True
    _gap: bool = False  # whether a blank line or a note came after the last row
    _spaced: bool = False  # whether one came before it too, and this is no comment
    _pending: list[TextRow] = field(default_factory=list)  # notes, unless the table goes on

    def __post_init__(self) -> None:
        positions = dict(self.layout.positions)
        self._keys = [at for role, at in positions.items() if role in ID_ROLES]
        self._numbers = [positions[role] for role in self.schema.numeric(list(positions))]
        self._above, self._names = set(self.layout.above), list(self.layout.names)

    @property
    def is_idle(self) -> bool:
        """Tell whether the last line was a row, so that a block of plain rows can follow."""
        return self._inside and not self._gap and not self._pending

    def table_rows(self, rows: list[TextRow]) -> Iterator[tuple[TextRow, str | None]]:
        """Yield those of the lines that are the table's rows, each with its fault or None."""
        dialect, width = self.layout.dialect, self.layout.width
        for at, row in enumerate(rows):
            if dialect.is_blank(row.text):
                self._gap = True
            elif self._is_header(row):
                if self._gap:
                    self._count("parts", row)
                yield from self._end(keep_whole=False)
                self._inside, self._gap, self._spaced = True, False, False
            elif is_comment(row.text) and (len(row.cells) != width or not self._inside):
                self._gap, self._spaced = True, False
            elif not self._inside:
                self._count("tables", row)
            elif self._is_note(row):
                self._pending.append(row)
                self._gap, self._spaced = True, False
            elif self._gap and not self._spaced and self._begins_table(row, rows, at + 1):
                yield from self._end(keep_whole=True)
                self._inside = False
                self._count("tables", row)
            elif self._is_prose(row) or row.text in self._above:
                self._pending.append(row)
            else:
                for pending in self._pending:
                    if self._is_whole(pending) or not self._is_comment_or_repeated_title(pending):
                        yield pending, self._fault(pending)
                self._pending, self._spaced, self._gap = [], self._gap, False
                yield row, self._fault(row)

    def finish(self) -> Iterator[tuple[TextRow, str | None]]:
        """Yield any rows that were held back at the end of the file."""
        return self._end(keep_whole=True)

    def _end(self, keep_whole: bool) -> Iterator[tuple[TextRow, str | None]]:
        pending, self._pending = self._pending, []
        for row in pending:
            if keep_whole and row.text in self._above and self._is_whole(row):
                yield row, self._fault(row)  # it only happens to equal a row of another table
            elif not is_comment(row.text):
                self._count("notes", row)

    def _count(self, kind: str, row: TextRow) -> None:
        self.line_counts.setdefault(kind, LineCount()).add(row.text)

    def _fault(self, row: TextRow) -> str | None:
        extra = [cell for cell in row.cells[self.layout.width :] if cell]
        # Google Analytics writes "Grand total" past the last column.
        fault = "width" if extra and not (len(extra) == 1 and TOTAL.fullmatch(extra[0])) else None
        fault = "quote" if row.unclosed else fault
        if fault and not self.lenient:
            self._count(fault, row)
        return fault

    def _is_header(self, row: TextRow) -> bool:
        return self.layout.named and (row.cells == self._names or row.text == self.layout.above[-1])

    def _is_whole(self, row: TextRow) -> bool:
        cells = row.cells + [""] * self.layout.width
        has_numbers = not self._numbers or any(NUMBER.fullmatch(cells[k]) for k in self._numbers)
        return has_numbers and all(cells[k] for k in self._keys)

    def _is_comment_or_repeated_title(self, row: TextRow) -> bool:
        return row.text in self._above or row.text.startswith("# ")

    def _is_note(self, row: TextRow) -> bool:
        first = next(filter(None, row.cells), "")
        if (is_credit := bool(_CREDIT.match(first))) or _NOTE.match(first):
            may_be_cut = is_credit or not self._numbers  # as "Source: TfL, 2024" is at its comma
            return not self._is_whole(row) or (self._gap and may_be_cut and " " in first)
        if self._gap and self._numbers and _NOTE_NUMBER.fullmatch(first):
            said = [cell for cell in row.cells if not NO_VALUE.fullmatch(cell)]
            return len(said) == 2 and not NUMBER.fullmatch(said[1]) and not self._is_whole(row)
        return self._gap and sum(map(bool, row.cells)) == 1 and not NUMBER.fullmatch(first)

    def _is_prose(self, row: TextRow) -> bool:
        first = next(filter(None, row.cells), "")
        is_long = first.count(" ") >= 3 or ": " in first or (" " in first and len(row.cells) == 1)
        has_numbers = is_long and any(map(NUMBER.fullmatch, row.cells))
        counts = (row.cells[k] for k in self._numbers if k < len(row.cells))
        has_marks = is_long and any(map(NO_VALUE.fullmatch, filter(None, counts)))
        return is_long and not (has_numbers or has_marks or row.unclosed or self._is_whole(row))

    def _begins_table(self, row: TextRow, rows: list[TextRow], after: int) -> bool:
        cells, width = row.cells + [""] * self.layout.width, self.layout.width
        if any(map(NUMBER.fullmatch, cells)) or row.unclosed:
            return False
        if any(cells[width:]) or len(row.cells) <= max(self._keys + self._numbers, default=0):
            return True
        if self._numbers:
            return not all(NO_VALUE.fullmatch(cells[k]) for k in self._numbers)
        # Between two tables of text, only the words or a new column of numbers can tell.
        below = rows[after : after + LOOK_AHEAD]
        counts = (
            k
            for k in range(width)
            if below and all(NUMBER.fullmatch("".join(x.cells[k : k + 1])) for x in below)
        )
        has_counts = any(k not in self.layout.numeric_columns for k in counts)
        is_named = bool(HEADER_WORD.fullmatch(normalised_name(cells[0])))
        had_numbers = any(k in self.layout.numeric_columns for k in self._keys)
        return (has_counts and (len(below) == LOOK_AHEAD or is_named)) or (is_named and had_numbers)
