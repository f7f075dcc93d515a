"""Find a text table's delimiter, header and columns, among whatever else a report holds."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, product

from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.files.decoding import lines_of
from choicerank_spark.inputs.sources.schema import ID_ROLES, Schema, normalised_name
from choicerank_spark.inputs.text import stacked_header
from choicerank_spark.inputs.text.dialect import NUMBER, PADDING, Dialect, is_comment, is_enclosed
from choicerank_spark.inputs.text.file_selection import OpenedText
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.table_options import TextOptions

# In order of trust: a comma may be a decimal mark, and a space part of a name.
DELIMITERS = ("\t", ";", "|", ",", " ")
HEADER_SEARCH_LINES = 100  # further down than this, a header must stand apart from what is above it
SEARCHED_BYTES = 32 << 20
MAX_FIRST_LINE = 4_000_000
HEADER_WORD = re.compile(
    r"(src|dst|from|to|source|target|origin|dest|destination|start|end|prev|curr|node|id|page)"
    r"(node|page|station)?(id|name|title)?\d?"
)


@dataclass(frozen=True)
class TableLayout:
    """How to read the rows of a file. Files with equal layouts are read as one."""

    dialect: Dialect
    names: tuple[str, ...]  # of the columns; without a header, their numbers
    positions: tuple[tuple[str, int], ...]
    named: bool
    point_zero_roles: tuple[str, ...]  # the ids that are all written as `11.0`
    has_integers: bool = field(compare=False)  # whether other ids are all written as `11`
    numeric_columns: tuple[int, ...] = field(compare=False)
    above: list[str] = field(compare=False)  # the lines before the first row
    header_rows: int = field(compare=False)  # how many of those name the columns

    @property
    def width(self) -> int:
        """Return the number of columns."""
        return len(self.names)

    def is_nearly_in(self, lines: list[str]) -> bool:
        """Tell whether another file has this header but for one name, as a later export may."""
        rows = (self.dialect.values(line) for line in lines[:HEADER_SEARCH_LINES])
        return any(len(x) == self.width and len(set(self.names) - set(x)) <= 1 for x in rows)


def detect(text: OpenedText, schema: Schema) -> TableLayout:
    """Return a table's layout, from a row that names the wanted columns or else from its shape."""
    lines, options = text.lines, text.options
    dialects = candidate_dialects(lines, options, schema.bare_quotes)
    # A number past the last column is a name, such as a year.
    widest = 1 + max(
        line.count(x.delimiter) for x in dialects for line in lines[:HEADER_SEARCH_LINES]
    )
    given = (
        x for wanted in schema.fields if wanted.is_by_position for x in parse_names(wanted.given)
    )
    by_position = any(int(name) <= widest for name in given)
    # With no name to look for, any line would pass for the header.
    has_names = bool(schema.lacking({})) or not schema.has_other_columns
    by_name = options.header is not False and not by_position and has_names
    if by_name and (layout := _near_the_top(lines, dialects, schema)):
        return layout
    try:
        return _by_shape(text, dialects, schema, by_position)
    except InputError:
        if by_name and (layout := _further_down(text, dialects, schema)):
            return layout
        raise


def candidate_dialects(
    lines: list[str], options: TextOptions, bare_quotes: bool = False
) -> list[Dialect]:
    """Return the dialects in which the lines may be written, the likeliest first."""
    if len(lines[0]) > MAX_FIRST_LINE:  # splitting it would take gigabytes
        raise InputError(
            f"The first line has more than {MAX_FIRST_LINE:,} characters, so it is no header. "
            "If the file is JSON or XML, convert it to CSV or Parquet."
        )
    marks = (options.delimiter_mark,) if options.delimiter_mark else DELIMITERS
    return [
        _with_quoting(lines, mark, bare_quotes)
        if options.quoted is None and mark in "\t "
        else Dialect(mark, options.quoted is not False)
        for mark in marks
    ]


def _layout(
    lines: list[str],
    start: int,
    dialect: Dialect,
    names: Sequence[str],
    positions: dict[str, int],
    header_rows: int = 1,
) -> TableLayout:
    rows = [dialect.values(line) for line in lines[start : start + HEADER_SEARCH_LINES]]
    ids = {
        role: " ".join(row[at] for row in rows if len(row) >= len(names) and row[at])
        for role, at in positions.items()
        if role in ID_ROLES
    }
    return TableLayout(
        dialect,
        tuple(names),
        tuple(positions.items()),
        header_rows > 0,
        point_zero_roles=tuple(
            role for role, x in ids.items() if re.fullmatch(r"(\d+\.0( |$))+", x)
        ),
        has_integers=any(re.fullmatch(r"[\d ]+", x) for x in ids.values()),
        numeric_columns=tuple(k for k in range(len(names)) if _is_numeric(rows[:3], k)),
        above=lines[:start],
        header_rows=header_rows,
    )


