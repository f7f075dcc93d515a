"""Name a run's stages, for its log and Spark's UI, and cancel their jobs on an interrupt."""

from __future__ import annotations

import contextlib
import sys
import time
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING

from choicerank_spark.core.notes import log
from choicerank_spark.spark.platforms import is_classic

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

_DESCRIPTION = "spark.job.description"
CANCEL_SECONDS = 5


class Stages:
    """Tracks which stage a run is in, such as reading or solving, and the seconds in each."""

    def __init__(self, spark: SparkSession | None) -> None:
        self._context = spark.sparkContext if spark and is_classic(spark) else None
        self._described = self._context.getLocalProperty(_DESCRIPTION) if self._context else None
        self._spent: dict[str, float] = {}
        self._began = time.perf_counter()
        self._is_held = False
        self.name: str | None = None
        self.share: float | None = None  # of the stage that is done, where the driver does it

    def begin(self, name: str) -> None:
        """End the stage before, and begin this one."""
        if name != self.name and not self._is_held:
            self._switch(name, f"choicerank: {name}")
            log.info("%s.", name.capitalize(), extra={"stages": self})

    @contextlib.contextmanager
    def holding(self, name: str) -> Iterator[None]:
        """Begin a stage that lasts for a block, whatever stages the steps within it would begin."""
        self.begin(name)
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False

    def describe_jobs(self, detail: str) -> None:
        """Add a detail to the stage's name in Spark's UI."""
        self._describe(f"choicerank: {self.name}, {detail}")

    def end(self) -> None:
        """Give the session's jobs the description that they had."""
        with contextlib.suppress(Exception):  # the JVM may be gone
            self._switch(None, self._described)

    def seconds(self) -> dict[str, float]:
        """Return each stage's seconds so far."""
        return {name.replace(" ", "_"): round(x, 3) for name, x in self._so_far().items()}

    def progress(self) -> tuple[float, float | None]:
        """Return the stage's seconds, and the share that is done of it or of Spark's tasks."""
        elapsed = time.perf_counter() - self._began
        if self.share is not None or self._context is None:
            return elapsed, self.share
        tracker = self._context.statusTracker()
        active = [x for x in map(tracker.getStageInfo, tracker.getActiveStageIds()) if x]
        tasks = sum(x.numTasks for x in active)
        return elapsed, sum(x.numCompletedTasks for x in active) / tasks if tasks else None

    def _so_far(self) -> dict[str, float]:
        if self.name is None:
            return self._spent
        spent = self._spent.get(self.name, 0.0) + time.perf_counter() - self._began
        return {**self._spent, self.name: spent}

    def _switch(self, name: str | None, description: str | None) -> None:
        self._spent, self._began = self._so_far(), time.perf_counter()
        self.name, self.share = name, None
        self._describe(description)

    def _describe(self, description: str | None) -> None:
        if self._context is not None:
            self._context.setLocalProperty(_DESCRIPTION, description)  # type: ignore[arg-type]


@contextlib.contextmanager
def cancelling(spark: SparkSession | None) -> Iterator[None]:
    """Stop the block's Spark jobs if it is interrupted, or they would go on writing files."""
    if spark is None or not is_classic(spark):
        yield
        return
    context, tag = spark.sparkContext, f"choicerank-{uuid.uuid4().hex}"
    context.addJobTag(tag)
    try:
        with keeping_interrupts():
            yield
    except KeyboardInterrupt:
        _cancel(context, tag)
        raise
    finally:
        with contextlib.suppress(Exception):  # the JVM may be gone
            context.removeJobTag(tag)


@contextlib.contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` in place of an error that an interrupt caused in a clean-up."""
    earlier = sys.exc_info()[1]
    try:
        yield
    except Exception as error:
        cause = error.__context__
        while cause is not None and cause is not earlier:
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from error
            cause = cause.__context__
        raise


def _cancel(context: SparkContext, tag: str) -> None:
    quiet, deadline = 0, time.monotonic() + CANCEL_SECONDS
    # The JVM may still be planning a job, and cancelled tasks take a moment to end.
    while quiet < 5 and time.monotonic() < deadline:
        time.sleep(0.1)
        # After an interrupt py4j has the JVM close its sockets, which can hit the next one too.
        with contextlib.suppress(Exception):
            context.cancelJobsWithTag(tag)
            executors = context._jsc.sc().statusTracker().getExecutorInfos()
            quiet = 0 if any(executor.numRunningTasks() for executor in executors) else quiet + 1
