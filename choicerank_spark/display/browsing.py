"""The methods that every result has, whether it is on Spark, in memory or in a folder.

Its CSV is written so that a spreadsheet takes no id for a formula, a number or a date.
"""

from __future__ import annotations

import contextlib
import csv
import os
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from choicerank_spark.core.notes import log
from choicerank_spark.display import lookup
from choicerank_spark.display.names import find_node
from choicerank_spark.display.open_tables import OpenTables
from choicerank_spark.display.queries import NODE_POSITION, ResultQueries
from choicerank_spark.display.report import page
from choicerank_spark.display.selection import select
from choicerank_spark.errors import InputError, SetupError, counted
from choicerank_spark.options.data import EXTRA_TABLES, SUMMARY, TABLES, local_path_or_none
from choicerank_spark.options.declare import Conditions, checked_count
from choicerank_spark.options.run_options import DEFAULT_TOP
from choicerank_spark.summary import Summary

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


class Browsable:
    """The base of all results, which gives them `look_up`, `to_csv` and `to_report`."""

    summary: Summary

    def look_up(
        self,
        node: object = None,
        top: int = DEFAULT_TOP,
        *,
        edges_where: Conditions | None = None,
        against: object = None,
    ) -> lookup.Lookup:
        """Return the `top` busiest edges, or as many of a node's sources and of its targets.

        After a fit with `by`, `edges_where` picks parts by their keys, as in `{"hour": 8}`. Given
        another result, an output or other parts as `against`, this lists what changed since then.
        """
        return lookup.look_up(select(self, self._opener(), edges_where, against), node, top)

    def to_csv(
        self,
        path: str | os.PathLike[str],
        node: object = None,
        *,
        top: int | None = None,
        overwrite: bool = False,
        edges_where: Conditions | None = None,
        against: object = None,
    ) -> int:
        """Write the edges, or a node's, for a spreadsheet. Return the number of rows."""
        top = top if top is None else checked_count("top", top)
        with _new_file(path, overwrite) as stream:
            selection = select(self, self._opener(), edges_where, against)
            return write_csv(edges_for(selection.queries, selection.size, node, top), stream)

    def to_report(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        edges_where: Conditions | None = None,
    ) -> None:
        """Write the report as one HTML file, of all parts or of those that `edges_where` picks."""
        with _new_file(path, overwrite) as stream:
            stream.write(page.of_selection(select(self, self._opener(), edges_where, None)))

    def _repr_html_(self) -> str:
        return self.look_up()._repr_html_()

    def _opener(self) -> Callable[[object], OpenTables]:
        """Return a function that opens results and outputs so that their tables can be joined."""
        raise NotImplementedError


def require_writable_file(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Return a file's path, and refuse one that is remote or whose writing would lose data."""
    if (resolved := local_path_or_none(path)) is None:
        raise InputError(f"{path} is not a file on this machine. Write it here, and copy it there.")
    file = Path(resolved)
    if file.exists() and not file.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    in_table = file.parent.name in (*TABLES, *EXTRA_TABLES)
    if file.name == SUMMARY or (in_table and (file.parents[1] / SUMMARY).exists()):
        raise InputError(f"{path} would spoil a stored result. Choose another place.")
    if file.exists() and not overwrite:
        raise InputError(f"{path} exists. Pass --overwrite to replace it.")
    return file


@contextlib.contextmanager
def _new_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[IO[str]]:
    """Open for writing. The file takes its name only once it is whole."""
    file = require_writable_file(path, overwrite)
    partial = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        stream = partial.open("x", encoding="utf-8", newline="")
    except OSError as error:
        raise SetupError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is yours."
        ) from None
    try:
        with stream:
            yield stream
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def spreadsheet_text(node: object) -> str:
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
        text, limit = str(find_node(queries, node)["id"]), min(top or MAX_ROWS, MAX_ROWS // 2)
        sides = [queries.incident_edges(end, [text], limit) for end in ("dst", "src")]
        tables = [incident.edges for incident in sides if len(incident.edges)]
        wanted = sum(min(top or incident.degrees[0], incident.degrees[0]) for incident in sides)
    if (rows := sum(map(len, tables))) < wanted:
        text = "A spreadsheet holds only the busiest %s of these %s. The Parquet has them all."
        log.warning(text, f"{rows:,}", counted(wanted, "edge"))
    return tables


def write_csv(tables: list[pa.Table], stream: IO[str]) -> int:
    """Write edges, and return how many. A self-loop that two tables have stands once."""
    names = [x for x in tables[0].column_names if x != NODE_POSITION] if tables else ["src", "dst"]
    stream.write("\ufeff")  # or Excel takes the file for its own country's encoding
    # Quoted, or an id could begin a new cell where the list separator is a semicolon.
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(names)
    texts = sum(name in ("src", "dst", "src_name", "dst_name") for name in names)  # which are first
    written = marked = 0
    loops = set()
    for table in tables:
        for row in _rows(table.select(names)):
            src, dst = row[:2]
            cells = ["" if x is None else spreadsheet_text(x) for x in row[:texts]]
            if src != dst or src not in loops:
                loops.update([src] if src == dst else [])
                writer.writerow([*cells, *row[texts:]])
                written += 1
                marked += any(x.startswith("'") for x in cells)
    if marked:
        text = "In %s an id or a name has an apostrophe before it, to stay text in a spreadsheet."
        log.info(text, counted(marked, "row"))
    return written


def _rows(table: pa.Table) -> Iterator[tuple[object, ...]]:
    for batch in table.to_batches(ROWS_AT_ONCE):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