def _near_the_top(lines: list[str], dialects: list[Dialect], schema: Schema) -> TableLayout | None:
    """Look for a header of one row, then for one in a comment, and then for one of several rows."""
    first = range(min(len(lines), HEADER_SEARCH_LINES))
    for commented, dialect, at in product((False, True), dialects, first):
        try:
            if is_comment(lines[at]) == commented and (
                layout := _with_header(lines, at, dialect, schema)
            ):
                return layout
        except InputError as error:  # a name is there twice, as below a row of groups
            rows = [dialect.values(line) for line in lines[max(at - 1, 0) : at + 3]]
            hint = stacked_header.hint(rows) or stacked_header.hint(rows[1:])
            raise InputError(f"{error}{hint}") from None
    for dialect in (x for x in dialects if x.delimiter != " "):
        rows = [dialect.values(lines[at]) for at in first]
        if found := stacked_header.find(rows, schema):
            start, end, names = found
            return _layout(lines, end, dialect, names, schema.find(names), end - start)
    return None


def _with_header(lines: list[str], at: int, dialect: Dialect, schema: Schema) -> TableLayout | None:
    """Return the layout whose header is at this line, or None if it lacks a required column."""
    commented, line, end = is_comment(lines[at]), lines[at], at + 1
    if commented:
        line = line.lstrip(PADDING).lstrip("#")
    rest = ([other] for other in lines[end : end + 20])
    header = next(dialect.rows([line], rest))
    size = len(line)
    while size < len(header.text):  # a name may span lines
        size, end = size + 1 + len(lines[end]), end + 1
    positions = schema.find(header.cells)
    if schema.lacking(positions):
        return None
    below = [row for row in lines[end : end + 5] if row.strip() and not is_comment(row)]
    # A title is words between spaces too, so there the rows must have the header's width.
    loose = dialect.delimiter != " " and not commented
    if loose or not below or len(dialect.values(below[0])) == len(header.cells):
        return _layout(lines, end, dialect, header.cells, positions)
    return None


def _further_down(text: OpenedText, dialects: list[Dialect], schema: Schema) -> TableLayout | None:
    """Look for the header below other tables."""
    needed = [x for x in schema.fields if x.required]

    def has_names(lines: str) -> bool:
        lines = lines.casefold()
        for mark in PADDING + "_-":
            lines = lines.replace(mark, "")
        return all(
            any(all(normalised_name(x) in lines for x in name.split(",")) for name in wanted.names)
            for wanted in needed
        )

    read = bytearray()
    for block in text.blocks():
        read += block
        if len(read) > SEARCHED_BYTES:
            break
    lines = lines_of(bytes(read)) if has_names(read.decode()) else []
    for at in islice((k for k in range(1, len(lines)) if has_names(lines[k])), 10_000):
        for dialect in dialects:
            widths = {len(dialect.values(line)) for line in lines[at - 1 : at + 1]}
            stands_apart = len(widths) > 1 or _is_title(lines[at - 1], dialect)
            if stands_apart and (layout := _with_header(lines, at, dialect, schema)):
                return layout
    return None


def _by_shape(
    text: OpenedText, dialects: list[Dialect], schema: Schema, by_position: bool
) -> TableLayout:
    lines, where, header = text.lines, str(text.file), text.options.header
    header = True if schema.has_other_columns else header
    dialect, width, first = _steadiest_dialect(lines, dialects, where)
    rows = [dialect.values(line) for line in lines[first:] if not dialect.is_blank(line)]
    named = _has_header(rows, width, where) if header is None else header
    names = rows[0] if named else [str(k + 1) for k in range(width)]
    try:
        is_told = named or by_position
        positions = schema.resolve(names) if is_told else _unnamed(rows, width, schema, where)
    except InputError as error:
        others = [listing(x[:12]) for x in _headers(lines, dialect) if x != names][:12]
        tables = f" Other tables in the file have: {'; '.join(others)}." if others else ""
        raise InputError(f"{error}{stacked_header.hint(rows[:3]) or tables}") from None
    return _layout(lines, first + named, dialect, names, positions, named)


def _headers(lines: list[str], dialect: Dialect) -> list[list[str]]:
    """Return the rows of words that follow a blank line, a title or a comment."""
    starts = (b for a, b in zip(["", *lines], lines, strict=False) if _is_title(a, dialect))
    rows = (dialect.values(line) for line in starts if not _is_title(line, dialect))
    return [row for row in rows if len(row) > 1 and not any(map(NUMBER.fullmatch, row))]


