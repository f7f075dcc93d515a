"""The two entry points: `main` for shells and spark-submit, `task` for Databricks wheel tasks."""

from __future__ import annotations

import contextlib
import importlib
import os
import shlex
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import choicerank_spark
from choicerank_spark.cli import arguments, console
from choicerank_spark.cli.arguments import Arguments
from choicerank_spark.core.notes import log
from choicerank_spark.errors import (
    ChoiceRankError,
    InputError,
    NotConvergedError,
    SetupError,
    first_line,
    safe_to_print,
)
from choicerank_spark.options import calls
from choicerank_spark.options.data import REPORT, local_path_or_none
from choicerank_spark.options.settings import DEFAULT_TOL
from choicerank_spark.outputs import summary_file
from choicerank_spark.spark import platforms, resources, session
from choicerank_spark.spark.platforms import is_embedded
from choicerank_spark.spark.stages import keeping_interrupts
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from choicerank_spark.run.context import Sessions

EXIT_CODES = {InputError: 2, NotConvergedError: 3, SetupError: 4}
_INPUTS = (
    *("vertices", "edges", "departures", "arrivals", "sample", "input", "transitions", "model"),
    *("warm_start", "network", "add_edges", "remove_edges"),
)
_OUTPUTS = ("output", "scratch", "checkpoint_dir")


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command. Return on success; on failure print one message and exit."""
    try:
        with raising_on_interrupt():
            _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from any saved state.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("CHOICERANK_DEBUG"):
            raise
        print(f"error: {safe_to_print(message)}", file=sys.stderr)
        codes = (code for kind, code in EXIT_CODES.items() if isinstance(error, kind))
        raise SystemExit(next(codes, 1)) from None


def task(argv: Sequence[str] | None = None) -> None:
    """Run `--command=…`, by default fit. Return on success, and raise the error on failure."""
    words = list(sys.argv[1:] if argv is None else argv)
    named = any(word.startswith("--command=") for word in words)
    _run(words if named or (words[:1] and words[0] in arguments.COMMANDS) else ["fit", *words])


def _run(argv: Sequence[str]) -> None:
    name, given = arguments.parse(argv)
    if name == "launcher":
        print(Path(choicerank_spark.__file__).with_name("launcher.py"))
        return
    began, as_json = time.perf_counter(), given.pop("json", False)
    jars, properties = given.pop("jars", None), _properties(given.pop("spark_conf", []))
    if name == "demo":
        given.setdefault("engine", "graphframes")
    with console.progress(given.pop("quiet", False), given.get("tol", DEFAULT_TOL)):
        # A wrong option is refused before Spark starts.
        calls.check_options(arguments.COMMANDS[name].call.option_groups(), given)
        session_for = partial(_session, given.get("engine", "auto"), jars, properties)
        if name == "demo":
            summary, text = _demo(given, session_for, as_json)
        elif name == "show":
            summary, text = _show(given, session_for)
        else:
            reason = _why_spark(given, has_flags=bool(jars or properties))
            summary, text = _job(name, given, session_for, reason, as_json)
    if as_json:
        console.show(summary_file.dumps(summary).rstrip(), is_json=True)
        return
    console.show(text)
    if "output" in given and name != "show":
        output = safe_to_print(given["output"])
        console.show(f"\nWrote {output} in {time.perf_counter() - began:.1f} s.")
        if given.get("report"):
            console.show(f"Open or send the report: {output.rstrip('/')}/{REPORT}")
        if name in ("fit", "predict", "invert", "demo"):
            console.show(f"Look up a node: choicerank show {shlex.quote(output)} NODE")


def _why_spark(given: Arguments, has_flags: bool) -> str | None:
    """Return why Spark must read and write for a command, or None if DuckDB can."""
    from choicerank_spark.storage.typed_tables import why_spark_reads

    if session.is_provided() or platforms.on_databricks():
        return "it was started for this job"
    if (engine := given.get("engine", "auto")) not in ("auto", "local"):
        return f"the {engine} engine runs on it"
    if has_flags:
        return "--jars or --spark-conf is given"
    for name in ("PYSPARK_SUBMIT_ARGS", "HADOOP_CONF_DIR"):  # plain paths may then be a cluster's
        if os.environ.get(name):
            return f"{name} is set"
    inputs = [*(given[name] for name in _INPUTS if name in given), *given.get("join_vertices", ())]
    for path in (*inputs, *(given[name] for name in _OUTPUTS if name in given)):
        if not local_path_or_none(path):
            return f"{path} is not on this machine"
    return next(filter(None, map(why_spark_reads, inputs)), None)


@contextlib.contextmanager
def _session(
    engine: str, jars: str | None, properties: dict[str, str], reason: str
) -> Iterator[SparkSession]:
    """Provide Spark, and stop it afterwards if it was started here."""
    if not session.is_provided():
        log.info("Starting Spark: %s.", reason)
    platforms.require_pyspark()
    borrowed = session.running_session() is not None
    spark = session.get_session(engine, jars, properties)
    owned = not borrowed and is_embedded(spark)
    try:
        yield spark
    finally:
        if owned:
            with contextlib.suppress(Exception):  # its JVM may have died
                spark.stop()


def _job(
    name: str, given: Arguments, session_for: Sessions, reason: str | None, as_json: bool
) -> tuple[Summary, str]:
    """Run a command, starting Spark only if needed. Return its summary and its text for people."""

    def to_print(result: Any) -> tuple[Summary, str]:
        return getattr(result, "summary", result), "" if as_json else console.describe(result)

    call = arguments.COMMANDS[name].call(**given)
    job = importlib.import_module(f"choicerank_spark.commands.{name}").job(call)
    if reason is None:
        resources.limit_arrow_threads()
        return to_print(job.run(None, session_for))
    with session_for(reason) as spark:
        return to_print(job.run(spark))


def _show(given: Arguments, session_for: Sessions) -> tuple[Summary, str]:
    from choicerank_spark.commands.show import needing_spark, show

    with contextlib.ExitStack() as stack:
        spark = None
        if output := needing_spark(given["output"], given.get("against")):
            spark = stack.enter_context(session_for(f"{output} is not on this machine"))
        found = show(spark=spark, **given)
    rows = {key: x for key, x in vars(found).items() if not key.startswith("_")}
    return summary_file.to_json_values(rows), str(found)


def _demo(given: Arguments, session_for: Sessions, as_json: bool) -> tuple[Summary, str]:
    with session_for("the demo shows the Spark job") as spark:
        from choicerank_spark.cli import demo_command

        return demo_command.run(spark, given, compares=not as_json)


def _properties(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--spark-conf takes KEY=VALUE; got {pair!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def _explain(error: Exception) -> str | None:
    """Return the message for a failure, or None if the failure is a bug in this package."""
    if isinstance(error, ChoiceRankError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space."
    if not type(error).__module__.startswith(("py4j", "pyspark")):
        return None
    cause, fix = first_line(error), "Set CHOICERANK_DEBUG=1 for the whole trace."
    if "OutOfMemory" in str(error):
        fix = "Give Spark more memory, or raise --partitions."
    elif "FAILED_READ_FILE" in cause or "Parquet column cannot be converted" in str(error):
        fix = "Check that every file there is whole Parquet, with the same column types."
    return f"Spark failed: {cause} {fix}"


@contextlib.contextmanager
def raising_on_interrupt() -> Iterator[None]:
    """Raise `KeyboardInterrupt` in the block after either signal, whatever it interrupts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler, hook = signal.signal(signal.SIGTERM, signal.default_int_handler), sys.unraisablehook

    def send_again(lost: sys.UnraisableHookArgs) -> None:
        # Python drops what a finaliser raises, and py4j runs one for every Java object.
        if issubclass(lost.exc_type, KeyboardInterrupt):
            threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGTERM)).start()
        else:
            hook(lost)

    sys.unraisablehook = send_again
    try:
        with keeping_interrupts():
            yield
    finally:
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
