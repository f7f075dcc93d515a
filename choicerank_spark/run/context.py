"""What every command shares: the session, the guarded output, scratch space and the reader."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from choicerank_spark.core.notes import Facts, Notes, log
from choicerank_spark.engines.choose import choose_engine
from choicerank_spark.errors import InputError, NeedsSpark
from choicerank_spark.inputs.graph import sample
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import Schema
from choicerank_spark.options.data import HasTables, Path, Source
from choicerank_spark.options.groups import EngineOptions, OutputOptions, TextOptions
from choicerank_spark.outputs import kept_fit
from choicerank_spark.outputs import summary_file as summaries
from choicerank_spark.outputs.publishing import DeferredText, Output, OutputPart
from choicerank_spark.outputs.result import Result, WrittenResult
from choicerank_spark.outputs.sinks import REPORT
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark import jvm_crash
from choicerank_spark.spark.cancelling import cancelling
from choicerank_spark.spark.platforms import require_supported
from choicerank_spark.spark.session import get_session
from choicerank_spark.storage.backends import ArrowBackend, Backend, SparkBackend
from choicerank_spark.storage.parquet import has_default_parquet_settings
from choicerank_spark.storage.typed_tables import is_frame, is_path
from choicerank_spark.storage.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")


@dataclass
class Run:
    """One run of a command."""

    output: Output | None
    reader: Reader
    cleanup: contextlib.ExitStack  # unwound when the run ends
    began: float

    @property
    def backend(self) -> Backend:
        """Return where its tables are computed."""
        return self.reader.backend

    @property
    def is_on_arrow(self) -> bool:
        """Tell whether that is this process."""
        return isinstance(self.backend, ArrowBackend)

    @property
    def workspace(self) -> Workspace:
        """Return its scratch space."""
        return self.backend.workspace

    @property
    def session(self) -> SparkSession | None:
        """Return its Spark session. A command on this machine's files may have none."""
        return self.workspace.session

    @property
    def notes(self) -> Notes:
        """Return what it tells its user."""
        return self.reader.notes

    def part_of(self, source: Source | HasTables, name: str) -> Source | None:
        """Return the `vertices` or the `edges` of a result or an output; None for a plain table."""
        if isinstance(source, Result):
            return cast("DataFrame", getattr(source, name))
        stored = Output(self.session, source) if is_path(source) else None
        return stored.table_address(name) if stored and stored.summary() else None

    def transitions(self, source: Source | HasTables) -> Source:
        """Let what `prepare` returned or wrote stand for its edges."""
        edges = self.part_of(source, "edges")
        return cast("Source", source) if edges is None else edges

    def with_sample(
        self, graph: Graph, source: Source | HasTables, schema: Schema, seed: int
    ) -> Graph:
        """Read a sample of transitions, and put it on the edges."""
        rows = sample.read(self.reader, self.transitions(source), schema)
        return sample.with_sample(graph, rows, seed, self.reader)

    def choose_engine(
        self, options: EngineOptions, graph: Graph, interval: float | None = None
    ) -> tuple[str, str]:
        """Return the engine for a graph in this run's session, and the reason."""
        has_scratch = self.is_on_arrow or self.workspace.is_shared
        name, reason = choose_engine(
            options.engine, graph, self.session, bool(interval), has_scratch
        )
        if self.is_on_arrow and name != "local":
            raise NeedsSpark(f"the graph is for the {name} engine")
        return name, reason

    def summary(self, command: str, facts: Facts) -> Facts:
        """Make the run's summary."""
        seconds = round(time.perf_counter() - self.began, 3)
        timing = {"seconds": seconds, "stage_seconds": self.workspace.stages.seconds()}
        version = self.session.version if self.session else None
        return summaries.with_header(command, {"spark_version": version, **timing, **facts})

    def publish(
        self,
        parts: Mapping[str, OutputPart],
        summary: Facts,
        when_whole: Callable[[], None] = lambda: None,
    ) -> None:
        """Write the output if there is one."""
        if self.output is None:
            when_whole()
            return
        try:
            if not has_default_parquet_settings(
                self.session
            ):  # Spark then writes, with the session's settings
                parts = {
                    k: self.workspace.frame(x) if isinstance(x, ArrowRelation) else x
                    for k, x in parts.items()
                }
            self.output.publish(parts, summary, self.workspace, when_whole)
        except Exception:
            if summary.get("converged") and not self.output.claim.is_lost():
                log.warning("The fit is kept: the same command goes straight to writing.")
            raise
        kept_fit.clear(self.output.sink, *kept_fit.KEPT_AREAS)

    def result(
        self,
        tables: Mapping[str, Relation],
        summary: Facts,
        report: DeferredText | None = None,
        when_whole: Callable[[], None] = lambda: None,
    ) -> Result | WrittenResult:
        """Do the same for `vertices`, `edges` and perhaps a report, and return them."""
        if self.output is None:
            frames = {name: self.workspace.frame(x, keep=True) for name, x in tables.items()}
        self.publish({**tables, **({REPORT: report} if report else {})}, summary, when_whole)
        if self.output is not None:
            if self.session is None:
                return WrittenResult(summary, self.output)
            frames = {name: self.output.sink.read(name) for name in tables}
        result = Result(frames["vertices"], frames["edges"], summary, self.workspace)
        return result._stored_in(self.output)

    def require_folder(self, why: str) -> None:
        """Refuse to go on unless the output is a folder."""
        if self.output is None or self.output.work is None:
            raise InputError(f"{why} is written into the output, so --output must be a folder.")


