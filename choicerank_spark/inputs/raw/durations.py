"""A trip's length in seconds, from a duration in whatever unit its file uses, or from its times."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted
from choicerank_spark.inputs.schema import ORIGIN

UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "milliseconds": 0.001}
WITHIN = 2.0  # times may be rounded to the minute, and a duration cut down to it


def seconds(trips: DataFrame, notes: Notes) -> Column:
    """Find each file's unit from `start` and `end`. A file without them is taken to use seconds."""
    elapsed = F.col("end") - F.col("start")
    if "duration" not in trips.columns:
        return elapsed
    duration = F.when(~F.isnan("duration"), F.col("duration"))
    is_known = F.col("is_timed") & (elapsed > 0) & (duration > 0)
    ratio = F.percentile_approx(F.when(is_known, elapsed / duration), 0.5)
    files: dict[str | None, list[str]] = {}
    for file, median in trips.where(duration.isNotNull()).groupBy(ORIGIN).agg(ratio).collect():
        near = (x for x, size in UNITS.items() if 1 / WITHIN <= (median or 1) / size <= WITHIN)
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
            result = F.when(~F.col(ORIGIN).isin(names), result)
        elif unit != "seconds":
            message = f"The durations in {where} are in {unit}, as its times show."
            notes.adjusted("duration_unit", message, unit=unit)
            result = F.when(F.col(ORIGIN).isin(names), duration * UNITS[unit]).otherwise(result)
    return F.coalesce(result, elapsed)
