"""Estimate the traffic of the nodes that have no count, unless they evidently had none.

A wrong zero empties every edge into a node, which costs far more than a wrong estimate. So zero is
taken only on evidence. Either the two sides add up without those nodes, or the table goes down to
single transitions and lacks mostly nodes with few edges. In the second case a node is still
estimated if hardly any listed node with as many edges is that quiet.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import NO_COUNT, Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.errors import MAX_EXAMPLES, amount, counted, listing
from choicerank_spark.options.settings import MissingTraffic
from choicerank_spark.summary import AdjustmentDetails

# An export counts as cut to its busiest rows if the missing nodes have fewer edges by this many
# standard errors, and this share of the rows have at most twice the traffic of the last.
TRUNCATION_STANDARD_ERRORS = 5
TRUNCATION_SHARE_NEAR_LAST = 0.2
MAX_QUIET_SHARE = 0.05  # of the listed nodes with so many edges have two transitions or fewer
MIN_KEPT_SHARE = 0.1  # of an estimate, when it is lowered to make the totals agree
_DEGREE = {"traffic_in": "in_degree", "traffic_out": "out_degree"}
_OTHER = {"traffic_in": "traffic_out", "traffic_out": "traffic_in"}

UNLISTED = NodeAdjustment(
    "missing_vertices", lambda v: 1 - v.listed, "{nodes} on the edges but not among the vertices"
)


def fill(engine: Engine, asked: MissingTraffic | None, unit: float, notes: Notes) -> None:
    """Add estimates to `traffic_in` and `traffic_out` where they are due, and report the choice."""
    sums = engine.node_totals(_terms)
    if not (sums["lacking"] and sums["known"]):
        return
    most, least_degree, reason = None, 0.0, ""
    if asked == "zero":
        least_degree, reason = math.inf, "as asked"
    elif not asked and adds_up(sums["given_traffic_in"], sums["given_traffic_out"], sums["gaps"]):
        least_degree, reason = math.inf, "since the arrivals and the departures add up without them"
    elif not asked and _have_fewer_edges(sums) and -sums["minus_least_side"] < 1.5 * unit:
        least_degree = _degree_of_busy_nodes(engine, unit)
        reason = "since they have few edges, and the table goes down to single counts"
    else:
        most = _truncation_threshold(engine, sums)

    def is_estimated(v: NodeColumns) -> Floats:
        return np.where(v.in_degree + 0.5 > min(least_degree, 1e300), _lacks_a_count(v), 0.0)

    which, details = _described(engine, lambda v: _lacks_a_count(v) - is_estimated(v))
    if details["nodes"]:
        notes.adjusted("missing_as_zero", f"Gave no traffic to {which}, {reason}.", **details)
    if details["nodes"] == sums["lacking"]:
        return
    which, details = _described(engine, is_estimated)
    added = _add(engine, lambda v, side: is_estimated(v) * _estimate(v, side, sums, most), sums)
    cut = " The export looks cut to its busiest rows, so none got more than the last row has."
    share = max(added[side] / (sums[f"given_{side}"] or math.inf) for side in _DEGREE)
    notes.adjusted(
        "traffic_estimated",
        f"Estimated {amount(added['traffic_in'])} arrivals and {amount(added['traffic_out'])} "
        f"departures for {which}.{'' if most is None else cut} If they had none, pass "
        "--missing-traffic zero.",
        **(details | {"amount": added["traffic_in"], "share": share, "most": most}),
    )


def adds_up(arrivals: float, departures: float, imbalance: float) -> bool:
    """Tell whether equal totals show that nothing is missing.

    They show nothing if each row has the same on both sides, so that the rows' `imbalance` is 0.
    """
    return abs(arrivals - departures) <= 1e-9 * arrivals < imbalance


def _described(
    engine: Engine, is_one: Callable[[NodeColumns], Floats]
) -> tuple[str, AdjustmentDetails]:
    nodes = int(engine.node_totals(lambda v: {"nodes": is_one(v)})["nodes"])
    examples = [node for node, _ in engine.top_nodes(is_one, MAX_EXAMPLES)] if nodes else []
    words = f"{counted(nodes, 'node')} without a count (e.g. {listing(examples)})"
    return words, {"nodes": nodes, "examples": examples}


def _add(
    engine: Engine, estimate: Callable[[NodeColumns, str], Floats], sums: dict[str, float]
) -> dict[str, float]:
    """Add the estimates and return their totals. They give way where they would part the sides."""
    totals = engine.node_totals(lambda v: {side: estimate(v, side) for side in _DEGREE})
    factors = {}
    for side, other in _OTHER.items():
        room = max(sums[f"carried_{other}"] - sums[f"carried_{side}"], 0.0) + totals[other]
        factors[side] = float(np.clip(room / (totals[side] or math.inf), MIN_KEPT_SHARE, 1.0))
    engine.assign(lambda v: {x: v[x] + factors[x] * estimate(v, x) for x in _DEGREE})
    return {side: factors[side] * totals[side] for side in _DEGREE}


def _estimate(v: NodeColumns, side: str, sums: dict[str, float], most: float | None) -> Floats:
    """Go by the node's other side if that was counted, and otherwise by its degree."""
    by_degree = {
        x: v[degree] * (sums[f"carried_{x}"] / (sums[f"edges_{x}"] or math.inf))
        for x, degree in _DEGREE.items()
    }
    guess = by_degree[side]
    if most is not None:
        guess = guess * np.minimum(model.safe_divide(most, sum(by_degree.values())), 1.0)
    other = _OTHER[side]
    if sums[f"paired_{other}"]:
        by_other = v[other] * (sums[f"paired_{side}"] / sums[f"paired_{other}"])
        guess = np.where(_has_count(v, other) * v[_DEGREE[other]] + v[other] > 0, by_other, guess)
    return _lacks(v, side) * guess


