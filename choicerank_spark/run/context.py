"""A run of a command: what it has while it runs, and the `Job` that sets that up and clears it."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

from choicerank_spark.core.notes import Notes, log
from choicerank_spark.engines.choose import EngineChoice, choose_engine
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.edges import edge_table
from choicerank_spark.inputs.graph import sample
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.inputs.graph.reading import read_graph
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.options.calls import Call, GraphOptions
from choicerank_spark.options.data import REPORT, HasTables, Path, Source
from choicerank_spark.options.run_options import EngineOptions, OutputOptions, ScratchOptions
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.outputs import saved_state, summary_file
from choicerank_spark.outputs.publishing import DeferredText, Output, OutputPart
from choicerank_spark.outputs.result import LocalResult, Result
from choicerank_spark.relations.on_spark import frame_of
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark import jvm_crash
from choicerank_spark.spark.platforms import require_supported
from choicerank_spark.spark.session import get_session
from choicerank_spark.spark.stages import cancelling
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.typed_tables import is_frame, is_path
from choicerank_spark.storage.workspace import Workspace
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")
Sessions: TypeAlias = "Callable[[str], contextlib.AbstractContextManager[SparkSession]]"
"""Provides Spark for the length of a block, given the reason for which it is needed."""


@dataclass
class Run:
    """One run of a command."""

    output: Output | None
    reader: Reader
    cleanup: contextlib.ExitStack  # unwound when the run ends
    began: float

    @property
    def backend(self) -> Backend:
        """Return the backend that computes this run's tables."""
        return self.reader.backend

    @property
    def workspace(self) -> Workspace:
        """Return this run's scratch space."""
        return self.backend.workspace

    @property
    def session(self) -> SparkSession | None:
        """Return the session that reads and writes, or None if DuckDB does."""
        return self.backend.session

    @property
    def notes(self) -> Notes:
        """Return this run's warnings and adjustments."""
        return self.reader.notes

    def part_of(self, source: Source | HasTables, name: str) -> Source | None:
        """Return the `vertices` or the `edges` of a result or an output, or None for a table."""
        if isinstance(source, Result):
            return cast("DataFrame", getattr(source, name))
        stored = Output(self.session, source) if is_path(source) else None
        return stored.table_address(name) if stored and stored.summary() else None

    def transitions(self, source: Source | HasTables) -> Source:
        """Return the edges if the source is what `prepare` returned or wrote, else the source."""
        edges = self.part_of(source, "edges")
        return cast("Source", source) if edges is None else edges

    def read_graph(self, sources: dict[str, Source], options: GraphOptions) -> Graph:
        """Read and check a graph, and put the sample on its edges if one is given.

        A result or an output stands for its own table of vertices or of edges.
        """
        tables = {k: self.part_of(x, k if k == "edges" else "vertices") for k, x in sources.items()}
        edges, made = sources.get("edges"), None
        if isinstance(edges, Result):
            made = edges.summary
        elif is_path(edges) and tables["edges"] is not None:
            made = Output(self.session, edges).summary()
        if made and made.get("format") == "matrix":
            has_lost_zeros = made["sizes"].get("zero_cells") != 0  # a stored output may not say
            options = edge_table.for_prepared_matrix(options, has_lost_zeros)
        sources = sources | {name: x for name, x in tables.items() if x is not None}
        graph = read_graph(self.reader, sources, options)
        return graph if options.learning.sample is None else self.with_sample(graph, options)

    def with_sample(
        self, graph: Graph, options: GraphOptions, count_column: str | None = None
    ) -> Graph:
        """Read the sample of transitions that the options name, and put it on the edges."""
        assert options.learning.sample is not None
        source = self.transitions(options.learning.sample)
        rows = sample.read(self.reader, source, options, count_column)
        return sample.with_sample(graph, rows, options.settings.seed, self.reader)

    def choose_engine(
        self, options: EngineOptions, graph: Graph, interval: float | None = None
    ) -> EngineChoice:
        """Return the engine for a graph in this run's session."""
        return choose_engine(options.engine, graph, self.workspace, bool(interval))

    def summary(self, command: str, own_keys: Summary) -> Summary:
        """Return the run's summary: the keys that every command has, and then the command's own."""
        common: Summary = {
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "inputs": self.notes.inputs,
            "spark_version": spark.version if (spark := self.workspace.session) else None,
            "seconds": round(time.perf_counter() - self.began, 3),
            "stage_seconds": self.workspace.stages.seconds(),
        }
        return summary_file.with_header(command, common | own_keys)

    def publish(
        self,
        parts: Mapping[str, OutputPart],
        summary: Summary,
        when_whole: Callable[[], None] = lambda: None,
    ) -> None:
        """Write the parts and the summary, if there is an output.

        `when_whole` is called once the new result is safely stored.
        """
        if self.output is None:
            when_whole()
            return
        try:
            self.output.publish(parts, summary, self.backend, when_whole)
        except Exception:
            if summary.get("converged") and not self.output.claim.is_lost():
                log.warning("The fit is kept: the same command goes straight to writing.")
            raise
        saved_state.discard_kept_fits(self.output.sink)

    def result(
        self,
        tables: Mapping[str, Relation],
        summary: Summary,
        report: DeferredText | None = None,
        when_whole: Callable[[], None] = lambda: None,
    ) -> Result | LocalResult:
        """Publish the tables and perhaps a report, and return them as a result."""
        self.publish({**tables, **({REPORT: report} if report else {})}, summary, when_whole)
        if self.output is None:
            frames = {name: frame_of(rows) for name, rows in tables.items()}
        elif self.session is None:
            return LocalResult(summary, self.output)
        else:
            frames = {name: self.output.sink.read(name) for name in tables}
        return Result(summary=summary, _workspace=self.workspace, **frames)

    def require_folder(self, why: str) -> None:
        """Refuse to go on unless the output is a folder."""
        if self.output is None or self.output.work is None:
            raise InputError(f"{why} is written into the output, so --output must be a folder.")


