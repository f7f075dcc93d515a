"""Report that Spark's JVM has died and why, where Py4J would only say "Connection refused"."""

from __future__ import annotations

import contextlib
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import IO

from choicerank_spark.errors import ChoiceRankError

_logs: list[IO[bytes]] = []  # what the JVMs that this package started have printed
_LAST_BYTES = 4 << 20
_FATAL = re.compile(r"java\.lang\.(?:OutOfMemory|StackOverflow|Internal)Error.*|# +SIG[A-Z]+ .*")
_MORE_MEMORY = "Give it more (spark.driver.memory), or raise --partitions."
_DEBUG = "Set CHOICERANK_DEBUG=1 to see its log."


def keep_log(log: IO[bytes]) -> None:
    """Keep a JVM's log, so that the cause of a crash can be looked up in it."""
    if os.fstat(log.fileno()).st_size or not _logs:  # a second session shares the first's JVM
        _logs.append(log)
    else:
        log.close()


@contextlib.contextmanager
def explaining_crash() -> Iterator[None]:
    """If the block fails because the JVM is gone, raise an error that gives the cause."""
    try:
        yield
    except Exception as error:
        if not _is_lost_call(error) or (cause := _cause()) is None:
            raise
        raise ChoiceRankError(f"Spark's Java process died: {cause}") from error


def lost_a_checkpoint(error: BaseException) -> bool:
    """Tell whether a job failed because rows of a local checkpoint went with an executor."""
    return "Checkpoint block rdd_" in str(error) or "CHECKPOINT_RDD_BLOCK" in str(error)


def _is_lost_call(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ChoiceRankError):
        is_spark = type(error).__module__.startswith(("py4j", "pyspark"))
        if is_spark or isinstance(error, ConnectionError | EOFError):
            return True
        error = error.__context__
    return False


def _cause() -> str | None:
    """Return why the JVM died, or None if it is alive or this process cannot tell."""
    context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    gateway = getattr(context, "_gateway", None)
    if gateway is None:
        return None
    process = getattr(gateway, "proc", None)
    try:
        gateway.jvm.System.nanoTime()
        if not _FATAL.search(_log_tail()):
            return None
    except Exception:
        if process is None:  # spark-submit's
            return "its log, above or with the driver's, has the cause. Most often it is memory."
    try:
        status = process.wait(10) if process else None
    except subprocess.TimeoutExpired:
        status = None
    if status is None:
        return None
    if fatal := _FATAL.search(_log_tail()):
        said = fatal[0].strip()[:200]
        return f"{said}. {_MORE_MEMORY if 'OutOfMemory' in said else _DEBUG}"
    if status in (-9, 137):
        return (
            "it was killed (SIGKILL), as the system does when memory runs out. Free some, or "
            "lower spark.driver.memory so that Java and Python both fit."
        )
    how = signal.Signals(-status).name if status < 0 else f"exit code {status}"
    return f"it ended with {how}. {_DEBUG}"


def _log_tail() -> str:
    if not _logs:
        return ""
    log = _logs[-1]
    log.seek(max(0, log.seek(0, os.SEEK_END) - _LAST_BYTES))
    return log.read().decode(errors="replace")
