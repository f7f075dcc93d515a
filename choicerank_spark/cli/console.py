"""What the commands print: progress on standard error, results on standard output."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import os
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from choicerank_spark.core.notes import log
from choicerank_spark.display import wording
from choicerank_spark.display.formatting import as_text, table
from choicerank_spark.errors import amount, counted, first_line
from choicerank_spark.spark.stages import Stages
from choicerank_spark.summary import Summary

BAR = 20
TICK_SECONDS = 0.25
# These log the whole stack of a failed query or an interrupted call, and then raise it.
_STACK_LOGGERS = (
    "SQLQueryContextLogger",
    "DataFrameQueryContextLogger",
    "py4j.clientserver",
    "py4j.java_gateway",
)


class _Progress(logging.Handler):
    """Prints a line for each stage and round, or on a terminal redraws one line with a bar."""

    def __init__(self, tol: float) -> None:
        super().__init__()
        self._live, self._tol = sys.stderr.isatty(), tol
        self._drawn_at: float | None = None
        self._stages: Stages | None = None  # while the line is theirs, and not a round's
        self._ended = threading.Event()
        if self._live:
            threading.Thread(target=self._tick, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        entry, stages = getattr(record, "round", None), getattr(record, "stages", None)
        if not ((entry or stages) and self._live):
            self._clear()
            print(text, file=sys.stderr, flush=True)
            return
        self._stages = stages
        if not entry:
            self._draw(None, text)
        elif self._drawn_at is None or time.monotonic() - self._drawn_at > 0.05:
            digits = math.log(max(entry["l1_change"], self._tol)) / math.log(min(self._tol, 0.5))
            self._draw(digits, text)

    def close(self) -> None:
        self._ended.set()
        self.acquire()
        self._clear()
        self.release()
        super().close()

    def _tick(self) -> None:
        while not self._ended.wait(TICK_SECONDS):
            if (stages := self._stages) is None or (name := stages.name) is None:
                continue
            with contextlib.suppress(Exception):  # the JVM may be gone
                seconds, share = stages.progress()
                self.acquire()
                try:
                    if stages is self._stages and not self._ended.is_set():
                        self._draw(share, f"{name.capitalize()}  {seconds:.0f} s")
                finally:
                    self.release()

    def _draw(self, share: float | None, text: str) -> None:
        bar = ("#" * round(BAR * min(max(share or 0.0, 0.0), 1.0))).ljust(BAR, ".")
        line = f"[{bar}] {text}"[: shutil.get_terminal_size().columns - 1]
        print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
        self._drawn_at = time.monotonic()

    def _clear(self) -> None:
        if self._drawn_at is not None:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn_at = None


@contextlib.contextmanager
def progress(quiet: bool, tol: float) -> Iterator[None]:
    """Show the package's log for the length of a command."""
    handler, before = _Progress(tol), (log.level, log.propagate)
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    noisy = [logging.getLogger(name) for name in _STACK_LOGGERS]
    states = [logger.disabled for logger in noisy]
    for logger in noisy:
        logger.disabled = True
    logging.root.addFilter(_is_not_py4j)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyspark")
            yield
    finally:
        logging.root.removeFilter(_is_not_py4j)
        handler.close()
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
        for logger, state in zip(noisy, states, strict=True):
            logger.disabled = state


def _is_not_py4j(record: logging.LogRecord) -> bool:
    return "py4j" not in record.pathname  # it uses the root logger too


def show(text: str, is_json: bool = False) -> None:
    """Print text, escaping any characters that the stream lacks. A scheduler's is often ASCII."""
    encoding = sys.stdout.encoding or "utf-8"
    spelled = text.encode(encoding, "backslashreplace").decode(encoding)
    if is_json and spelled != text:
        spelled = json.dumps(json.loads(text), indent=1)
    try:
        print(spelled, flush=True)
    except BrokenPipeError:  # `head` has read enough; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def describe(result: Any) -> str:
    """Return the text for people that describes what a command's function returned."""
    summary = getattr(result, "summary", result)
    writers = {"prepare": _prepared, "evaluate": _evaluated, "check": _checked}
    if writer := writers.get(summary["command"]):
        return "\n".join(writer(summary))
    learnt = wording.learnt_chapters(summary)
    rest = f"\n\n{as_text(learnt)}" if learnt else ""
    try:
        return f"{result.look_up()}{rest}"
    except Exception as error:  # the output is whole, so a scheduler must not see a failure
        log.warning("Could not list the busiest edges: %s", first_line(error))
        return as_text(wording.trust_chapters(summary)) + rest


def _prepared(summary: Summary) -> Iterator[str]:
    sizes = summary["sizes"]
    yield (
        f"Used {sizes['rows_used']:,} of {counted(sizes['rows'], 'row')}: "
        f"{wording.graph_size(sizes)}, {amount(sizes['transitions'])} transitions."
    )
    if sizes.get("views"):
        share = sizes["entries"] / sizes["views"]
        yield f"The nodes have {amount(sizes['views'])} views, of which {share:.1%} are entries."


def _evaluated(summary: Summary) -> Iterator[str]:
    sources = counted(summary["scored"]["sources"], "source")
    yield f"Errors at {sources}, weighted by departures; lower is better.\n"
    rows = (
        [
            method,
            *(f"{errors[e][k]:.4f}" for e in errors for k in ("mean", "median")),
            f"{summary['common_part'][method]:.1%}",
        ]
        for method, errors in summary["metrics"].items()
    )
    yield table(
        ["method", "KL mean", "median", "rank displacement mean", "median", "common part"], rows
    )
    yield f"\n{wording.COMMON_PART}"
    for sentence, header, found, _ in (*wording.load_errors(summary), *wording.coverage(summary)):
        yield f"\n{sentence}\n\n{table(header, found)}"
    yield from (f"\n{x.sentence}" for x in wording.left_out_of_scores(summary))
    ratio = summary["expected_over_true"].get("choicerank", 1)
    if abs(ratio - 1) >= 0.005:
        yield f"\nChoiceRank's expected counts total {ratio:.2f} times the true ones."


def _checked(summary: Summary) -> Iterator[str]:
    yield f"The input can be fitted: {wording.graph_size(summary['sizes'])}."
    if parts := summary.get("parts"):
        yield (
            f"The traffic has {counted(parts['count'], 'part')}, with "
            f"{counted(parts['edges'], 'edge')} in all. What follows is about their sum."
        )
    yield from dict.fromkeys(
        summary[k]["message"] for k in ("groups", "flow", "maximum_likelihood")
    )
    if summary["flow"]["exists"] is False:
        yield "fit copes: the prior absorbs small gaps, and past them it softens the arrivals."