@dataclass(frozen=True)
class Job(Generic[T]):
    """The work of a command whose arguments are checked, ready to run with or without Spark."""

    call: Call
    work: Callable[[Run], T]
    inputs: Sequence[object] = ()  # which the output may not overlap
    output: Path | None = None
    extra_tables: Sequence[str] = ()  # those that the run is known to write

    def run_in_session(self, spark: SparkSession | None) -> T:
        """Run with this session, that of the DataFrames, the active one, or a new local one."""
        engine = self.call.part(EngineOptions).engine
        frames = [source for source in self.inputs if is_frame(source)]
        return self.run(spark or (frames[0].sparkSession if frames else get_session(engine)))

    def run(self, spark: SparkSession | None, sessions: Sessions | None = None) -> T:
        """Run, and clear the scratch space afterwards unless a result still reads from it.

        With no session DuckDB reads and writes. If the graph then proves too large for `local`, its
        engine gets a session from `sessions`.
        """
        if spark is not None:
            require_supported(spark.version)
        with jvm_crash.explaining_crash(), self._claimed_output(spark) as output:
            cleanup, work = contextlib.ExitStack(), output.work if output else None
            start = (lambda reason: cleanup.enter_context(sessions(reason))) if sessions else None
            workspace = Workspace(spark, self.call.part(ScratchOptions).scratch, work, start)
            clear = workspace.close
            try:
                with cancelling(spark), cleanup:
                    result = self.work(self._started(output, workspace, cleanup))
                if isinstance(result, Result) and output is None:
                    clear = workspace.finish
                return result
            finally:
                workspace.stages.end()
                clear()

    @contextlib.contextmanager
    def _claimed_output(self, spark: SparkSession | None) -> Iterator[Output | None]:
        if self.output is None:
            yield None
            return
        output = Output(spark, self.output, self.extra_tables)
        output.refuse_inside(self.call.part(ScratchOptions).scratch, "--scratch")
        inputs = [source for source in self.inputs if source is not None]
        with output.claimed(inputs, self.call.part(OutputOptions).overwrite):
            yield output

    def _started(
        self, output: Output | None, workspace: Workspace, cleanup: contextlib.ExitStack
    ) -> Run:
        if workspace.is_chosen:  # a default folder is tried only when it is needed
            workspace.probe()
        backend = cleanup.enter_context(contextlib.closing(Backend.of(workspace)))
        reader = Reader(backend, self.call.part(TextOptions), Notes())
        workspace.stages.begin("reading")
        return Run(output, reader, cleanup, time.perf_counter())
