"""Put the parts in order along a chart's axis, which is that of time where they are times."""

from __future__ import annotations

import calendar
import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import groupby, product

import numpy as np

from choicerank_spark.core.columns import Ints
from choicerank_spark.display.queries import PartAxis
from choicerank_spark.inputs.sources.column_kinds import is_time_name

MAX_POINTS = 400  # more times than this are summed by the day, and then in runs of equal length
MIN_DAYS = 14  # so few days would hide more than they show
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%b-%y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y"),
    *("%B %d, %Y", "%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%b", "%B", ""),
)
_CLOCK_FORMATS = ("", "%H:%M", "%H:%M:%S", "%I %p", "%I%p", "%I:%M %p", "%I:%M:%S %p")
_WEEKDAYS = {
    name.casefold(): k for x in (calendar.day_name, calendar.day_abbr) for k, name in enumerate(x)
}


def axis_of(parts: Sequence[tuple[str, ...]], names: Sequence[str]) -> tuple[PartAxis, Ints]:
    """Return the axis for parts with these keys, and the position of each part's point on it."""
    texts = [list({key[k] for key in parts}) for k in range(len(names))]
    times = [dict(zip(x, _as_times(x), strict=False)) for x in texts]
    are_times = all(found or is_time_name(name) for found, name in zip(times, names, strict=True))

    def rank(at: int) -> list[datetime | list[str | int]]:
        return [
            found.get(x) or _natural_order(x) for found, x in zip(times, parts[at], strict=True)
        ]

    order = sorted(range(len(parts)), key=rank)
    points, unit = [(", ".join(parts[at]), [at]) for at in order], ""
    if are_times and len(points) > MAX_POINTS and times[0]:
        days = groupby(order, lambda at: times[0][parts[at][0]].date())
        if len(by_day := [(str(day), list(some)) for day, some in days]) > MIN_DAYS:
            points, unit = by_day, "day"
    if are_times and (step := -(-len(points) // MAX_POINTS)) > 1:
        runs = (points[at : at + step] for at in range(0, len(points), step))
        points = [(run[0][0], [at for _, some in run for at in some]) for run in runs]
        unit = f"{step} {unit or 'part'}s"
    positions = np.empty(len(parts), np.int64)
    for position, (_, some) in enumerate(points):
        positions[some] = position
    return PartAxis([label for label, _ in points], are_times, unit), positions


def _natural_order(text: str) -> list[str | int]:
    """Return a sort key under which `9` comes before `10`, also within a text."""
    return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"([0-9]{1,18})", text))]


def _as_times(texts: Sequence[str]) -> list[datetime]:
    """Return the times that texts spell, or no times if one of them spells none.

    Where the day and the month could be either way round, the dates are taken to be the closer
    together. That decides only the order of a chart.
    """
    if all(text.casefold() in _WEEKDAYS for text in texts):
        return [datetime.min + timedelta(_WEEKDAYS[text.casefold()]) for text in texts]
    with contextlib.suppress(ValueError):
        if not any(text.isdecimal() for text in texts):  # Python 3.11 would take some for dates
            return [datetime.fromisoformat(x.removesuffix("Z")).replace(tzinfo=None) for x in texts]
    readings = []
    for parts in product(_DATE_FORMATS, _CLOCK_FORMATS):
        with contextlib.suppress(ValueError):
            readings.append([datetime.strptime(text, " ".join(parts).strip()) for text in texts])
    return min(readings, key=lambda times: max(times) - min(times), default=[])
