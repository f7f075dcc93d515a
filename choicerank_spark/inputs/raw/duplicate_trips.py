"""Find trips that are in several files, as in a yearly archive that holds a month twice."""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.inputs.raw.formats import is_kept, with_drop_reason
from choicerank_spark.inputs.raw.times import SECONDS_PER_DAY
from choicerank_spark.inputs.sources.schema import ORIGIN
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import Aggregate, count_if, greatest, least
from choicerank_spark.relations.expression import Expression, coalesce, col, concat, lit, when
from choicerank_spark.relations.hashing import xxhash64
from choicerank_spark.relations.relation import Relation, union


def are_possible(trips: Relation) -> bool:
    """Tell cheaply whether any trip may be in two files, since finding them all is slow."""
    if not {"trip", "started"} & set(trips.columns):
        return False
    if len(trips.distinct(ORIGIN).take(2)) < 2:
        return False
    if "trip" not in trips.columns:
        return True
    hashed = trips.where(is_kept()).with_columns(hash=xxhash64(col("trip")))
    by_id = hashed.group_by("hash", **_extremes(ORIGIN), blank=count_if(col("trip").is_null()))
    return not by_id.where(_differs(ORIGIN) | (col("blank") > 0)).is_empty()


def mark_duplicates(trips: Relation, notes: Notes) -> Relation:
    """Set `dropped` to `copy` for each trip that an earlier file has too.

    The second of two like rows in a file is matched with the second in another, so that two people
    who ride together stay two.
    """
    columns, has_id = trips.columns, "trip" in trips.columns and not _ids_are_reused(trips, notes)
    by_id = concat("id ", col("trip")) if has_id else lit(None).cast("string")
    start, end = (
        coalesce(col(x).round().cast("bigint").cast("string"), "") for x in ("start", "end")
    )
    # The length tells where the source ends, whatever it holds.
    ends = concat(col("src").octet_length().cast("string"), " ", col("src"), col("dst"))
    trips = trips.with_columns(times=when(col("is_timed"), concat(start, " ", end, " ", ends)))
    key = coalesce(by_id, col("times"))
    without_id = trips.where(by_id.is_null() & col("times").is_not_null())
    if has_id and not without_id.is_empty():  # a file without ids may repeat one that has them
        trips = trips.join(
            without_id.distinct("times").with_columns(lacks_id=lit(True)), ["times"], "left"
        )
        key = when(col("lacks_id"), col("times"), key)
    trips = trips.with_columns(key=when(is_kept(), key))
    keyed = trips.where(col("key").is_not_null()).repartition("key")
    keyed = keyed.with_row_number("nth", ["key", ORIGIN], ORIGIN)
    keyed = keyed.with_row_number("file_rank", ["key", "nth"], ORIGIN)
    keyed = with_drop_reason(keyed, ("copy", col("file_rank") > 1))
    return union([x.select(*columns) for x in (keyed, trips.where(col("key").is_null()))])


def _extremes(column: str) -> dict[str, Aggregate]:
    """Return what `_differs` needs. Spark would sort to find the least of strings."""
    hashed = xxhash64(col(column))
    return {f"least_{column}": least(hashed), f"most_{column}": greatest(hashed)}


def _differs(column: str) -> Expression:
    return col(f"least_{column}") != col(f"most_{column}")


def _ids_are_reused(trips: Relation, notes: Notes) -> bool:
    """Tell whether each file numbers its own trips, so that one id is different trips."""
    by_id = trips.where(col("trip").is_not_null() & is_kept()).group_by(
        "trip",
        **_extremes(ORIGIN),
        **_extremes("src"),
        first=least("start"),
        last=greatest("start"),
    )
    differs = _differs("src") | (col("last") - col("first") > SECONDS_PER_DAY)
    shared = by_id.where(_differs(ORIGIN))
    differing, size = shared.aggregate(
        differing=count_if(differs), size=aggregates.count()
    ).values()
    if 2 * differing > size:
        notes.warn(
            "The files use the same trip ids for different trips, so repeated trips were looked "
            "for by their stations and times alone."
        )
    return bool(2 * differing > size)
