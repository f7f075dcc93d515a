"""Times as publishers write them, and as spreadsheets save them again."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.errors import InputError

_DATE = r"^(\d{1,4})([-/.])(\d{1,2})[-/.](\d{1,4})"
_TIME = r"(?i)[ T](\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,]\d+)? ?([ap]m)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def _part(column: str, pattern: str, group: int) -> Column:
    text = F.regexp_extract(F.col(column).cast("string"), pattern, group)
    return F.when(text != "", text.cast("int"))


def is_day_first(rows: DataFrame, column: str) -> bool:
    """Tell 01/02/2021 in February from January by all the dates together."""
    a, b, c = (_part(column, _DATE, group) for group in (1, 3, 4))
    dates = rows.select(a.alias("a"), b.alias("b"), c.alias("c")).where("a < 100")
    seen = dates.selectExpr(
        "max(a) AS a", "max(b) AS b", "count(DISTINCT a) AS x", "count(DISTINCT b) AS y"
    ).collect()[0]
    if seen.a is None:
        return False
    if seen.a > 12 and seen.b > 12:
        raise InputError(
            "The trips mix day-first and month-first dates. Prepare each kind of file by itself."
        )
    # With no day past the 12th, the part that varies more is the day: trips run on most days.
    return bool(seen.a > 12 or (seen.b <= 12 and seen.x > seen.y))


def seconds(column: str, day_first: bool) -> Column:
    """Return wall-clock seconds, which depend on no time zone or parser setting of the session."""
    a, b, c = (_part(column, _DATE, group) for group in (1, 3, 4))
    month, day = (b, a) if day_first else (a, b)
    year = F.when(c < 100, c + 2000).otherwise(c)
    iso = F.when(a >= 100, F.concat_ws("-", a, b, c)).otherwise(F.concat_ws("-", year, month, day))
    iso = F.when(a.isNotNull(), iso).otherwise(_with_month_name(column))
    days = F.unix_date(F.to_date(F.try_to_timestamp(iso))).cast("long")
    hour, minute, second = (F.coalesce(_part(column, _TIME, k), F.lit(0)) for k in (1, 2, 3))
    half = F.lower(F.regexp_extract(F.col(column).cast("string"), _TIME, 4))
    hour = F.when(half == "", hour).otherwise(hour % 12 + (half == "pm").cast("int") * 12)
    # A spreadsheet's own form: days since the end of 1899.
    text = F.col(column).cast("string")
    serial = F.when(text.rlike(r"^\d{5}([.,]\d+)?$"), F.translate(text, ",", ".").cast("double"))
    written = days * 86400 + hour * 3600 + minute * 60 + second
    return F.coalesce(written.cast("double"), F.round((serial - 25569) * 86400))


def _with_month_name(column: str) -> Column:
    """Turn '3 Feb 2021' or 'February 3, 2021' into 2021-2-3."""
    name = F.regexp_extract(F.lower(F.col(column).cast("string")), "|".join(_MONTHS), 0)
    month = F.find_in_set(name, F.lit(",".join(_MONTHS)))
    day, year = (_part(column, r"^\D*(\d{1,2})\D+(\d{4}|\d\d)\b", group) for group in (1, 2))
    return F.concat_ws("-", F.when(year < 100, year + 2000).otherwise(year), month, day)