def _has_count(v: NodeColumns, side: str) -> Floats:
    return v.listed * (1 - v[NO_COUNT[side]])


def _lacks(v: NodeColumns, side: str) -> Floats:
    """Return 1 for a node that has an edge on this side, and no count of it."""
    return (1 - _has_count(v, side)) * np.minimum(v[_DEGREE[side]], 1.0)


def _lacks_a_count(v: NodeColumns) -> Floats:
    return np.maximum(_lacks(v, "traffic_in"), _lacks(v, "traffic_out"))


def _known(v: NodeColumns) -> Floats:
    return v.listed * np.minimum(v.in_degree + v.out_degree, 1.0)


def _terms(v: NodeColumns) -> dict[str, Values | Maximum]:
    size, known = np.log(np.maximum(v.in_degree + v.out_degree, 1.0)), _known(v)
    larger = np.maximum(v.traffic_in, v.traffic_out)
    terms: dict[str, Values | Maximum] = {
        "known": known,
        "missing": 1 - v.listed,
        "lacking": _lacks_a_count(v),
        "gaps": np.abs(v.traffic_in - v.traffic_out),
        "known_size": known * size,
        "missing_size": (1 - v.listed) * size,
        "squares": size * size,
        "minus_least": Maximum(np.where(known > 0, -(v.traffic_in + v.traffic_out), -np.inf)),
        "minus_least_side": Maximum(np.where(known > 0, -larger, -np.inf)),
    }
    for side, degree in _DEGREE.items():
        terms[f"given_{side}"] = v[side]
        terms[f"carried_{side}"] = np.where(v[degree] > 0, v[side], 0.0)
        terms[f"edges_{side}"] = _has_count(v, side) * v[degree]
        terms[f"paired_{side}"] = _has_count(v, _OTHER[side]) * v[side]
    return terms


def _have_fewer_edges(sums: dict[str, float]) -> bool:
    """Tell whether the nodes without a row have fewer edges than chance would give them."""
    known, missing = sums["known"], sums["missing"]
    if not missing:
        return False
    mean = (sums["known_size"] + sums["missing_size"]) / (known + missing)
    variance = max(sums["squares"] / (known + missing) - mean**2, 1e-12)
    gap = sums["known_size"] / known - sums["missing_size"] / missing
    return gap > TRUNCATION_STANDARD_ERRORS * math.sqrt(variance * (1 / known + 1 / missing))


def _degree_of_busy_nodes(engine: Engine, unit: float) -> float:
    """Return the in-degree from which on the listed nodes are hardly ever quiet."""

    def by_degree(mass: Callable[[NodeColumns], Floats]) -> dict[int, float]:
        return engine.histogram(
            lambda v: {"bin": np.floor(np.log(v.in_degree + 0.5) / math.log(2)), "mass": mass(v)}
        )

    listed = by_degree(_known)
    quiet = by_degree(lambda v: np.where(v.traffic_in > 2.5 * unit, 0.0, _known(v)))
    levels = (level for level, nodes in quiet.items() if nodes > MAX_QUIET_SHARE * listed[level])
    return 2.0 ** (max(levels, default=-1) + 1)


def _truncation_threshold(engine: Engine, sums: dict[str, float]) -> float | None:
    """Return the least listed traffic if the export seems cut to its busiest rows, or None."""
    if not ((least := -sums["minus_least"]) and _have_fewer_edges(sums)):
        return None
    near = engine.node_totals(
        lambda v: {"rows": np.where(v.traffic_in + v.traffic_out > 2 * least, 0.0, _known(v))}
    )
    return least if near["rows"] >= TRUNCATION_SHARE_NEAR_LAST * sums["known"] else None
