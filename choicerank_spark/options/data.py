"""The kinds of data that public functions take."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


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
