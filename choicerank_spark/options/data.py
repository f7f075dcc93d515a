"""The kinds of data that public functions take, and how users name tables, paths and outputs."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

from numpy.typing import ArrayLike

from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

TABLE_PREFIX = "table:"

# The parts of an output.
SUMMARY = "summary.json"
REPORT = "report.html"
TABLES = ("vertices", "edges")
EDGES_BY = "edges_by"  # the table that a fit with `--by` adds
LOADS = "loads"  # the table that a network or a route adds
# The tables that only some outputs have, and the key that their summaries then have.
EXTRA_TABLES = {EDGES_BY: "parts", LOADS: "loads"}


class PandasFrame(Protocol):
    """A pandas DataFrame."""

    def to_records(self) -> object: ...


class ArrowTable(Protocol):
    """A table of Arrow's or of Polars'."""

    def to_pandas(self) -> object: ...


class HasTables(Protocol):
    """A GraphFrame, or a `Result`."""

    @property
    def vertices(self) -> DataFrame: ...
    @property
    def edges(self) -> DataFrame: ...


class HasSummary(Protocol):
    """A `Result`, a `MemoryResult` or an `Evaluation`."""

    @property
    def summary(self) -> Summary: ...


class SparseMatrix(Protocol):
    """A sparse matrix of SciPy's."""

    def tocsr(self) -> object: ...


class NetworkXGraph(Protocol):
    """A NetworkX graph."""

    def __iter__(self) -> Iterator[Hashable]: ...
    def __len__(self) -> int: ...
    def is_directed(self) -> bool: ...
    @property
    def adj(self) -> Mapping[Any, Any]: ...


Path: TypeAlias = str | PathLike[str]
"""A file, a folder, a glob, or `table:<name>`."""

Source: TypeAlias = "DataFrame | PandasFrame | ArrowTable | Path"
InMemoryTable: TypeAlias = PandasFrame | ArrowTable
Matrix: TypeAlias = SparseMatrix | ArrayLike
PerNode: TypeAlias = ArrayLike | Mapping[Any, float]
PerPair: TypeAlias = Mapping[tuple[Any, Any], float]
"""A number for some pairs of a source and a target."""

Pairs: TypeAlias = Sequence[tuple[Any, Any]]


def is_table(source: object) -> TypeGuard[str]:
    """Tell whether a source is the name of a catalog table, as in `table:shop.links`."""
    return isinstance(source, str) and source.startswith(TABLE_PREFIX)


def is_remote(path: str) -> bool:
    """Tell whether a path is a URI other than `file:`, such as `s3a://bucket/key`."""
    return bool(re.match(r"(?!file:)[A-Za-z][\w+.-]+:/", path))


def resolve_local_path(path: str) -> str:
    """Resolve a plain path or a `file:` URI, following links."""
    return os.path.realpath(re.sub(r"^file:(//)?", "", os.path.expanduser(path)))


def local_path_or_none(address: str | os.PathLike[str]) -> str | None:
    """Return the resolved path, or None for a table or the URI of a store."""
    text = os.fspath(address)
    return None if is_table(text) or is_remote(text) else resolve_local_path(text)
