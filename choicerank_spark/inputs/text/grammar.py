"""How a line splits into values. The patterns mean the same to Python and to Spark's Java."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

PADDING = " \t\u00a0\ufeff"
_OPEN = '"[^"]*(?:""[^"]*)*'
QUOTED = f'=?{_OPEN}"'  # spreadsheets write ="01001" to keep leading zeros
MOST_LINES_A_VALUE = 200


@dataclass(frozen=True)
class Grammar:
    """A delimiter (a space stands for any run of blanks), and whether quotes enclose values."""

    delimiter: str
    quoted: bool = True

    @property
    def separator(self) -> str:
        """Return the pattern between values."""
        return f"[{self._marks}]" + ("+" if self.delimiter == " " else "")

    @property
    def value(self) -> str:
        """Return the pattern of a separator and, as a group, the value after it."""
        pad = "" if self.delimiter == " " else "[ \u00a0]*"
        return f"{self.separator}({pad}{QUOTED}{pad}(?=[{self._marks}]|$)|[^{self._marks}]*)"

    @property
    def unclosed(self) -> str:
        """Return the pattern of a line that ends inside a quoted value."""
        closed = f' *{QUOTED} *[{self._marks}]|(?! *")[^{self._marks}]*[{self._marks}]'
        return f"^(?:{closed})* *{_OPEN}$" if self.delimiter != " " else "(?!)"

    @property
    def blank(self) -> str:
        """Return the pattern of a row with nothing in it, or of the fence around pasted text."""
        return f'^[{self._marks}{PADDING}"\x1a]*$|^```[a-z]*$'

    @property
    def _marks(self) -> str:
        return " \\t" if self.delimiter == " " else f"\\u{ord(self.delimiter):04x}"

    def raw_values(self, line: str) -> list[str]:
        """Split a line, leaving the quotes on."""
        line = line.strip(PADDING) if self.delimiter == " " else line
        if self.quoted:
            parts = re.findall(self.value, self.delimiter + line)
        else:
            parts = re.split(self.separator, line)
        return [part.strip(PADDING) for part in parts]

    def values(self, line: str) -> list[str]:
        """Split a line."""
        return [unquote(part) if self.quoted else part for part in self.raw_values(line)]

    def join_broken(self, lines: Iterable[str]) -> Iterator[str]:
        """Put each row on one line: a line break inside a quoted value becomes a space."""
        unclosed, waiting = re.compile(self.unclosed), []
        for line in lines:
            waiting.append(line.rstrip("\n"))
            row = " ".join(waiting)
            if '"' not in row or not unclosed.match(row):
                yield row + "\n"
                waiting = []
            elif len(waiting) > MOST_LINES_A_VALUE:  # a stray quote; it is reported later
                yield from (part + "\n" for part in waiting)
                waiting = []
        yield from (part + "\n" for part in waiting)


def unquote(part: str) -> str:
    """Take the quotes off a value that they enclose."""
    if not re.fullmatch(QUOTED, part):
        return part
    return part.lstrip("=")[1:-1].replace('""', '"').strip(PADDING)
