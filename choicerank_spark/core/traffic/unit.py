"""Find how much of the traffic is one transition, so that shares and means fit as counts do.

The paper's prior adds one transition to each node, which matters where many nodes have only a few.
Such traffic shows its unit, since many nodes share the least value and others have twice that.
Where it shows none, the nodes are busy, and any prior that is small beside them gives the same fit.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError

MAX_FRACTION_SHARE = 0.2  # of whole counts may be estimates
ROUNDING = 1e-6  # of a total of `fractions`, so that a tie goes the same way on every engine
BINS_PER_NAT = 1000
# The least value is that of one transition if so many rows have it, and such a share of them.
MIN_TIED_ROWS, MIN_TIED_SHARE = 10, 0.02
MAX_STRAY_SHARE = 0.01  # of the rows may lie below it
UNSEEN_UNIT = 1e-3  # as a share of the mean arrivals
MIN_UNIT = 1e-14  # α is 1 + the unit, so a smaller one would be lost in rounding


def terms(v: NodeColumns) -> dict[str, Values]:
    """Return a row's terms for finding the unit."""
    return {
        # Its total is above 0 unless the traffic is whole counts.
        "fractions": _excess_fraction(v.traffic_in) + _excess_fraction(v.traffic_out),
        "bin": np.floor(np.log(np.maximum(v.traffic_in, 1e-300)) * BINS_PER_NAT + 0.5),
        "mass": np.where(v.traffic_in > 0, 1.0, 0.0),
    }


def find_unit(engine: Engine) -> float:
    """Return the unit of the node table's traffic, which is 1 for whole counts."""
    if engine.node_totals(lambda v: {"fractions": terms(v)["fractions"]})["fractions"] < ROUNDING:
        return 1.0
    return unit_of(engine.histogram(lambda v: {k: terms(v)[k] for k in ("bin", "mass")}))


def unit_of(rows_by_bin: Mapping[int, float]) -> float:
    """Return the unit of traffic that has fractions, from the total `mass` in each `bin`."""
    if not (filled := sorted((level, rows) for level, rows in rows_by_bin.items() if rows)):
        return 1.0
    values, rows = np.array(filled).T
    values = np.exp(values / BINS_PER_NAT)
    least = int(np.searchsorted(np.cumsum(rows), max(MAX_STRAY_SHARE * rows.sum(), 2)))
    unit = min(UNSEEN_UNIT * np.average(values, weights=rows), 1.0)
    if least < len(rows) and rows[least] >= max(MIN_TIED_ROWS, MIN_TIED_SHARE * rows.sum()):
        # Rounded figures may have a 2 that is not twice their 1, and the two then tell more.
        ratios = values / values[least]
        twos = values[(ratios > 1.4) & (ratios < 3.1) & (10 * rows >= rows[least])]
        unit = (values[least] + twos[0]) / 3 if len(twos) else unit
    return max(float(f"{unit:.3g}"), MIN_UNIT)


def report_prior(unit: float, notes: Notes) -> None:
    """Report that the prior follows this unit, or refuse one that is too small for that."""
    if unit <= MIN_UNIT:
        raise InputError(
            "The traffic is too small to compute with. Bring it up with --traffic-scale, as to its "
            "true total."
        )
    notes.adjusted(
        "prior_scaled",
        f"The traffic is not whole counts, so the prior adds {unit:g} to each node in place of 1.",
        factor=unit,
    )


def _excess_fraction(count: Floats) -> Floats:
    count = np.minimum(count, 2.0**53)  # SQL rounds only as far as its integers go
    is_fraction = np.where(np.abs(count - np.floor(count + 0.5)) > 1e-9 * count, 1.0, 0.0)
    return np.where(count > 0, is_fraction - MAX_FRACTION_SHARE, 0.0)
