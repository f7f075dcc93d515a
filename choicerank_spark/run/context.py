"""What every command shares: the session, the guarded output, scratch space and the reader."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import cast

from pyspark.sql import DataFrame, SparkSession

from choicerank_spark.core.notes import Facts, Notes, log
from choicerank_spark.engines.choose import choose
from choicerank_spark.errors import InputError
from choicerank_spark.inputs import sample
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.inputs.schema import Schema
from choicerank_spark.inputs.sources import Reader, is_frame, is_path
from choicerank_spark.options.data import HasTables, Path, Source
from choicerank_spark.options.groups import EngineOptions, OutputOptions, TextOptions
from choicerank_spark.outputs import kept_fit
from choicerank_spark.outputs import summary as summaries
from choicerank_spark.outputs.publishing import FromTables, Output, Part
from choicerank_spark.outputs.result import Result, edges_of, stored_result
from choicerank_spark.spark import death
from choicerank_spark.spark.cancelling import cancelling
from choicerank_spark.spark.platforms import require_supported
from choicerank_spark.spark.session import get_session
from choicerank_spark.storage.workspace import Workspace


@dataclass
class Run:
    """One run of a command."""

    spark: SparkSession
    output: Output | None
    workspace: Workspace
    reader: Reader
    notes: Notes
    cleanup: contextlib.ExitStack  # unwound when the run ends
    began: float = field(default_factory=time.perf_counter)

    def transitions(self, source: Source | HasTables) -> Result | Source:
        """Open what `prepare` wrote. Any other table of transitions stays as it is."""
        if is_path(source) and Output(self.spark, source).summary():
            return stored_result(self.spark, source)
        return cast("Result | Source", source)

    def with_sample(
        self, graph: Graph, source: Source | HasTables, schema: Schema, seed: int
    ) -> Graph:
        """Read a sample of transitions, and put it on the edges."""
        rows = self.reader.table(edges_of(self.transitions(source)), schema)
        return sample.with_sample(graph, rows, seed, self.workspace, self.notes)

    def choose_engine(
        self, options: EngineOptions, graph: Graph, interval: float | None = None
    ) -> tuple[str, str]:
        """Return the engine for a graph in this run's session, and the reason."""
        return choose(options.engine, graph, self.spark, bool(interval), self.workspace.is_shared)

    def summary(self, command: str, facts: Facts) -> Facts:
        """Make the run's summary."""
        seconds = round(time.perf_counter() - self.began, 3)
        timing = {"seconds": seconds, "stage_seconds": self.workspace.stages.seconds()}
        return summaries.stamped(command, {"spark_version": self.spark.version, **timing, **facts})

    def publish(
        self,
        parts: Mapping[str, Part],
        summary: Facts,
        when_whole: Callable[[], None] = lambda: None,
    ) -> dict[str, DataFrame]:
        """Write the output if there is one. Return the tables, then read from it."""
        tables = {name: x for name, x in parts.items() if not isinstance(x, str | FromTables)}
        if self.output is None:
            when_whole()
            return cast("dict[str, DataFrame]", tables)
        try:
            self.output.publish(parts, summary, self.workspace, when_whole)
        except Exception:
            if summary.get("converged") and not self.output.claim.is_lost():
                log.warning("The fit is kept: the same command goes straight to writing.")
            raise
        kept_fit.clear(self.output.site, *kept_fit.STAGES)
        return {name: self.output.site.read(name) for name in tables}

    def result(
        self,
        parts: Mapping[str, Part],
        summary: Facts,
        when_whole: Callable[[], None] = lambda: None,
    ) -> Result:
        """Do the same for `vertices` and `edges`."""
        tables = self.publish(parts, summary, when_whole)
        result = Result(tables["vertices"], tables["edges"], summary, self.workspace)
        return result._stored_in(self.output)

    def require_folder(self, why: str) -> None:
        """Refuse to go on unless the output is a folder."""
        if self.output is None or self.output.work is None:
            raise InputError(f"{why} is written into the output, so --output must be a folder.")


@contextlib.contextmanager
def start_run(
    spark: SparkSession | None,
    inputs: Iterable[object],
    output: Path | None,
    options: OutputOptions,
    text: TextOptions,
    engine: str = "auto",
) -> Iterator[Run]:
    """Begin a run, and clear its scratch space afterwards unless a result still reads from it."""
    with death.explained(), contextlib.ExitStack() as cleanup:
        inputs = [source for source in inputs if source is not None]
        frames = [source for source in inputs if is_frame(source)]
        spark = spark or (frames[0].sparkSession if frames else get_session(engine))
        require_supported(spark.version)
        target = None if output is None else Output(spark, output)
        if target is not None:
            target.refuse_inside(options.scratch, "--scratch")
            cleanup.enter_context(target.claimed(inputs, options.overwrite))
        workspace = Workspace(spark, options.scratch, target.work if target else None)
        notes = Notes()
        try:
            with cancelling(spark):
                workspace.probe()
                workspace.stages.begin("reading")
                reader = Reader(workspace, text, notes, may_hold=engine in ("auto", "local"))
                yield Run(spark, target, workspace, reader, notes, cleanup)
        except BaseException:
            workspace.close()
            raise
        else:
            workspace.finish() if target is None else workspace.close()
        finally:
            workspace.stages.end()
