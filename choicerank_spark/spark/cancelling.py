"""Stop a run's Spark jobs when it is interrupted."""

from __future__ import annotations

import contextlib
import sys
import time
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING

from choicerank_spark.spark.session_kinds import is_classic

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

CANCEL_SECONDS = 5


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
