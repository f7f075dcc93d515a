"""Compute a trip's length in seconds, from a duration in any unit or from its two times."""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted
from choicerank_spark.inputs.sources.schema import ORIGIN
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, coalesce, col, when
from choicerank_spark.relations.relation import Relation

UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "milliseconds": 0.001}
UNIT_TOLERANCE = 2.0  # times may be rounded to the minute, and a duration cut down to it


def seconds(trips: Relation, notes: Notes) -> Expression:
    """Return each trip's seconds. A file's unit is found from `start` and `end`, if it has them."""
    elapsed = col("end") - col("start")
    if "duration" not in trips.columns:
        return elapsed
    duration = col("duration").without_nan()
    is_known = col("is_timed") & (elapsed > 0) & (duration > 0)
    ratio = aggregates.median(when(is_known, elapsed / duration))
    files: dict[str | None, list[str]] = {}
    by_file = trips.where(duration.is_not_null()).group_by(ORIGIN, ratio=ratio).sort(ORIGIN)
    for file, median in (row.values() for row in by_file.collect()):
        near = (
            x
            for x, size in UNITS.items()
            if 1 / UNIT_TOLERANCE <= (median or 1) / size <= UNIT_TOLERANCE
        )
        files.setdefault(next(near, None) if median else "unchecked", []).append(file)
    result = duration
    for unit, names in files.items():
        where = min(names) + (f" and {counted(len(names) - 1, 'other file')}" if names[1:] else "")
        if unit == "unchecked":
            notes.adjusted(
                "duration_unit",
                f"Took the durations in {where} for seconds: it has no times to check them by.",
                unit="seconds",
            )
        elif unit is None:
            notes.warn(f"The durations in {where} fit the times in no unit; the times were used.")
            result = when(~col(ORIGIN).is_in(names), result)
        elif unit != "seconds":
            message = f"The durations in {where} are in {unit}, as its times show."
            notes.adjusted("duration_unit", message, unit=unit)
            result = when(col(ORIGIN).is_in(names), duration * UNITS[unit], result)
    return coalesce(result, elapsed)
