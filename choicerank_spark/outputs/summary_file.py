"""`summary.json`: the record of a run, and the mark of a complete output."""

from __future__ import annotations

import json
import math
import os
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from choicerank_spark.core.notes import Facts
from choicerank_spark.errors import InputError
from choicerank_spark.version import __version__

TOOL = "choicerank-spark"
FORMAT_VERSION = 1


def with_header(command: str, facts: Facts) -> Facts:
    """Put the format's marks before the facts, all as plain JSON values."""
    marks = {"format_version": FORMAT_VERSION, "tool": TOOL, "version": __version__}
    result: Facts = to_json_values({**marks, "command": command, **facts})
    return result


def to_json_values(value: object) -> Any:
    """Convert to what strict JSON holds. Numbers that are not finite become null."""
    if isinstance(value, dict):
        return {key: to_json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_values(item) for item in value]
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral | Decimal):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def has_tables(summary: Facts) -> bool:
    """Tell whether a summary's output has vertices and edges."""
    return bool(summary["command"] != "evaluate")


def require_tables(summary: Facts | None, where: object) -> Facts:
    """Refuse an output that has no summary, or by its summary no tables."""
    if summary is None:
        raise incomplete(where)
    if not has_tables(summary):
        raise InputError(
            f"{where} is not a complete output of fit or prepare: it holds the scores of evaluate, "
            "which has no edges. Give the output of fit."
        )
    return summary


def incomplete(where: object) -> InputError:
    """Say that an output cannot be opened."""
    return InputError(
        f"{where} is not a complete output of fit or prepare: its tables or its summary.json "
        "are missing or damaged. Check the path, and that the run finished."
    )


def dumps(summary: Facts) -> str:
    """Write a summary."""
    return json.dumps(summary, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def loads(text: str, where: object) -> Facts | None:
    """Read a summary; None if this package did not write it."""
    try:
        summary = json.loads(text)
    except ValueError:
        return None
    if not isinstance(summary, dict) or summary.get("tool") != TOOL:
        return None
    if not isinstance(summary.get("format_version"), int):  # edited since
        return None
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{where} has format {summary['format_version']}, from {TOOL} {summary['version']}. "
            f"Upgrade from {__version__} to use it."
        )
    return summary
