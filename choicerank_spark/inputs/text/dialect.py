"""Split lines into values, including the lines that a CSV parser would refuse or alter.

People pad quotes, write `="01001"` to keep zeros, and leave the quotes of `"Wild_Bill"_Hickok`
bare. Such lines are cut at each delimiter, and the pieces of a quoted value are put together again.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from choicerank_spark.inputs.files.decoding import MAX_LINE_BYTES

PADDING = " \t\u00a0\ufeff"
NUMBER = re.compile(r"[+-]?[\d.,'’ \u00a0\u202f]{0,99}\d[.,]?([eE][+-]?\d+)?")
NO_VALUE = re.compile(r"(?i)|#?n/?a|n\.a\.|nan|null|none|[-–—.…:?x*]+|\[[a-z]\]")
_FENCE = re.compile("```[a-z]*")  # around pasted text


class TextRow(NamedTuple):
    """A row of a text file, which is one line or the several that a quoted value spans."""

    text: str
    cells: list[str]
    unclosed: bool


@dataclass(frozen=True)
class Dialect:
    """A delimiter (a space stands for any run of blanks), and whether quotes enclose values."""

    delimiter: str
    quoted: bool = True
    # Whether only values with a blank or a quote in them are enclosed.
    quotes_only_where_needed: bool = False

    def standard(self, possessive: str = "") -> str:
        """Return a pattern that matches text whose quotes all parsers read alike.

        Java needs `possessive` to be "+", or it recurses for each repetition.
        """
        mark, p = f"\\x{{{ord(self.delimiter):x}}}\\n", possessive
        value = f'(?:(?:"[^"]*{p}")+{p}|[^"{mark}]*{p})'
        return rf"\A{value}(?:[{mark}]{value})*{p}\z"

    def is_blank(self, line: str) -> bool:
        """Tell whether a line has nothing in it."""
        return not line.strip(f'{self.delimiter}{PADDING}"\x1a') or bool(_FENCE.fullmatch(line))

    def raw_values(self, line: str) -> list[str]:
        """Split a line, leaving the quotes on."""
        return self._split(line)[0]

    def values(self, line: str) -> list[str]:
        """Split a line into its values, without their quotes."""
        return self._row(line).cells

    def rows(self, lines: list[str], more: Iterator[list[str]]) -> Iterator[TextRow]:
        """Split lines, drawing on `more` to finish a row. A break in a value becomes a space."""
        waiting = deque(lines)
        while waiting:
            row = self._row(waiting.popleft())
            while row.unclosed and (rest := self._rest_of_value(waiting, more)):
                row = self._row(" ".join([row.text, *rest]))
            yield row

    def _row(self, line: str) -> TextRow:
        cells, unclosed = self._split(line)
        if self.quoted and '"' in line:
            cells = [self._unquoted(cell) for cell in cells]
        return TextRow(line, cells, unclosed)

    def _split(self, line: str) -> tuple[list[str], bool]:
        """Return the values, and whether the last one has a quote that is still open."""
        mark = self.delimiter
        pieces = (line.strip(PADDING).replace("\t", " ") if mark == " " else line).split(mark)
        unclosed = False
        if self.quoted and '"' in line:
            pieces, unclosed = _rejoined(pieces, mark)
        if mark == " ":
            return [piece.strip(PADDING) for piece in pieces if piece] or [""], False
        return [piece.strip(PADDING) for piece in pieces], unclosed

    def _unquoted(self, cell: str) -> str:
        if not is_enclosed(cell) or (
            self.quotes_only_where_needed and " " not in cell and '""' not in cell
        ):
            return cell
        return cell.lstrip("=")[1:-1].replace('""', '"').strip(PADDING)

    def _rest_of_value(self, waiting: deque[str], more: Iterator[list[str]]) -> list[str]:
        """Take the lines up to a closing quote; none, if the opening one was a stray."""
        taken, size = [], 0
        while size <= MAX_LINE_BYTES:
            if not waiting:
                waiting.extend(next(more, ()))
            if not waiting:
                break
            taken.append(waiting.popleft())
            size += len(taken[-1]) + 1
            _, quote, after = taken[-1].replace('""', "").partition('"')
            if quote and after.lstrip(" \u00a0")[:1] in ("", self.delimiter):
                return taken
            if quote:
                break
        waiting.extendleft(reversed(taken))
        return []


def is_enclosed(value: str) -> bool:
    """Tell whether quotes enclose a value, with those inside doubled."""
    value = value.removeprefix("=")
    is_framed = len(value) > 1 and value[0] == value[-1] == '"'
    return is_framed and '"' not in value[1:-1].replace('""', "")


def is_comment(line: str) -> bool:
    """Tell whether a line starts with `#`."""
    return line.lstrip(PADDING + '"').startswith("#")


def _rejoined(pieces: list[str], mark: str) -> tuple[list[str], bool]:
    values, at, unclosed = [], 0, False
    while at < len(pieces):
        value, at = pieces[at], at + 1
        if value.count('"') % 2 and value.lstrip(PADDING).startswith(('"', '="')):
            end = next((k for k in range(at, len(pieces)) if pieces[k].count('"') % 2), None)
            whole = mark.join(pieces[at - 1 : None if end is None else end + 1])
            if end is None:
                unclosed = is_enclosed(whole.lstrip(PADDING) + '"')
            elif is_enclosed(whole.strip(PADDING)):
                value, at = whole, end + 1
        values.append(value)
    return values, unclosed
