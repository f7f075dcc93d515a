"""Trips of Citi Bike and its sister systems, in their old and new schemas."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.raw import times
from choicerank_spark.inputs.raw.formats import first_reason, lacks_an_end
from choicerank_spark.inputs.schema import Field, Schema
from choicerank_spark.inputs.sources import Reader
from choicerank_spark.options.data import Source
from choicerank_spark.options.groups import EdgeColumns, Filters

_STATIONS = {
    "src": ("start_station_id", "from_station_id", "start station number"),
    "dst": ("end_station_id", "to_station_id", "end station number"),
}
_OTHERS = {
    "duration": ("tripduration", "duration_sec"),
    "started": ("started_at", "starttime", "start date"),
    "ended": ("ended_at", "stoptime", "end_time", "end date"),
    "src_latitude": ("start_lat", "start station latitude"),
    "src_longitude": ("start_lng", "start station longitude"),
    "dst_latitude": ("end_lat", "end station latitude"),
    "dst_longitude": ("end_lng", "end station longitude"),
}
_COORDINATES = [role for role in _OTHERS if role.endswith("itude")]


def read(reader: Reader, source: Source, ends: EdgeColumns, filters: Filters) -> DataFrame:
    """Return a row a trip, with `day` and the stations' coordinates where they are known."""
    stations = (Field(k, getattr(ends, f"{k}_column"), aliases=x) for k, x in _STATIONS.items())
    timed = filters.max_duration is not None or filters.min_per_day is not None
    others = (
        Field(role, numeric=role == "duration", required=False, aliases=names, flagged=False)
        for role, names in _OTHERS.items()
        if timed or role in _COORDINATES
    )
    rows = reader.table(source, Schema("trips", (*stations, *others)), lenient=True)
    # The publishers write NULL and \N for a bike that was left away from any station.
    texts = {end: F.col(end).cast("string") for end in _STATIONS}
    ids = {end: F.when(~text.isin("NULL", "\\N"), text) for end, text in texts.items()}
    rows = rows.withColumns({**ids, "count": F.lit(1.0)})
    rows = first_reason(rows, ("no_station", lacks_an_end()))
    if timed:
        rows = _with_times(rows, filters)
    known = [role for role in _COORDINATES if role in rows.columns]
    degrees = {k: F.expr(f"try_cast(translate(string({k}), ',', '.') AS double)") for k in known}
    return rows.withColumns(degrees) if known else rows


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


def _with_times(rows: DataFrame, filters: Filters) -> DataFrame:
    has = set(rows.columns)
    seconds = F.col("duration") if "duration" in has else F.lit(None).cast("double")
    if "started" in has:
        day_first = times.is_day_first(rows, "started")
        started = times.seconds("started", day_first)
        rows = rows.withColumn("day", F.floor(started / 86400))
        if "ended" in has:
            seconds = F.coalesce(seconds, times.seconds("ended", day_first) - started)
    if filters.min_per_day is not None and "started" not in has:
        raise InputError("--min-per-day needs the trips' start times. Use --min-count instead.")
    if filters.max_duration is None:
        return rows
    if "duration" not in has and not {"started", "ended"} <= has:
        raise InputError("--max-duration needs a duration, or start and end times; none was found.")
    rows = rows.withColumn("seconds", seconds)
    unreadable = F.expr("seconds IS NULL OR isnan(seconds) OR seconds < 0")
    return first_reason(
        rows, ("bad_duration", unreadable), ("too_long", F.col("seconds") > filters.max_duration)
    )
