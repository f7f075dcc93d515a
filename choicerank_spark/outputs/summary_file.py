"""Write and read `summary.json`, which records a run and marks its output as complete."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, cast

from choicerank_spark.errors import InputError
from choicerank_spark.options.data import EDGES_BY, EXTRA_TABLES, LOADS
from choicerank_spark.summary import Summary
from choicerank_spark.version import __version__

TOOL = "choicerank-spark"
FORMAT_VERSION = 1


def with_header(command: str, summary: Summary) -> Summary:
    """Return a summary with the format's header before it, and with plain JSON values only."""
    header = {"format_version": FORMAT_VERSION, "tool": TOOL, "version": __version__}
    return cast(Summary, to_json_values({**header, "command": command, **summary}))


def to_json_values(value: object) -> Any:
    """Convert a value to what strict JSON can hold. Numbers that are not finite become None."""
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


def has_tables(summary: Summary) -> bool:
    """Tell whether a summary's output has vertices and edges."""
    return summary["command"] != "evaluate"


def extra_tables(summary: Summary | None) -> list[str]:
    """Return the tables that a summary's output has beside its vertices and its edges."""
    return [name for name, key in EXTRA_TABLES.items() if key in (summary or {})]


def table_rows(summary: Summary) -> dict[str, int]:
    """Return the number of rows in each table of a summary's output."""
    if not has_tables(summary):
        return {}
    rows = {"vertices": summary["sizes"]["nodes"], "edges": summary["sizes"]["edges"]}
    rows |= {EDGES_BY: summary["parts"]["edges"]} if "parts" in summary else {}
    return rows | ({LOADS: summary["loads"]["rows"]} if "loads" in summary else {})


def require_tables(summary: Summary | None, where: object) -> Summary:
    """Return the summary, and refuse an output that has none or that has no tables."""
    if summary is None:
        raise incomplete(where)
    if not has_tables(summary):
        raise InputError(
            f"{where} is not a complete output of fit or prepare: it holds the scores of evaluate, "
            "which has no edges. Give the output of fit."
        )
    return summary


def incomplete(where: object) -> InputError:
    """Return the error for an output that cannot be opened."""
    return InputError(
        f"{where} is not a complete output of fit or prepare: its tables or its summary.json "
        "are missing, cut off or damaged. Check the path, and that the run finished."
    )


def dumps(record: Mapping[str, object]) -> str:
    """Return a summary or another record as JSON text."""
    return json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def loads(text: str, where: object) -> Summary | None:
    """Parse a summary, or return None if this package did not write it."""
    try:
        record = json.loads(text)
    except ValueError:
        return None
    if not isinstance(record, dict) or record.get("tool") != TOOL:
        return None
    if not isinstance(record.get("format_version"), int):  # someone has edited it
        return None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{where} has format {record['format_version']}, from {TOOL} {record['version']}. "
            f"Upgrade from {__version__} to use it."
        )
    return cast(Summary, record)
