"""Tell which columns of a table look like times, such as a date or an hour."""

from __future__ import annotations

import re

from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation

VALUES_TESTED = 20
_TIME_WORDS = {
    *("date", "day", "weekday", "week", "month", "quarter", "year", "hour", "minute"),
    *("time", "timestamp", "datetime", "period", "hr", "dt", "ds", "ts"),
}
# These may stand beside a word for a time. Others make a measure of it, as in "Time on page".
_QUALIFIERS = {"of", "start", "service", "local", "utc", "iso", "band", "slot", "bin", "name", "id"}
_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?.*)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}( .*)?")


def is_time_name(name: str) -> bool:
    """Tell whether a column is named for a time, as `dateHour` is and `Latin Quarter` is not."""
    words = set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    return bool(words & _TIME_WORDS) and words <= _TIME_WORDS | _QUALIFIERS


def has_dates(rows: Relation, role: str) -> bool:
    """Tell whether a column's first values are all dates, with or without a time of day."""
    texts = rows.where(col(role).is_not_null()).select(text=col(role).cast("string"))
    values = texts.first("text", VALUES_TESTED)
    return bool(values) and all(map(_DATE.fullmatch, values))
