"""Say how much of the given traffic a run set aside, scaled or estimated.

Every adjustment that changes traffic has a `share`: its amount over the given total of its side.
"""

from __future__ import annotations

from collections.abc import Sequence

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import listing
from choicerank_spark.summary import Adjustment

NOTABLE_SHARE = 0.02
_KINDS = {
    "set_aside": (
        *("departures_set_aside", "arrivals_set_aside", "set_aside_in_parts"),
        *("blank_ids", "unnumbered_stops", "unmatched_keys"),
    ),
    "scaled": ("arrivals_scaled", "departures_scaled", "parts_balanced"),
    "estimated": ("traffic_estimated", "cells_estimated"),
}
_WORDS = {
    "set_aside": "{share:.0%} was set aside, since no edge can carry it{examples}",
    "scaled": "{share:.0%} was scaled, so that the arrivals and the departures agree",
    "estimated": "{share:.0%} more was estimated where counts are missing{examples}",
}


def report(notes: Notes) -> dict[str, float]:
    """Return the summary's `traffic_changed`, and put any warning of it before all others."""
    if text := sentence(notes.adjustments):
        notes.warn(text, is_first=True)
    largest = _largest(notes.adjustments)
    return {change: largest[change]["share"] if change in largest else 0.0 for change in _KINDS}


def sentence(adjustments: Sequence[Adjustment]) -> str | None:
    """Return the sentence on the changes, or None if they are too small to matter."""
    largest = _largest(adjustments)
    if sum(x["share"] for x in largest.values()) <= NOTABLE_SHARE:
        return None
    said = (
        _WORDS[change].format(
            share=x["share"],
            examples=f" (e.g. at {listing(x['examples'][:3])})" if x.get("examples") else "",
        )
        for change, x in largest.items()
        if x["share"] >= 0.005
    )
    return f"Of the traffic that was given, {'; '.join(said)}."


def _largest(adjustments: Sequence[Adjustment]) -> dict[str, Adjustment]:
    """Return each change's largest adjustment. Those of the two sides tell of the same trips."""
    ranked = sorted((x for x in adjustments if x.get("share")), key=lambda x: x["share"])
    return {change: x for change, kinds in _KINDS.items() for x in ranked if x["kind"] in kinds}
