"""What `fit`, `prepare` and `invert_steady_state` return, and the same read back from an output."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from choicerank_spark.display.browsing import Browsable
from choicerank_spark.display.queries import PartQueries, ResultQueries
from choicerank_spark.errors import InputError
from choicerank_spark.options.data import EDGES_BY
from choicerank_spark.outputs import summary_file
from choicerank_spark.outputs.part_queries import TablePartQueries
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.storage.typed_tables import of_frame
from choicerank_spark.storage.workspace import Workspace
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from choicerank_spark.options.data import Path

T = TypeVar("T")


@dataclass(frozen=True)
class Result(Browsable):
    """The `vertices` and `edges` of a result as Spark DataFrames, and its `summary`.

    Without an `output` the DataFrames read the inputs and a scratch folder, which stays until
    `release` is called, a `with` block ends, or Python exits.
    """

    vertices: DataFrame
    edges: DataFrame
    summary: Summary = field(repr=False)
    _workspace: Workspace | None = field(default=None, repr=False)
    edges_by: DataFrame | None = field(default=None, repr=False)  # after a fit with `by`
    # Not a keyword, so that a copy with other DataFrames does not take it along.
    _output: Output | None = field(default=None, init=False, repr=False, compare=False)

    def release(self) -> None:
        """Delete the scratch data behind the DataFrames."""
        if self._workspace is not None:
            self._workspace.close()

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def _stored_in(self, output: Output | None) -> Result:
        object.__setattr__(self, "_output", output)
        return self

    def _queries(self) -> ResultQueries:
        from choicerank_spark.outputs.spark_queries import SparkQueries

        return self._output.queries() if self._output else SparkQueries(self.vertices, self.edges)

    def _part_queries(self) -> PartQueries | None:
        if self._output:
            return self._output.part_queries(self.summary)
        frame = self.edges_by
        return (
            None if frame is None else TablePartQueries.of(self.summary, partial(of_frame, frame))
        )


@dataclass(frozen=True)
class WrittenResult(Browsable):
    """A result that is only in its output, as a command returns it when there is no Spark."""

    summary: Summary
    output: Output

    def _queries(self) -> ResultQueries:
        return self.output.queries()

    def _part_queries(self) -> PartQueries | None:
        return self.output.part_queries(self.summary)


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
    if stored.summary() != summary:  # or the tables could be in part another run's
        raise InputError(f"{stored} was replaced while it was being opened. Try again.")
    return Result(
        tables["vertices"], tables["edges"], summary, None, tables.get(EDGES_BY)
    )._stored_in(stored)