def _steadiest_dialect(
    lines: list[str], dialects: list[Dialect], where: str
) -> tuple[Dialect, int, int]:
    """Return the dialect whose rows vary least in width, that width, and the first row's line."""
    fits = []
    for dialect in dialects:
        widths = {
            at: len(dialect.values(line))
            for at, line in enumerate(lines[:1000])
            if not is_comment(line) and not dialect.is_blank(line)
        }
        common = Counter(width for width in widths.values() if width > 1).most_common(1)
        if common:
            width, rows = common[0]
            first = next(at for at, other in widths.items() if other == width)
            fits.append((rows / len(widths), dialect, width, first))
    if not fits:
        shown = next((line for line in lines if line.strip() and not is_comment(line)), "")
        raise InputError(
            f"{where} has no table of two or more columns; it begins {shown[:80]!r}. "
            "If it has, name the --delimiter."
        )
    best = max(fit[0] for fit in fits)
    _, dialect, width, first = next(fit for fit in fits if fit[0] >= 0.8 * best)
    # A spreadsheet pads a title with delimiters to the width of the table.
    while first + 1 < len(lines) and _is_title(lines[first], dialect):
        first += 1
    return dialect, width, first


def _is_title(line: str, dialect: Dialect) -> bool:
    values = dialect.values(line)
    return is_comment(line) or not any(values) or (not any(values[1:]) and " " in values[0])


def _has_header(rows: list[list[str]], width: int, where: str) -> bool:
    first, rest = rows[0], [row for row in rows[1:] if len(row) == width]
    numeric = [k for k in range(min(width, len(first))) if _is_numeric(rest, k)]
    if numeric or any(map(NUMBER.fullmatch, first)):
        return any(first[k] and not NUMBER.fullmatch(first[k]) for k in numeric)
    if all(HEADER_WORD.fullmatch(normalised_name(value)) for value in first[:2]):
        return True
    if not rest or set(first) & {value for row in rest for value in row}:
        return False
    raise InputError(
        f"The first row of {where} ({listing(first[:6])}) may be a header or data. Pass "
        "--no-header if it is data; if not, name the columns with the --…-column flags."
    )


def _unnamed(rows: list[list[str]], width: int, schema: Schema, where: str) -> dict[str, int]:
    """Return the positions of the roles in a file with no header, or refuse it."""
    while width > 2 and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1  # every line ends with a delimiter
    positions = {role: k for k, role in enumerate(schema.roles_by_width.get(width, ()))}
    numbers = all(_is_numeric(rows, positions[role]) for role in schema.numeric(list(positions)))
    if positions and numbers and not schema.lacking(positions):
        return positions
    wanted = [
        x
        for x in schema.fields
        if x.has_flag and (x.required or x.role in schema.roles_by_width.get(2, ()))
    ]
    texts = [k + 1 for k in range(width) if not _is_numeric(rows, k)]
    # Only a position that is certain: a guess in a message would be copied.
    is_certain = len(texts) == 1 and any(x.role == "id" for x in schema.fields)
    example = " ".join(
        f"{x.flag} {texts[0] if is_certain and x.role == 'id' else 'N'}" for x in wanted
    )
    fix = f"Add a header, or give positions: {example}." if wanted else "Add the header."
    shown = ", ".join(f"{k + 1}: {value[:40]!r}" for k, value in enumerate(rows[0][:8]))
    raise InputError(
        f"{where} has no header, and its {width} columns ({shown}) "
        f"could be read in more than one way. {fix}"
    )


def _is_numeric(rows: list[list[str]], column: int) -> bool:
    values = [row[column] for row in rows if len(row) > column and row[column]]
    return sum(bool(NUMBER.fullmatch(value)) for value in values) > 0.7 * len(values)


def _with_quoting(lines: list[str], mark: str, bare_quotes: bool) -> Dialect:
    """Return the dialect for tabs or spaces, in which a quote may be just part of a value."""
    quoted = Dialect(mark)
    otherwise = Dialect(mark, quoted=mark == " ", quotes_only_where_needed=mark == " ")
    if not any('"' in line for line in lines):
        return otherwise
    rows = [quoted.raw_values(line) for line in lines if mark in line and not is_comment(line)]
    marked = [value for row in rows for value in row if '"' in value]
    if len(rows) > 1 and all(map(is_enclosed, [*rows[0], rows[1][0]])):
        return quoted  # throughout, though a value may span lines
    if not marked or not all(map(is_enclosed, marked)):
        return otherwise
    whole_column = any(
        all('"' in row[k] for row in rows[1:] if len(row) > k and row[k]) and '"' in value
        for k, value in enumerate(rows[-1])
    )
    if whole_column or all('"' in value for value in rows[0]):
        return quoted
    needs_quotes = [bool(re.search(f'[,;\t"{mark}]', value[1:-1])) for value in marked]
    return quoted if not bare_quotes and (any if mark == " " else all)(needs_quotes) else otherwise
