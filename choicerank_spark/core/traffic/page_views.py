"""Derive arrivals and departures from page views, of which some begin a visit and some end one.

arrivals = views − entries          departures = views − exits
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from choicerank_spark.core.columns import Floats, NodeColumns
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.errors import InputError, amount
from choicerank_spark.options.settings import Settings

_DIRECTIONS = {"entries": "traffic_in", "exits": "traffic_out"}
_CLIPPED = {
    "entries": NodeAdjustment(
        "entries_clipped",
        lambda v: np.maximum(v.entries - v.traffic, 0.0),
        "Left out {amount} entries beyond the views of {nodes}",
    ),
    "exits": NodeAdjustment(
        "exits_clipped",
        lambda v: np.maximum(v.exits - v.traffic, 0.0),
        "Left out {amount} exits beyond the views of {nodes}",
    ),
}
# If more of the views than this are at nodes with no edge, the graph is not the site's.
MAX_ISOLATED_SHARE = 0.1


def require_views(settings: Settings, one_column: bool, entries_or_exits: bool) -> None:
    """Refuse entries, exits or their share unless they can be taken from one column of views."""
    if entries_or_exits and settings.entry_share is not None:
        raise InputError(
            "--entry-share stands in for each node's entries and exits: give it or them, not both."
        )
    if not one_column and (entries_or_exits or settings.entry_share is not None):
        raise InputError(
            "Entries, exits and --entry-share are taken from views, so the traffic must be one "
            "count for both directions: use --traffic-column, or in memory leave out traffic_out."
        )


def visit_columns(given: Collection[str]) -> dict[str, str]:
    """Return the node column for each of the output's `VISITS`, if entries or exits are given."""
    ends = {name: name for name in _DIRECTIONS if name in given}
    return {"views": "traffic", **ends} if ends else {}


def counted_sides(engine: Engine) -> list[str]:
    """Return which of the arrivals and the departures are known exactly, and not just views.

    It must be called before `assign_directions`.
    """
    sides = zip(("arrivals", "departures"), _DIRECTIONS, strict=True)
    return [side for side, name in sides if engine.has(name) or not engine.has("traffic")]


def assign_directions(engine: Engine, settings: Settings, notes: Notes) -> None:
    """Assign `traffic_in` and `traffic_out`, and report what they leave out or stand in for."""
    given = [name for name in _DIRECTIONS if engine.has(name)]
    if given:
        sums = engine.node_totals(
            lambda v: {k: x for name in given for k, x in _CLIPPED[name].terms(v).items()}
        )
        for name in given:
            _CLIPPED[name].report(engine, sums, notes)
    elif settings.entry_share is None:
        notes.warn(
            "One count stands for both arrivals and departures, so the expected counts are upper "
            "bounds if people also enter and leave: give --entries-column and --exits-column, or "
            "--entry-share (0 if nobody does)."
        )
    engine.assign(partial(directions, given))
    engine.drop("traffic", *_DIRECTIONS)


def directions(given: Collection[str], v: NodeColumns) -> dict[str, Floats]:
    """Return `traffic_in` and `traffic_out`: the views, less whichever of their ends are given."""
    return {
        direction: np.maximum(v.traffic - v[name], 0.0) if name in given else v.traffic
        for name, direction in _DIRECTIONS.items()
    }


def report_entry_share(sums: dict[str, float], entry_share: float, notes: Notes) -> None:
    """Report how many transitions the views imply, given the totals of `adjustments.adjust`."""
    views, reachable = sums["given"], sums["arrivals"]
    total = views * (1 - entry_share)
    notes.adjusted(
        "entry_share",
        f"Took {entry_share:.1%} of the {amount(views)} views for entries, which leaves "
        f"{amount(total)} transitions.",
        entry_share=entry_share,
        amount=total,
    )
    if total > reachable * (1 + 1e-9):
        notes.warn(
            f"The nodes that edges lead to have only {amount(reachable)} views, so the expected "
            "counts total that. Check --entry-share, and that no edges are missing."
        )
    if sums["isolated_views"] > MAX_ISOLATED_SHARE * views:
        raise InputError(
            f"Nodes with no edge have {sums['isolated_views'] / views:.0%} of the views, and "
            "--entry-share would put their clicks on other pages' edges. Add their edges, or leave "
            "out their rows with --vertices-where."
        )
