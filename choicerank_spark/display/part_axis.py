"""Put the parts of `--by` in order for a chart: along a line if they are times, or else as bars."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import datetime
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from choicerank_spark.core.columns import Ints
from choicerank_spark.display.part_keys import as_times
from choicerank_spark.inputs.sources.schema import is_time_name

MAX_POINTS = 400  # a line of more times than this has the means of runs of them
MIN_DAYS = 14  # the means of so few days would hide more than they show
DAY = 86_400
MONTH = 31 * DAY
# What a column of whole numbers counts, by a word in its name: seconds, and how many make a cycle.
_UNITS = {
    "minute": (60, 60),
    "hour": (3600, 24),
    "weekday": (DAY, 7),
    "week": (7 * DAY, 0),
    "month": (MONTH, 12),
    "quarter": (3 * MONTH, 4),
    "year": (12 * MONTH, 0),
}
_COMPACT_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H"}
_RANGE = re.compile(r"[(\[]?(.+?)\s*(?:[-–,]| to )\s*([^-–,]+?)[)\]]?")


Key = tuple[str, ...]
"""The text of each key of a part."""


class PartAxis(NamedTuple):
    """The points of a chart across the parts of `--by`, in their order."""

    labels: list[str]  # among times, a point with no part has an empty one
    points: Ints  # the point of each part, which several times may share
    values: list[list[str]]  # of each key, in their order
    period: tuple[str, str] | None = None  # the first part and the last, if the parts are times


class _Scale(NamedTuple):
    """The times of one key, on a grid of equal steps that begins at 0."""

    steps: dict[str, int]
    seconds: float  # of a step


def axis_of(parts: Sequence[Key], names: Sequence[str]) -> PartAxis:
    """Return the axis for the parts that have these keys."""
    texts = [list({key[k] for key in parts}) for k in range(len(names))]
    found = [_scale(own, name) for own, name in zip(texts, names, strict=True)]
    values = [_in_order(*x) for x in zip(texts, names, found, strict=True)]
    # A key that every part shares, such as the one route of a day's hours, does not matter.
    scales = {k: scale for k, scale in enumerate(found) if len(texts[k]) > 1}
    if scales and all(scales.values()):
        return _line(parts, values, {k: x for k, x in scales.items() if x})
    ranks = [{text: at for at, text in enumerate(own)} for own in values]
    order = sorted(parts, key=lambda key: [rank[x] for rank, x in zip(ranks, key, strict=True)])
    point_of = {key: at for at, key in enumerate(order)}
    points = np.array([point_of[key] for key in parts])
    return PartAxis([", ".join(key) for key in order], points, values)


def _line(parts: Sequence[Key], values: list[list[str]], scales: dict[int, _Scale]) -> PartAxis:
    """Return an axis of times, whose points have no label where there is no part."""
    # A date beside its weekday or its month tells the parts apart by itself.
    enough = [k for k in scales if len(scales[k].steps) == len(parts)]
    longest_first = sorted(enough[:1] or scales, key=lambda k: -scales[k].seconds)
    steps = np.zeros(len(parts), np.int64)
    for k in longest_first:
        own = scales[k].steps
        steps = steps * (max(own.values()) + 1) + np.array([own[key[k]] for key in parts])
    steps -= steps.min()
    size = int(steps.max()) + 1
    within = math.prod(max(scales[k].steps.values()) + 1 for k in longest_first[1:])
    per_day = within * max(round(DAY / scales[longest_first[0]].seconds), 1)
    # Runs of whole days, or the daily rhythm would show as a slow wave.
    unit = per_day if size > max(MAX_POINTS, MIN_DAYS * per_day) else 1
    points = steps // (unit * math.ceil(size / unit / MAX_POINTS))

    labels, order = [""] * (int(points.max()) + 1), np.argsort(steps).tolist()
    for at in reversed(order):
        labels[points[at]] = ", ".join(parts[at])
    return PartAxis(
        labels, points, values, (", ".join(parts[order[0]]), ", ".join(parts[order[-1]]))
    )


def _in_order(texts: list[str], name: str, scale: _Scale | None) -> list[str]:
    """Sort a key's texts by their time, or by the start of a range such as `6am-7am`."""
    if scale:
        return sorted(texts, key=lambda x: (scale.steps[x], x))
    starts = {x: found[1] if (found := _RANGE.fullmatch(x)) else x for x in texts}
    if of_starts := _scale(list(set(starts.values())), name):
        return sorted(texts, key=lambda x: (of_starts.steps[starts[x]], x))
    return sorted(texts, key=_natural_order)


def _scale(texts: list[str], name: str) -> _Scale | None:
    """Return the grid of a key's times, or None unless all its texts are times."""
    are_numbers = all(re.fullmatch("[0-9]{1,15}", x) for x in texts) and is_time_name(name)
    if times := (are_numbers and _compact_dates(texts)) or as_times(texts):
        numbers, seconds, cycle = _as_numbers(times)
    elif are_numbers:
        numbers = list(map(int, texts))
        seconds, cycle = next((x for k, x in _UNITS.items() if k in name.casefold()), (DAY, 0))
    else:
        return None
    order = sorted(set(numbers))
    if 0 <= order[-1] - order[0] < cycle:
        # October to March, or Friday to Monday, begins after its longest gap.
        start = max(pairwise([order[-1] - cycle, *order]), key=lambda x: x[1] - x[0])[1]
        numbers = [(x - start) % cycle for x in numbers]
        order = sorted(set(numbers))
    step = min((b - a for a, b in pairwise(order)), default=1)
    # Each gap is rounded by itself, since the ends of months would drift off one grid.
    gaps = (round((b - a) / step) for a, b in pairwise(order))
    steps = dict(zip(order, accumulate(gaps, initial=0), strict=True))
    return _Scale({text: steps[x] for text, x in zip(texts, numbers, strict=True)}, step * seconds)


def _as_numbers(times: list[datetime]) -> tuple[list[int], int, int]:
    """Return times as months or seconds, that unit in seconds, and any cycle that they have."""
    # A time with no date is read as one of 1900, and a weekday as one of the year 1.
    years = {x.year for x in times}
    if years != {1} and all(x == datetime(x.year, x.month, 1) for x in times):
        return [12 * x.year + x.month for x in times], MONTH, 12 if years == {1900} else 0
    cycle = DAY if years == {1900} else 7 * DAY if years == {1} else 0
    return [round((x - datetime.min).total_seconds()) for x in times], 1, cycle


def _compact_dates(texts: list[str]) -> list[datetime]:
    """Read dates such as 20260314, as analytics tools write them."""
    with contextlib.suppress(KeyError, ValueError):
        return [datetime.strptime(x, _COMPACT_DATES[len(x)]) for x in texts]
    return []


def _natural_order(text: str) -> list[str | int]:
    """Return a sort key under which `9` comes before `10`, also within a text."""
    return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"([0-9]{1,18})", text))]
