"""Tell what a column that no flag names seems to hold: times, an order, or entries and exits."""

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
_ORDER_WORDS = {"sequence", "seq", "stopsequence", "stopseq", "stoporder"}
MAX_DIRECTIONS = 6  # a column of entries and exits may have interchanges and totals too
_ENTRY = re.compile(
    "entr(y|ies|ances?|adas?|[ée]es?)|enter(s|ed|ing)?|(tap|check)?(in|on)s?|board(s|ed|ings?)?"
    "|departures?|productions?|einsteiger|montées?|subidas?|instappers"
)
_EXIT = re.compile(
    "exit(s|ed|ing)?|(tap|check)?(out|off)s?|alight(s|ed|ings?)?|arrivals?|attractions?"
    "|aussteiger|sorties?|descentes?|salidas?|bajadas?|uitstappers"
)


def is_time_name(name: str) -> bool:
    """Tell whether a column is named for a time, as `dateHour` is and `Latin Quarter` is not."""
    words = _words(name)
    return bool(words & _TIME_WORDS) and words <= _TIME_WORDS | _QUALIFIERS


def is_order_name(name: str) -> bool:
    """Tell whether a column is named for the order of a route's stops."""
    return bool(_words(name) & _ORDER_WORDS) or _words(name) == {"stop", "order"}


def is_time(rows: Relation, role: str, name: str) -> bool:
    """Tell whether a column is named for a time, or its first values are all dates."""
    if is_time_name(name):
        return True
    values = _texts(rows, role).first("text", VALUES_TESTED)
    return bool(values) and all(map(_DATE.fullmatch, values))


def entry_and_exit(rows: Relation, role: str) -> tuple[str, str] | None:
    """Return a column's value for an entry and its value for an exit, if it has one of each."""
    values = _texts(rows, role).distinct("text").first("text", MAX_DIRECTIONS + 1)
    entries, exits = (
        {x for x in values if any(map(pattern.fullmatch, _words(x)))} for pattern in (_ENTRY, _EXIT)
    )
    entries, exits = entries - exits, exits - entries
    if len(values) <= MAX_DIRECTIONS and len(entries) == len(exits) == 1:
        return entries.pop(), exits.pop()
    return None


def _texts(rows: Relation, role: str) -> Relation:
    return rows.where(col(role).is_not_null()).select(text=col(role).cast("string"))


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
