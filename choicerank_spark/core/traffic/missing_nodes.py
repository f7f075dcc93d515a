"""Deal with nodes that are on the edges and have no row among the vertices."""

from __future__ import annotations

import math

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.errors import amount, counted

# A wrong zero at this share of the edges' ends adds about 0.1 to the KL divergence.
WARNING_SHARE = 0.01
# An export counts as cut to its busiest rows if the missing nodes have fewer edges by this many
# standard errors, and this share of the rows have at most twice the traffic of the last.
TRUNCATION_STANDARD_ERRORS = 5
TRUNCATION_SHARE_NEAR_LAST = 0.2

AS_ZERO = NodeAdjustment(
    "missing_vertices",
    lambda v: 1 - v.listed,
    "{nodes} on the edges but not among the vertices: counted as zero traffic",
)
ESTIMATED = NodeAdjustment(
    "missing_vertices",
    lambda v: 1 - v.listed,
    "{nodes} on the edges but not among the vertices: traffic estimated from their degrees",
)


def terms(v: NodeColumns) -> dict[str, Values]:
    """Return each node's term of the total that `warn_if_many` needs."""
    return {"missing_ends": (1 - v.listed) * _degree(v)}


def warn_if_many(sums: dict[str, float], notes: Notes) -> None:
    """Warn if nodes without a row have so many edges that a wrong zero would spoil the fit."""
    share = sums["missing_ends"] / (2 * sums["edges"])
    if share > WARNING_SHARE:
        notes.warn(
            f"No traffic is given for {counted(sums['missing_vertices'], 'node')} with {share:.0%} "
            "of the edges' ends, and it counts as zero. If the export is cut short or they were "
            "not measured, pass --missing-traffic estimate; if they had none, --missing-traffic "
            "zero."
        )


def estimate_traffic(engine: Engine, notes: Notes) -> None:
    """Give each node without a row as much traffic per edge as the listed nodes have."""
    sums = engine.node_totals(_estimate_terms)
    if not sums["missing"] or not sums["known"]:
        return
    per_in, per_out = (
        sums[f"traffic_{way}"] / sums[f"{way}_degree"] if sums[f"{way}_degree"] else 0.0
        for way in ("in", "out")
    )
    most = _truncation_threshold(engine, sums)

    def guess(v: NodeColumns) -> dict[str, Values]:
        arriving, leaving = per_in * v.in_degree, per_out * v.out_degree
        share = 1 - v.listed
        if most is not None:
            share = share * np.minimum(model.safe_divide(most, arriving + leaving), 1.0)
        return {
            "traffic_in": v.traffic_in + share * arriving,
            "traffic_out": v.traffic_out + share * leaving,
        }

    engine.assign(guess)
    added = engine.node_totals(lambda v: {"added": (1 - v.listed) * v.traffic_in})["added"]
    cut = " The export looks cut to its busiest rows, so none got more than the last row has."
    notes.adjusted(
        "traffic_estimated",
        f"Estimated {amount(added)} arrivals for the nodes without a row, beside the "
        f"{amount(sums['traffic_in'])} that were given.{'' if most is None else cut}",
        amount=added,
        most=most,
    )


def _degree(v: NodeColumns) -> Floats:
    return v.in_degree + v.out_degree


def _known(v: NodeColumns) -> Floats:
    return v.listed * np.minimum(_degree(v), 1.0)


def _estimate_terms(v: NodeColumns) -> dict[str, Values | Maximum]:
    size, known = np.log(np.maximum(_degree(v), 1.0)), _known(v)
    return {
        "known": known,
        "missing": 1 - v.listed,
        "traffic_in": np.where(v.in_degree > 0, v.traffic_in, 0.0),
        "traffic_out": np.where(v.out_degree > 0, v.traffic_out, 0.0),
        "in_degree": known * v.in_degree,
        "out_degree": known * v.out_degree,
        "known_size": known * size,
        "missing_size": (1 - v.listed) * size,
        "squares": size * size,
        "minus_least": Maximum(np.where(known > 0, -(v.traffic_in + v.traffic_out), -np.inf)),
    }


def _truncation_threshold(engine: Engine, sums: dict[str, float]) -> float | None:
    """Return the least listed traffic if the export seems cut to its busiest rows, or None."""
    known, missing, least = sums["known"], sums["missing"], -sums["minus_least"]
    mean = (sums["known_size"] + sums["missing_size"]) / (known + missing)
    variance = max(sums["squares"] / (known + missing) - mean**2, 1e-12)
    gap = sums["known_size"] / known - sums["missing_size"] / missing
    if not least or gap <= TRUNCATION_STANDARD_ERRORS * math.sqrt(
        variance * (1 / known + 1 / missing)
    ):
        return None
    near = engine.node_totals(
        lambda v: {"rows": np.where(v.traffic_in + v.traffic_out > 2 * least, 0.0, _known(v))}
    )
    return least if near["rows"] >= TRUNCATION_SHARE_NEAR_LAST * known else None
