"""What `fit`, `prepare` and `invert_steady_state` return, and the same read back from an output."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from pyspark.sql import DataFrame, SparkSession

from choicerank_spark.core.notes import Facts
from choicerank_spark.errors import InputError
from choicerank_spark.outputs.publishing import Output, has_tables
from choicerank_spark.outputs.sites import SUMMARY
from choicerank_spark.storage.workspace import Workspace

if TYPE_CHECKING:
    from choicerank_spark.options.data import Path

T = TypeVar("T")


@dataclass(frozen=True)
class Result:
    """Two DataFrames and a summary, as described in docs/outputs.md.

    Without an `output` the DataFrames read the inputs and a scratch folder, which stays until
    `release` is called, a `with` block ends, or Python exits.
    """

    vertices: DataFrame
    edges: DataFrame
    summary: Facts = field(repr=False)
    _workspace: Workspace | None = field(default=None, repr=False)

    def release(self) -> None:
        """Delete the scratch data behind the DataFrames."""
        if self._workspace is not None:
            self._workspace.close()

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


def edges_of(source: Result | T) -> DataFrame | T:
    """Let a result stand for its edges."""
    return source.edges if isinstance(source, Result) else source


def stored_result(spark: SparkSession, output: Path) -> Result:
    """Open a complete output."""
    stored = Output(spark, output)
    summary = stored.summary()
    if summary is None or not has_tables(summary) or not stored.site.part("edges").exists():
        raise InputError(
            f"{stored} is not a complete output of fit or prepare: it lacks their tables or their "
            f"{SUMMARY}. Check the path, and that the run finished."
        )
    return Result(stored.site.read("vertices"), stored.site.read("edges"), summary)
