"""Read the keys of `--by` as numbers or times, to order them and to pick ranges of them."""

from __future__ import annotations

import calendar
import contextlib
import operator
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import product

from choicerank_spark.errors import InputError, listing
from choicerank_spark.options.declare import Condition

_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%b-%y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y"),
    *("%B %d, %Y", "%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%b", "%B", ""),
)
_CLOCK_FORMATS = ("", "%H:%M", "%H:%M:%S", "%I %p", "%I%p", "%I:%M %p", "%I:%M:%S %p")
_WEEKDAYS = {
    name.casefold(): k for x in (calendar.day_name, calendar.day_abbr) for k, name in enumerate(x)
}
_SIGNS = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def as_times(texts: Sequence[str]) -> list[datetime]:
    """Return the times that texts spell, or no times if one of them spells none.

    Where the day and the month could be either way round, the dates are taken to be the closer
    together. That decides only the order of a chart.
    """
    readings = (times for _, times in _readings(texts))
    return min(readings, key=lambda times: max(times) - min(times), default=[])


def matching(texts: Sequence[str], condition: Condition) -> list[str]:
    """Return those of a key's texts that meet a condition."""

    def meeting(sign: str, value: str) -> set[str]:
        same = {value, *([value.lower()] if value in ("True", "False") else [])} & set(texts)
        if sign == "=" and same:
            return same
        found = list(_comparisons(texts, sign, value))
        if not found and sign != "=":
            raise InputError(
                f"{condition.column}{sign}{value} compares numbers or times, and the keys are such "
                f"as {listing(sorted(texts)[:3])}. Write it as they are, or name each key with =."
            )
        if any(other != found[0] for other in found):
            raise InputError(
                f"The day and the month in {condition.column} could be either way round, which "
                f"changes the parts that {sign}{value} picks. Name each key with =, or fit on "
                "dates such as 2026-03-14."
            )
        return found[0] if found else set()

    kept = set(texts)
    if condition.wanted:
        kept = {x for value in condition.wanted for x in meeting("=", value)}
    kept -= {x for value in condition.unwanted for x in meeting("=", value)}
    return sorted(kept.intersection(*(meeting(*bound) for bound in condition.bounds)))


def _comparisons(texts: Sequence[str], sign: str, value: str) -> Iterator[set[str]]:
    """Yield the texts that compare so with a value, for each way in which all can be read."""
    holds = _SIGNS[sign]
    with contextlib.suppress(ValueError):
        yield {x for x in texts if holds(float(x), float(value))}
    for (day, clock), times in _readings(texts):
        if (bound := _bound(value, day, clock)) is not None:
            # A day stands for all its hours.
            keys = times if isinstance(bound, datetime) else [x.date() for x in times]
            yield {x for x, key in zip(texts, keys, strict=True) if holds(key, bound)}


def _readings(texts: Sequence[str]) -> Iterator[tuple[tuple[str, str], list[datetime]]]:
    """Yield each format of a day and a clock in which all the texts are times, and those times."""
    with contextlib.suppress(ValueError):
        yield ("", ""), [_plain_time(text) for text in texts]
        return
    for formats in product(_DATE_FORMATS, _CLOCK_FORMATS):
        with contextlib.suppress(ValueError):
            yield formats, [datetime.strptime(text, " ".join(formats).strip()) for text in texts]


def _bound(value: str, day: str, clock: str) -> date | None:
    """Read a day or a time that is written in the ISO way or as the keys are, or return None."""
    with contextlib.suppress(ValueError):
        time = _plain_time(value)
        return time.date() if value == str(time.date()) else time
    for own in (clock, *_CLOCK_FORMATS):
        with contextlib.suppress(ValueError):
            time = datetime.strptime(value, f"{day} {own}".strip())
            return time if own else time.date()
    return None


def _plain_time(text: str) -> datetime:
    """Read the name of a weekday, or a time in the ISO way."""
    if text.casefold() in _WEEKDAYS:
        return datetime.min + timedelta(_WEEKDAYS[text.casefold()])
    if text.isdecimal():  # Python 3.11 would take some for dates
        raise ValueError(text)
    return datetime.fromisoformat(text.removesuffix("Z")).replace(tzinfo=None)
