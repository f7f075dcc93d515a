"""Keep the JVM's log out of a run's own progress messages."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

from choicerank_spark.spark.session_kinds import is_classic, jvm

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@contextlib.contextmanager
def output_to(log: IO[bytes]) -> Iterator[None]:
    """Send standard output and error to a file, also for a JVM that starts in the block."""
    sys.stdout.flush()
    sys.stderr.flush()
    noisy = () if os.environ.get("CHOICERANK_DEBUG") else (1, 2)
    saved = {number: os.dup(number) for number in noisy}
    try:
        for number in saved:
            os.dup2(log.fileno(), number)
        yield
    finally:
        for number, copy in saved.items():
            os.dup2(copy, number)
            os.close(copy)


def quiet_default_logging() -> None:
    """Have the JVM log errors only, unless the user of spark-submit has chosen a level."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    java: Any = SparkContext._jvm
    log4j = java.org.apache.logging.log4j
    with contextlib.suppress(Exception):  # a vendor's build may log by other means
        # Spark sets its logging up at first use, which would undo a level set before.
        getattr(getattr(java.org.apache.spark.util, "Utils$"), "MODULE$").initializeLogIfNecessary(
            False
        )
        source = log4j.LogManager.getContext(False).getConfiguration().getConfigurationSource()
        if "log4j2-defaults" in str(source.getLocation()) and not SparkConf().get(
            "spark.log.level"
        ):
            log4j.core.config.Configurator.setRootLevel(log4j.Level.ERROR)


@contextlib.contextmanager
def muted(spark: SparkSession, *loggers: str) -> Iterator[None]:
    """Set these JVM loggers to errors only for a block. They would warn in every round."""
    levels = {}
    if is_classic(spark):
        log4j = jvm(spark).org.apache.logging.log4j
        with contextlib.suppress(Exception):  # a vendor's build may log by other means
            for name in loggers:
                level = log4j.LogManager.getLogger(name).getLevel()
                log4j.core.config.Configurator.setLevel(name, log4j.Level.ERROR)
                levels[name] = level
    try:
        yield
    finally:
        for name, level in levels.items():
            log4j.core.config.Configurator.setLevel(name, level)
