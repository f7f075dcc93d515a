"""The methods that every result has, whether it is on Spark, in memory or in a folder."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from choicerank_spark.display import fit_report, lookup, spreadsheet
from choicerank_spark.display.formatting import printable
from choicerank_spark.display.queries import PartQueries, ResultQueries
from choicerank_spark.errors import InputError, SetupError
from choicerank_spark.options.addresses import EDGES_BY, SUMMARY, TABLES, local_path_or_none
from choicerank_spark.options.declare import Conditions, checked_count, parse_conditions
from choicerank_spark.options.run_options import DEFAULT_TOP
from choicerank_spark.summary import Summary


class Browsable:
    """The base of all results, which gives them `look_up`, `to_csv` and `to_report`."""

    summary: Summary

    def look_up(
        self, node: object = None, top: int = DEFAULT_TOP, *, edges_where: Conditions | None = None
    ) -> lookup.Lookup:
        """Return the `top` busiest edges, or as many of a node's sources and of its targets.

        After a fit with `by`, `edges_where` picks a part by its keys, as in `{"hour": 8}`.
        """
        return lookup.look_up(self._selection(edges_where), node, top)

    def to_csv(
        self,
        path: str | os.PathLike[str],
        node: object = None,
        *,
        top: int | None = None,
        overwrite: bool = False,
        edges_where: Conditions | None = None,
    ) -> int:
        """Write the edges, or a node's, for a spreadsheet. Return the number of rows."""
        top = top if top is None else checked_count("top", top)
        with _new_file(path, overwrite) as stream:
            queries, _, size, _ = self._selection(edges_where)
            return spreadsheet.write(spreadsheet.edges_for(queries, size, node, top), stream)

    def to_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the report, as one HTML file."""
        with _new_file(path, overwrite) as stream:
            stream.write(fit_report.page(self._queries(), self._part_queries(), self.summary))

    def _repr_html_(self) -> str:
        return self.look_up()._repr_html_()

    def _selection(self, edges_where: Conditions | None) -> lookup.Selection:
        if not (conditions := parse_conditions(edges_where, "edges_where")):
            return lookup.Selection(self._queries(), self.summary, self.summary["sizes"]["edges"])
        if (parts := self._part_queries()) is None:
            raise InputError(
                "--edges-where picks a part of a fit with --by, and this result has no parts. "
                "Leave it out, or fit again with --by."
            )
        queries, edges = parts.select(self._queries(), conditions)
        summary = self.summary.copy()
        summary.pop("count_intervals", None)  # which only the sums have
        name = ", ".join(
            f"{x.column}{sign}{' or '.join(values)}"
            for x in conditions
            for sign, values in (("=", x.wanted), ("!=", x.unwanted))
            if values
        )
        return lookup.Selection(queries, summary, edges, f", in {printable(name)}")

    def _queries(self) -> ResultQueries:
        raise NotImplementedError

    def _part_queries(self) -> PartQueries | None:
        """Return the queries on `edges_by`, or None if the result has no such table."""
        raise NotImplementedError


def require_writable_file(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Return a file's path, and refuse one that is remote or whose writing would lose data."""
    if (resolved := local_path_or_none(path)) is None:
        raise InputError(f"{path} is not a file on this machine. Write it here, and copy it there.")
    file = Path(resolved)
    if file.exists() and not file.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    in_table = file.parent.name in (*TABLES, EDGES_BY)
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
