"""Set a run up and tear it down: its session, the claim on its output, and its scratch space."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, TypeVar

from choicerank_spark.core.notes import Notes, log
from choicerank_spark.errors import NeedsSpark
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.options.calls import Call
from choicerank_spark.options.data import Path
from choicerank_spark.options.run_options import EngineOptions, OutputOptions
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.outputs.result import Result
from choicerank_spark.run.context import Run
from choicerank_spark.spark import jvm_crash
from choicerank_spark.spark.cancelling import cancelling
from choicerank_spark.spark.platforms import require_supported
from choicerank_spark.spark.session import get_session
from choicerank_spark.storage.backends import ArrowBackend, Backend, SparkBackend
from choicerank_spark.storage.typed_tables import is_frame
from choicerank_spark.storage.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


T = TypeVar("T")


@dataclass(frozen=True)
class Job(Generic[T]):
    """The work of a command whose arguments are checked, ready to run with or without Spark."""

    work: Callable[[Run], T]
    inputs: Sequence[object]
    output: Path | None
    options: OutputOptions
    text: TextOptions
    engine: str
    may_use_arrow: bool = True
    writes_edges_by: bool = False

    @classmethod
    def of(
        cls, call: Call, work: Callable[[Run], T], inputs: Sequence[object], output: Path | None
    ) -> Job[T]:
        """Make the job of a call. The output may not overlap any of the `inputs`."""
        options, text = call.part(OutputOptions), call.part(TextOptions)
        return cls(work, inputs, output, options, text, call.part(EngineOptions).engine)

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
            target = (
                None if self.output is None else Output(spark, self.output, self.writes_edges_by)
            )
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
            if isinstance(result, Result) and not target:
                workspace.finish()
            else:
                workspace.close()
            return result

    def again_on_spark(self, needed: NeedsSpark) -> Job[T]:
        """Return the job to run on Spark after this one has raised `NeedsSpark`."""
        options = OutputOptions(overwrite=needed.may_overwrite, scratch=self.options.scratch)
        return replace(self, options=options, may_use_arrow=False)

    def _on_either_backend(self, workspace: Workspace, output: Output | None) -> T:
        """Do the work on Arrow if that may be enough, and otherwise on Spark."""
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
