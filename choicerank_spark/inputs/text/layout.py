"""Find a text table's delimiter, header and columns from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.schema import Schema, plain
from choicerank_spark.inputs.text.grammar import PADDING, QUOTED, Grammar
from choicerank_spark.options.groups import TextOptions

# In order of trust: a comma may be a decimal mark, and a space part of a name.
DELIMITERS = ("\t", ";", "|", ",", " ")
HEADER_WITHIN = 100
_NUMBER = re.compile(r"[+-]?[\d.,'’ \u00a0\u202f]*\d[.,]?([eE][+-]?\d+)?")
_HEADER_WORD = re.compile(
    r"(src|dst|from|to|source|target|origin|dest|destination|start|end|prev|curr|node|id|page)"
    r"(node|page|station)?(id|name|title)?\d?"
)


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a file."""

    grammar: Grammar
    skipped: tuple[str, ...]  # the title, the comments and the header
    width: int
    positions: tuple[tuple[str, int], ...]
    named: bool


def detect(lines: list[str], schema: Schema, options: TextOptions, where: str) -> Layout:
    """Prefer a row that names the wanted columns; without one, go by the shape of the rows."""
    marks = (options.delimiter_mark,) if options.delimiter_mark else DELIMITERS
    grammars = [Grammar(mark, _is_quoted(lines, mark, schema, options)) for mark in marks]
    by_position = any(str(wanted.given).isdecimal() for wanted in schema.fields)
    if options.header is not False and not by_position:
        for commented in (False, True):
            for grammar in grammars:
                layout = _with_header(lines, grammar, schema, commented)
                if layout:
                    return layout
    grammar, width, first = _shape(lines, grammars, where)
    rows = [grammar.values(line) for line in lines[first:] if not re.match(grammar.blank, line)]
    named = _has_header(rows, width, where) if options.header is None else options.header
    if named:
        positions = schema.resolve(rows[0])
    elif by_position:
        positions = schema.resolve([str(k + 1) for k in range(width)])
    else:
        positions = _unnamed(rows, width, schema, where)
    return Layout(grammar, tuple(lines[: first + named]), width, tuple(positions.items()), named)


def _with_header(
    lines: list[str], grammar: Grammar, schema: Schema, commented: bool
) -> Layout | None:
    for at, line in enumerate(lines[:HEADER_WITHIN]):
        if is_comment(line) != commented:
            continue
        names = grammar.values(line.lstrip(PADDING).lstrip("#") if commented else line)
        positions = schema.find(names)
        if schema.lacking(positions):
            continue
        below = [row for row in lines[at + 1 : at + 6] if row.strip() and not is_comment(row)]
        # A title is words between spaces too, so there the rows must have the header's width.
        loose = grammar.delimiter != " " and not commented
        if loose or not below or len(grammar.values(below[0])) == len(names):
            return Layout(
                grammar, tuple(lines[: at + 1]), len(names), tuple(positions.items()), True
            )
    return None


def _shape(lines: list[str], grammars: list[Grammar], where: str) -> tuple[Grammar, int, int]:
    """Return the grammar that gives the steadiest rows, their width, and the first one's line."""
    fits = []
    for grammar in grammars:
        widths = {
            at: len(grammar.values(line))
            for at, line in enumerate(lines[:1000])
            if not is_comment(line) and not re.match(grammar.blank, line)
        }
        common = Counter(width for width in widths.values() if width > 1).most_common(1)
        if common:
            width, rows = common[0]
            first = next(at for at, other in widths.items() if other == width)
            fits.append((rows / len(widths), grammar, width, first))
    if not fits:
        shown = next((line for line in lines if line.strip() and not is_comment(line)), "")
        raise InputError(
            f"{where} has no table of two or more columns; it begins {shown[:80]!r}. "
            "If it has, name the --delimiter."
        )
    best = max(fit[0] for fit in fits)
    _, grammar, width, first = next(fit for fit in fits if fit[0] >= 0.8 * best)
    # A spreadsheet pads a title with delimiters to the width of the table.
    while first + 1 < len(lines) and _is_title(lines[first], grammar):
        first += 1
    return grammar, width, first


def _is_title(line: str, grammar: Grammar) -> bool:
    values = grammar.values(line)
    return is_comment(line) or not any(values) or (not any(values[1:]) and " " in values[0])


def _has_header(rows: list[list[str]], width: int, where: str) -> bool:
    first, rest = rows[0], [row for row in rows[1:] if len(row) == width]
    numeric = [k for k in range(min(width, len(first))) if _is_numeric(rest, k)]
    if numeric or any(map(_NUMBER.fullmatch, first)):
        return any(first[k] and not _NUMBER.fullmatch(first[k]) for k in numeric)
    if all(_HEADER_WORD.fullmatch(plain(value)) for value in first[:2]):
        return True
    if not rest or set(first) & {value for row in rest for value in row}:
        return False
    raise InputError(
        f"The first row of {where} ({listing(first[:6])}) may be a header or data. Pass "
        "--no-header if it is data; if not, name the columns with the --…-column flags."
    )


def _unnamed(rows: list[list[str]], width: int, schema: Schema, where: str) -> dict[str, int]:
    while width > 2 and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1  # every line ends with a delimiter
    positions = {role: k for k, role in enumerate(schema.unnamed.get(width, ()))}
    numbers = all(_is_numeric(rows, positions[role]) for role in schema.numeric(list(positions)))
    if positions and numbers and not schema.lacking(positions):
        return positions
    wanted = [field for field in schema.fields if field.flagged]
    example = " ".join(f"{field.flag} {k + 1}" for k, field in enumerate(wanted[: min(width, 3)]))
    fix = f"Add a header, or give positions, such as {example}." if wanted else "Add the header."
    raise InputError(
        f"{where} has no header, and its {width} columns ({listing(rows[0][:6])}) "
        f"could be read in more than one way. {fix}"
    )


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    values = [row[column] for row in rows if len(row) > column and row[column]]
    return sum(bool(_NUMBER.fullmatch(value)) for value in values) > 0.7 * len(values)


def _is_quoted(lines: list[str], mark: str, schema: Schema, options: TextOptions) -> bool:
    """Tell quoting from quotes in titles, which tab-separated files usually leave bare."""
    if options.quoted is not None or mark != "\t":
        return options.quoted is not False
    grammar = Grammar(mark)
    rows = [grammar.raw_values(line) for line in lines if "\t" in line and not is_comment(line)]
    marked = [value for row in rows for value in row if '"' in value]
    if not marked or not all(re.fullmatch(QUOTED, value) for value in marked):
        return False
    whole_column = any(
        all('"' in row[k] for row in rows[1:] if len(row) > k and row[k]) and '"' in value
        for k, value in enumerate(rows[-1])
    )
    if whole_column or all('"' in value for value in rows[0]):
        return True
    return not schema.bare_quotes and all(re.search('[,;\t"]', value[1:-1]) for value in marked)


def is_comment(line: str) -> bool:
    """Tell whether a line starts with `#`."""
    return line.lstrip(PADDING + '"').startswith("#")
