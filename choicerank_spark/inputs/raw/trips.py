"""Trips of Citi Bike and its sister systems, in their old and new schemas."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.raw import copies, durations, times
from choicerank_spark.inputs.raw.formats import first_reason, lacks_an_end
from choicerank_spark.inputs.schema import ORIGIN, Field, Schema
from choicerank_spark.inputs.sources import Reader
from choicerank_spark.options.data import Source
from choicerank_spark.options.declare import flag
from choicerank_spark.options.groups import EdgeColumns, Filters, RawColumns

_STATIONS = {
    "src": ("start_station_id", "from_station_id", "start station number"),
    "dst": ("end_station_id", "to_station_id", "end station number"),
}
_OTHERS = {
    "trip": ("ride_id", "trip_id", "rental_id"),
    "duration": ("tripduration", "duration_sec"),
    "started": ("started_at", "starttime", "start date", "starttimems"),
    "ended": ("ended_at", "stoptime", "end_time", "end date", "endtimems"),
    "src_latitude": ("start_lat", "start station latitude"),
    "src_longitude": ("start_lng", "start station longitude", "start_lon"),
    "dst_latitude": ("end_lat", "end station latitude"),
    "dst_longitude": ("end_lng", "end station longitude", "end_lon"),
}
_FLAGS = {"trip": "trip_id", "duration": "duration", "started": "start_time", "ended": "end_time"}
_COORDINATES = [role for role in _OTHERS if role.endswith("itude")]
_SIGNS = (
    r"(?i)(start|from|origin)[ _-]?(station|terminal|kiosk)|(trip|ride|rental)[ _-]?id|duration"
)
# What publishers, R and pandas write for a bike that was left away from any station.
_NO_VALUE = ("NULL", "\\N", "NA", "N/A", "#N/A", "<NA>", "NAN", "NONE", "")


def read(
    reader: Reader, source: Source, ends: EdgeColumns, names: RawColumns, filters: Filters
) -> DataFrame:
    """Return a row a trip, with `day` and the stations' coordinates where they are known."""
    timed = filters.max_duration is not None or filters.min_per_day is not None
    rows = reader.table(source, _schema(ends, names, filters), lenient=True)
    texts = {k: F.col(k).cast("string") for k in (*_STATIONS, "trip") if k in rows.columns}
    ids = {k: F.when(~F.upper(text).isin(*_NO_VALUE), text) for k, text in texts.items()}
    known = [role for role in _COORDINATES if role in rows.columns]
    degrees = {k: F.expr(f"try_cast(translate(string({k}), ',', '.') AS double)") for k in known}
    origin = {} if ORIGIN in rows.columns else {ORIGIN: F.lit("the trips")}
    rows = rows.withColumns({**ids, **degrees, **origin, "count": F.lit(1.0)})
    rows = first_reason(rows, ("no_station", lacks_an_end()))
    may_repeat = not origin and copies.are_possible(rows)
    if timed or may_repeat:
        rows = reader.settled(_with_times(rows, timed))
    if may_repeat:
        rows = reader.settled(copies.marked(rows, reader.notes))
    return _filtered(rows, filters, reader.notes)


def _schema(ends: EdgeColumns, names: RawColumns, filters: Filters) -> Schema:
    fields = [
        Field(k, getattr(ends, f"{k}_column"), aliases=x, per_file=True)
        for k, x in _STATIONS.items()
    ]
    for role, aliases in _OTHERS.items():
        other = Field(role, None, role == "duration", False, aliases, flagged=False, per_file=True)
        if role in _FLAGS:
            option = f"{_FLAGS[role]}_column"
            other = replace(
                other, given=getattr(names, option), flagged=True, named_by=flag(option)
            )
        if role != "duration" or filters.max_duration is not None:
            fields.append(other)
    return Schema("trips", tuple(fields), signs=_SIGNS)


def stations(rows: DataFrame) -> DataFrame | None:
    """Return each station's median coordinates, or None if the files have none."""
    if not set(_COORDINATES) <= set(rows.columns):
        return None
    ends = rows.where("dropped IS NULL").selectExpr(
        "stack(2, src, src_latitude, src_longitude, dst, dst_latitude, dst_longitude) AS (id, y, x)"
    )
    placed = ends.where("abs(y) <= 90 AND abs(x) <= 180 AND NOT (y = 0 AND x = 0)")
    medians = (
        F.percentile_approx(k, 0.5).alias(x) for k, x in (("y", "latitude"), ("x", "longitude"))
    )
    return placed.groupBy("id").agg(*medians)


def warn_of_respelled_ids(vertices: DataFrame, notes: Notes) -> None:
    """Point out ids such as 5379.10 and 5379.1, which a spreadsheet may have made of one."""
    numeric = vertices.where(F.col("id").rlike(r"^\d+([.,]\d+)?$"))
    value = F.translate("id", ",", ".").cast("double")
    twins = numeric.groupBy(value).agg(F.sort_array(F.collect_list("id")).alias("ids"))
    found = twins.where("size(ids) > 1").orderBy("ids").take(3)
    if found:
        notes.warn(
            f"Some station ids differ only as text, e.g. {listing(row.ids for row in found)}. They "
            "are kept apart; if a spreadsheet respelled them, use the publisher's files."
        )


def _with_times(rows: DataFrame, must_be_right: bool) -> DataFrame:
    """Add `start` and `end` in seconds, and whether the start has a time of day."""
    start = end = F.lit(None).cast("double")
    is_timed = F.lit(False)
    if "started" in rows.columns:
        day_first = times.is_day_first(rows, "started", must_be_right)
        start = times.seconds("started", day_first)
        end = times.seconds("ended", day_first) if "ended" in rows.columns else end
        is_timed = F.col("started").cast("string").contains(":") | (F.col("start") % 86400 != 0)
    rows = rows.withColumns({"start": start, "end": end})
    return rows.withColumn("is_timed", F.col("start").isNotNull() & is_timed)


def _filtered(rows: DataFrame, filters: Filters, notes: Notes) -> DataFrame:
    has = set(rows.columns)
    if filters.min_per_day is not None:
        if "started" not in has:
            raise InputError(
                "--min-per-day needs the trips' start times. Name them with --start-time-column, "
                "or use --min-count instead."
            )
        rows = rows.withColumn("day", F.floor(F.col("start") / 86400))
    if filters.max_duration is None:
        return rows
    if "duration" not in has and not {"started", "ended"} <= has:
        raise InputError(
            "--max-duration needs a duration, or start and end times; none was found. Name them "
            "with --duration-column, or --start-time-column and --end-time-column."
        )
    rows = rows.withColumn("seconds", durations.seconds(rows, notes))
    unreadable = F.expr("seconds IS NULL OR seconds < 0")
    return first_reason(
        rows, ("bad_duration", unreadable), ("too_long", F.col("seconds") > filters.max_duration)
    )
