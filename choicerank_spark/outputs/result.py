"""What `fit`, `prepare` and `invert_steady_state` return, and the same read back from an output."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from choicerank_spark.display.browsing import Browsable
from choicerank_spark.display.open_tables import OpenTables
from choicerank_spark.errors import InputError
from choicerank_spark.options.data import EDGES_BY, LOADS, local_path_or_none
from choicerank_spark.outputs import summary_file
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.parquet import TypedTable, of_frame
from choicerank_spark.storage.typed_tables import is_path
from choicerank_spark.storage.workspace import Workspace
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from typing_extensions import Self

    from choicerank_spark.options.data import Path

T = TypeVar("T")


class BaseResult(Browsable):
    """The base of all results. Each kind says how its tables are opened."""

    def predict(self, **options: Any) -> Self:
        """Return the flows after a change, such as `remove_node="a"`, as `predict` does."""
        # By name, since the commands are a layer above the results that they return.
        command = importlib.import_module("choicerank_spark.commands.predict")
        prediction: Self = command.predict(self, **options)
        return prediction

    def _opener(self) -> Callable[[object], OpenTables]:
        return partial(open_tables, backend=self._new_backend())

    def _new_backend(self) -> Backend:
        return Backend.of(Workspace(None))

    def _open(self, name: str, backend: Backend) -> TypedTable:
        raise NotImplementedError


@dataclass(frozen=True)
class Result(BaseResult):
    """The `vertices` and `edges` of a result as Spark DataFrames, and its `summary`.

    Without an `output` the DataFrames read the inputs and a scratch folder, which stays until
    `release` is called, a `with` block ends, or Python exits.
    """

    vertices: DataFrame
    edges: DataFrame
    summary: Summary = field(repr=False)
    _workspace: Workspace | None = field(default=None, repr=False)
    edges_by: DataFrame | None = field(default=None, repr=False)  # after a fit with `by`
    loads: DataFrame | None = field(default=None, repr=False)  # with a network or a route

    def release(self) -> None:
        """Delete the scratch data behind the DataFrames."""
        if self._workspace is not None:
            self._workspace.close()

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def _new_backend(self) -> Backend:
        return Backend.of(Workspace(self.edges.sparkSession))

    def _open(self, name: str, backend: Backend) -> TypedTable:
        return of_frame(getattr(self, name))


@dataclass(frozen=True)
class LocalResult(BaseResult):
    """An output on this machine that is opened without Spark.

    Its tables are Arrow tables, which are read when first used.
    """

    summary: Summary = field(repr=False)
    _output: Output

    @property
    def address(self) -> str:
        """Return the output's folder."""
        return str(self._output)

    @cached_property
    def vertices(self) -> pa.Table:
        """Return the vertices."""
        return self._table("vertices")

    @cached_property
    def edges(self) -> pa.Table:
        """Return the edges."""
        return self._table("edges")

    @cached_property
    def edges_by(self) -> pa.Table | None:
        """Return the edges of each part, after a fit with `by`."""
        return self._table(EDGES_BY) if "parts" in self.summary else None

    @cached_property
    def loads(self) -> pa.Table | None:
        """Return the load on each link, after a fit of a network or a route."""
        return self._table(LOADS) if "loads" in self.summary else None

    def release(self) -> None:
        """Do nothing, since the result has no scratch data."""

    def __enter__(self) -> LocalResult:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def _table(self, name: str) -> pa.Table:
        table = self._open(name, self._new_backend()).whole().to_arrow()
        _require_unchanged(self._output, self.summary)
        return table

    def _open(self, name: str, backend: Backend) -> TypedTable:
        return self._output.sink.open(name, None, backend)


def open_tables(source: object, backend: Backend) -> OpenTables:
    """Open the tables of a result, or of the output at an address, on a backend."""
    spark = backend.session
    is_remote = is_path(source) and not local_path_or_none(source)
    if spark is None and (is_remote or isinstance(source, Result)):
        raise InputError(
            "A result that has no Spark cannot be compared with one that needs it. Write both, and "
            "give their outputs to show."
        )
    if is_path(source):
        source = stored_result(spark, source) if spark else local_result(source)
    if not isinstance(source, BaseResult):
        raise InputError(f"Give a result, or the path of an output; got {type(source).__name__}.")
    return OpenTables(source.summary, partial(source._open, backend=backend))


def edges_of(source: Result | T) -> DataFrame | T:
    """Return the edges of a `Result`, and any other source as it is."""
    return source.edges if isinstance(source, Result) else source


def stored_result(spark: SparkSession, output: Path) -> Result:
    """Open a complete output."""
    stored = Output(spark, output)
    summary = summary_file.require_tables(stored.summary(), stored)
    names = list(summary_file.table_rows(summary))
    if not all(stored.sink.part(name).exists() for name in names[1:]):
        raise summary_file.incomplete(stored)
    tables = {name: stored.sink.read(name) for name in names}
    _require_unchanged(stored, summary)
    return Result(summary=summary, _workspace=None, **tables)


def local_result(output: Path) -> LocalResult:
    """Open an output on this machine, and refuse it unless its tables have all their rows."""
    stored = Output(None, output)
    summary = summary_file.require_tables(stored.summary(), stored)
    for name, rows in summary_file.table_rows(summary).items():
        if stored.sink.count(name, None) != rows:
            raise summary_file.incomplete(stored)
    return LocalResult(summary, stored)


def _require_unchanged(stored: Output, summary: Summary) -> None:
    """Refuse tables that could be in part another run's."""
    if stored.summary() != summary:
        raise InputError(f"{stored} was replaced while it was being opened. Try again.")
