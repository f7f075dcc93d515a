"""Trips that are in several files, as in a yearly archive that holds a month twice."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.inputs.raw.formats import first_reason
from choicerank_spark.inputs.schema import ORIGIN


def are_possible(trips: DataFrame) -> bool:
    """Rule copies out cheaply, as reading the times and sorting by them is most of a run."""
    if not {"trip", "started"} & set(trips.columns):
        return False
    if len(trips.select(ORIGIN).distinct().take(2)) < 2:
        return False
    if "trip" not in trips.columns:
        return True
    by_id = trips.where("dropped IS NULL").groupBy(F.xxhash64("trip"))
    doubtful = _differs(ORIGIN) | F.bool_or(F.col("trip").isNull())
    return not by_id.agg(doubtful.alias("doubtful")).where("doubtful").isEmpty()


def marked(trips: DataFrame, notes: Notes) -> DataFrame:
    """Drop as a `copy` each trip that an earlier file has. `start` and `end` are in seconds.

    The second of two like rows in a file is matched with the second in another, so that two people
    who ride together stay two.
    """
    has_id = "trip" in trips.columns and not _ids_are_reused(trips, notes)
    by_id = F.concat(F.lit("id "), F.col("trip")) if has_id else F.lit(None).cast("string")
    times = F.concat_ws(" ", F.round("start"), F.round("end"), F.to_json(F.array("src", "dst")))
    trips = trips.withColumn("times", F.when(F.col("is_timed"), times))
    key = F.coalesce(by_id, F.col("times"))
    if has_id and not trips.where("trip IS NULL AND times IS NOT NULL").isEmpty():
        # A file without ids may repeat one that has them.
        lacks_id = F.bool_or(by_id.isNull()).over(_among(F.col("times")))
        key = F.when(F.col("times").isNotNull() & lacks_id, F.col("times")).otherwise(key)
    trips = trips.withColumn("key", F.when(F.col("dropped").isNull(), key))
    trips = trips.withColumn("spread", _spread(F.col("key")))
    in_file = F.row_number().over(Window.partitionBy("key", "spread").orderBy(ORIGIN))
    first_in_file = F.rank().over(Window.partitionBy("key", "spread").orderBy(ORIGIN))
    trips = trips.withColumn("nth", in_file - first_in_file)
    files = Window.partitionBy("key", "spread").orderBy("nth", ORIGIN)
    is_copy = F.col("key").isNotNull() & (F.lag("nth").over(files) == F.col("nth"))
    return first_reason(trips, ("copy", is_copy)).drop("times", "key", "spread", "nth")


def _differs(column: str) -> Column:
    """Tell whether a group has several values. Spark would sort to find the least of strings."""
    return F.min(F.xxhash64(column)) != F.max(F.xxhash64(column))


def _spread(key: Column) -> Column:
    """Keep the rows that have no key from all going to one task."""
    return F.when(key.isNull(), F.hash("src", "dst")).otherwise(0)


def _among(key: Column) -> WindowSpec:
    return Window.partitionBy(key, _spread(key))


def _ids_are_reused(trips: DataFrame, notes: Notes) -> bool:
    """Tell whether each file numbers its own trips, so that one id is different trips."""
    by_id = trips.where("trip IS NOT NULL AND dropped IS NULL").groupBy("trip")
    differs = _differs("src") | F.expr("coalesce(max(start) - min(start) > 86400, false)")
    shared = by_id.agg(_differs(ORIGIN).alias("shared"), differs.alias("differs")).where("shared")
    differing, size = shared.agg(F.count_if("differs"), F.count("*")).collect()[0]
    if 2 * differing > size:
        notes.warn(
            "The files use the same trip ids for different trips, so repeated trips were looked "
            "for by their stations and times alone."
        )
    return bool(2 * differing > size)
