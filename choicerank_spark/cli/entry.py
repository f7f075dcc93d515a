"""The two ways in: `main` for shells and spark-submit, `task` for Databricks wheel tasks."""

from __future__ import annotations

import contextlib
import os
import shlex
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import choicerank_spark
from choicerank_spark.cli import arguments, console, interrupts
from choicerank_spark.core.notes import Facts
from choicerank_spark.errors import (
    ChoiceRankError,
    InputError,
    NotConvergedError,
    SetupError,
    first_line,
)
from choicerank_spark.options.calls import check_options
from choicerank_spark.outputs import summary as summaries
from choicerank_spark.spark import platforms, session
from choicerank_spark.spark.kinds import is_embedded

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

EXIT_CODES = {InputError: 2, NotConvergedError: 3, SetupError: 4}


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command. Return on success; on failure print one message and exit."""
    try:
        with interrupts.raised():
            _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from any saved state.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("CHOICERANK_DEBUG"):
            raise
        print(f"error: {message}", file=sys.stderr)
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
    with console.progress(given.pop("quiet", False), given.get("tol", 1e-8)):
        check_options(arguments.COMMANDS[name].groups, given)  # before Spark starts
        with _session(name, given, jars, properties) as spark:
            summary, text = _call(name, spark, given, as_json)
    if as_json:
        console.show(summaries.dumps(summary).rstrip(), is_json=True)
        return
    console.show(text)
    if "output" in given and name != "show":
        console.show(f"\nWrote {given['output']} in {time.perf_counter() - began:.1f} s.")
        if name in ("fit", "invert", "demo"):
            console.show(f"Look up a node: choicerank show {shlex.quote(given['output'])} NODE")


@contextlib.contextmanager
def _session(
    name: str, given: dict[str, Any], jars: str | None, properties: dict[str, str]
) -> Iterator[SparkSession | None]:
    """Provide Spark if the command needs it, and stop it afterwards if it was started here."""
    if name == "show":
        from choicerank_spark.commands.show import local_folder

        if local_folder(given["output"]):
            yield None
            return
    platforms.require_pyspark()
    borrowed = session.running_session() is not None
    spark = session.get_session(given.get("engine", "auto"), jars, properties)
    owned = not borrowed and is_embedded(spark)
    try:
        yield spark
    finally:
        if owned:
            with contextlib.suppress(Exception):  # its JVM may have died
                spark.stop()


def _call(
    name: str, spark: SparkSession | None, given: dict[str, Any], as_json: bool
) -> tuple[Facts, str]:
    """Return what to print as JSON and, unless that is asked for, what to print for people."""
    if name == "demo":
        from choicerank_spark.cli import demo

        assert spark is not None
        return demo.run(spark, given, compares=not as_json)
    function = getattr(choicerank_spark, "invert_steady_state" if name == "invert" else name)
    result = function(spark=spark, **given)
    if name == "show":
        rows = {key: x for key, x in vars(result).items() if not key.startswith("_")}
        return summaries.plain(rows), str(result)
    return getattr(result, "summary", result), "" if as_json else console.describe(result)


def _properties(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--spark-conf takes KEY=VALUE; got {pair!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def _explain(error: Exception) -> str | None:
    """Return the message for a failure that is not a bug of ours."""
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