@dataclass(frozen=True)
class Job(Generic[T]):
    """A command whose arguments have been checked."""

    work: Callable[[Run], T]
    inputs: Sequence[object]
    output: Path | None
    options: OutputOptions
    text: TextOptions
    engine: str = "auto"
    may_use_arrow: bool = True

    def run_in_session(self, spark: SparkSession | None) -> T:
        """Run with this session, that of the DataFrames, the active one, or a new local one."""
        frames = [source for source in self.inputs if is_frame(source)]
        return self.run(spark or (frames[0].sparkSession if frames else get_session(self.engine)))

    def run(self, spark: SparkSession | None) -> T:
        """Run, and clear the scratch space afterwards unless a result still reads from it.

        With no session this raises `NeedsSpark` if it needs one, before it writes a result.
        """
        with jvm_crash.explaining_crash(), contextlib.ExitStack() as cleanup:
            if spark is not None:
                require_supported(spark.version)
            target = None if self.output is None else Output(spark, self.output)
            if target is not None:
                target.refuse_inside(self.options.scratch, "--scratch")
                inputs = [source for source in self.inputs if source is not None]
                cleanup.enter_context(target.claimed(inputs, self.options.overwrite))
            workspace = Workspace(spark, self.options.scratch, target.work if target else None)
            try:
                with cancelling(spark):
                    result = self._on_either_backend(workspace, target)
            except BaseException as error:
                if isinstance(error, NeedsSpark) and target is not None:
                    error.may_overwrite = target.may_replace
                workspace.close()
                raise
            finally:
                workspace.stages.end()
            workspace.finish() if isinstance(result, Result) and not target else workspace.close()
            return result

    def again_on_spark(self, needed: NeedsSpark) -> Job[T]:
        """Return the job that takes over from one that ran with no session."""
        options = OutputOptions(overwrite=needed.may_overwrite, scratch=self.options.scratch)
        return replace(self, options=options, may_use_arrow=False)

    def _on_either_backend(self, workspace: Workspace, output: Output | None) -> T:
        workspace.probe()
        began = time.perf_counter()

        def attempt(backend: Backend) -> T:
            workspace.stages.begin("reading")
            with contextlib.ExitStack() as cleanup:
                return self.work(Run(output, Reader(backend, self.text, Notes()), cleanup, began))

        if workspace.session is None:
            return attempt(ArrowBackend.within_memory(workspace))
        if self.may_use_arrow and self.engine in ("auto", "local") and workspace.can_pass_arrow:
            try:
                return attempt(ArrowBackend.within_memory(workspace))
            except NeedsSpark as reason:
                log.info("Reading on Spark: %s.", reason)
        return attempt(SparkBackend(workspace))
