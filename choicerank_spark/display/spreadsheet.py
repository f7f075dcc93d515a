"""Write edges as CSV in which a spreadsheet takes no id for a formula, a number or a date."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from choicerank_spark.core.notes import log
from choicerank_spark.display.node_search import node_text
from choicerank_spark.display.queries import NODE_POSITION, ResultQueries
from choicerank_spark.errors import counted

MAX_ROWS = 1_048_575  # a sheet of Excel's or LibreOffice's, less the header
ROWS_AT_ONCE = 50_000
# A formula, or the mark itself, so that taking one mark off gives every id back.
_ACTIVE = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n']")
# What would come back changed: 01001, 5379.10, 1E5, 3/4, 12:30, 5%, or 16 digits and more.
_NUMBER_OR_DATE = re.compile(r"\s*[.,($€£]?[0-9][0-9.,:/\-\s]*([eE][+-]?[0-9]+|[%)])?\s*")
# And with words, as an English sheet reads them: Jan 2020, SEPT2, 1 PM, 2020-01-05T10:00, TRUE.
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
_VALUE_IN_WORDS = re.compile(
    rf"(?=.*[0-9])([0-9.,:/\-\s]|{_MONTH}|(?<=[0-9 ])[ap]m|(?<=[0-9])t(?=[0-9]{{2}}:))+"
    r"|\s*(true|false|#n/a|#[a-z/0]+[!?])\s*",
    re.IGNORECASE,
)
_KEPT_AS_IT_IS = re.compile(r"0|[1-9][0-9]{0,14}")


def as_text(node: object) -> str:
    """Put an apostrophe before an id that a spreadsheet would run or alter."""
    text = str(node)
    if _KEPT_AS_IT_IS.fullmatch(text):
        return text
    is_altered = _NUMBER_OR_DATE.fullmatch(text) or _VALUE_IN_WORDS.fullmatch(text)
    return f"'{text}" if is_altered or _ACTIVE.match(text) else text


def edges_for(queries: ResultQueries, size: int, node: object, top: int | None) -> list[pa.Table]:
    """Return the busiest edges, or a node's edges in and then out, up to a sheet's rows."""
    if node is None:
        limit = min(top or MAX_ROWS, MAX_ROWS)
        tables, wanted = [queries.busiest_edges(limit)], min(top or size, size)
    else:
        text, limit = node_text(queries, node), min(top or MAX_ROWS, MAX_ROWS // 2)
        sides = [queries.incident_edges(end, [text], limit) for end in ("dst", "src")]
        tables = [incident.edges for incident in sides if len(incident.edges)]
        wanted = sum(min(top or incident.degrees[0], incident.degrees[0]) for incident in sides)
    if (rows := sum(map(len, tables))) < wanted:
        text = "A spreadsheet holds only the busiest %s of these %s. The Parquet has them all."
        log.warning(text, f"{rows:,}", counted(wanted, "edge"))
    return tables


def write(tables: list[pa.Table], stream: IO[str]) -> int:
    """Write edges, and return how many. A self-loop that two tables have stands once."""
    names = [x for x in tables[0].column_names if x != NODE_POSITION] if tables else ["src", "dst"]
    stream.write("\ufeff")  # or Excel takes the file for its own country's encoding
    # Quoted, or an id could begin a new cell where the list separator is a semicolon.
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(names)
    written = marked = 0
    loops = set()
    for table in tables:
        for src, dst, *numbers in _rows(table.select(names)):
            ids = [as_text(src), as_text(dst)]
            if src != dst or src not in loops:
                loops.update([src] if src == dst else [])
                writer.writerow(ids + numbers)
                written += 1
                marked += ids[0].startswith("'") or ids[1].startswith("'")
    if marked:
        text = "In %s an id has an apostrophe before it, so that a spreadsheet keeps it as text."
        log.info(text, counted(marked, "row"))
    return written


def _rows(table: pa.Table) -> Iterator[tuple[object, ...]]:
    for batch in table.to_batches(ROWS_AT_ONCE):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
