"""Times as publishers write them, and as spreadsheets save them again."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.errors import InputError
from choicerank_spark.inputs.schema import ORIGIN

_DATE = r"^(\d{1,4})([-/.])(\d{1,2})[-/.](\d{1,4})"
_TIME = r"(?i)[ T](\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,]\d+)? ?([ap]m)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def _part(column: str, pattern: str, group: int) -> Column:
    text = F.regexp_extract(F.col(column).cast("string"), pattern, group)
    return F.when(text != "", text.cast("int"))


def is_day_first(rows: DataFrame, column: str, must_be_right: bool) -> Column:
    """Tell 01/02/2021 in February from January by a file's dates, or else by all the files'."""
    a, b = (_part(column, _DATE, group) for group in (1, 3))
    dates = rows.select(ORIGIN, a.alias("a"), b.alias("b")).where("a < 100").groupBy(ORIGIN)
    seen = dates.agg(F.collect_set("a").alias("a"), F.collect_set("b").alias("b")).collect()
    sure = {row[ORIGIN]: max(row.a) > 12 for row in seen if max(row.a + row.b) > 12}
    mixed = [row[ORIGIN] for row in seen if min(max(row.a), max(row.b)) > 12]
    if mixed and must_be_right:
        raise InputError(f"{min(mixed)} mixes day-first and month-first dates. Write them one way.")
    firsts, seconds = ({x for row in seen for x in row[part]} for part in ("a", "b"))
    # With no day past the 12th, the part that varies more is the day: trips run on most days.
    usual = 2 * sum(sure.values()) > len(sure) if sure else len(firsts) > len(seconds)
    unusual = [file for file, day_first in sure.items() if day_first != usual]
    # The 3.5 Connect client collects array items as NumPy values, and takes none as a literal.
    return F.col(ORIGIN).isin(unusual) != F.lit(bool(usual))


def seconds(column: str, day_first: Column) -> Column:
    """Return wall-clock seconds, which depend on no time zone or parser setting of the session."""
    a, b, c = (_part(column, _DATE, group) for group in (1, 3, 4))
    month, day = F.when(day_first, b).otherwise(a), F.when(day_first, a).otherwise(b)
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
    return F.coalesce(_quickly(text), written.cast("double"), F.round((serial - 25569) * 86400))


def _quickly(text: Column) -> Column:
    """Read the forms that large files have: ISO, and seconds or a fraction of them since 1970."""
    days = F.unix_date(F.to_date(F.try_to_timestamp(text.substr(1, 10)))).cast("double")
    hour, minute, second = (text.substr(at, 2).cast("int") for at in (12, 15, 18))
    number = text.cast("double")
    # 10 digits are seconds until 2286, and each finer unit has 3 more.
    units = F.pow(F.lit(1000), F.floor((F.log10(number) - 8) / 3))
    is_iso = text.rlike(r"^\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?$")
    is_epoch = text.rlike(r"^([1-9]\d{8,9}(\d{3}){0,3}(\.\d+)?|[1-9]\.\d+E(9|12|15|18))$")
    iso = days * 86400 + hour * 3600 + minute * 60 + second
    return F.when(is_iso, iso).when(is_epoch, F.floor(number / units).cast("double"))


def _with_month_name(column: str) -> Column:
    """Turn '3 Feb 2021' or 'February 3, 2021' into 2021-2-3."""
    name = F.regexp_extract(F.lower(F.col(column).cast("string")), "|".join(_MONTHS), 0)
    month = F.find_in_set(name, F.lit(",".join(_MONTHS)))
    day, year = (_part(column, r"^\D*(\d{1,2})\D+(\d{4}|\d\d)\b", group) for group in (1, 2))
    return F.concat_ws("-", F.when(year < 100, year + 2000).otherwise(year), month, day)
