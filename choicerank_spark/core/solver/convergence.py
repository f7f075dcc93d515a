"""How far a point is from the estimate, and whether that is near enough to stop.

The paper's L1 test can pass while small strengths are wrong, so two relative tests stand beside it.
All three shrink as the counts grow, and so overlook busy parts of a graph that little traffic
joins. The prior alone then holds one part against the other, so the last tests measure the gradient
against the prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Floats, Values
from choicerank_spark.core.engine import Engine, Largest
from choicerank_spark.core.notes import Notes

RESIDUAL_PER_TOL = 10
WORST_PER_TOL = 1000
MEAN_DOUBT_PER_TOL = 1000
DOUBT_PER_TOL = 100_000
LAST_DIGITS = 1e-12  # of a strength, which comes from a logarithm that may be in the hundreds
FRUITLESS_ROUNDS = 12
NOTABLE_DOUBT = 0.01


@dataclass(frozen=True)
class Reading:
    """The gauges at the point of one round."""

    l1_change: float  # the paper's ‖λ' − λ‖₁ / n
    residual: float  # Σ|g| / Σ(c⁻ + α − 1)
    worst: float  # the largest |g| / (c⁻ + α − 1) of any node
    doubt: float  # the largest |g| / `model.firmness`: about the most that a log λ can be off
    mean_doubt: float
    lowest: float  # the smallest θ where the arrivals are not soft
    fits: bool  # the point's flow proves that a maximiser exists
    gain: float | None = None  # of the log posterior, over the point before
    accepted: bool = True

    @classmethod
    def of(
        cls, sums: dict[str, float], gain: float | None = None, accepted: bool = True
    ) -> Reading:
        """Read the totals of `gauges`."""
        return cls(
            l1_change=sums["change"] / sums["nodes"],
            residual=sums["gap"] / sums["credit"] if sums["credit"] else 0.0,
            worst=sums["worst"],
            doubt=sums["doubt"],
            mean_doubt=sums["doubts"] / sums["nodes"],
            lowest=-float(np.log(max(sums["depth"], 1e-300))),
            fits=sums["overfull"] == 0,
            gain=gain,
            accepted=accepted,
        )


def gauges(v: Columns, slope: Floats) -> dict[str, Values | Largest]:
    """Return the terms of a `Reading`, at `strength` with this gradient."""
    # A change in the last digits is no change, or large strengths could never pass the L1 test.
    change = np.abs(model.plain_step(v) - v.strength) - LAST_DIGITS * v.strength
    overfull = np.where(v.strength * v.pull > v.credit * (1 - 1e-12), 1.0, 0.0)
    depth, gap = 1 / v.strength, np.abs(slope)
    if model.is_soft(v):  # soft nodes have room for any load
        overfull, depth = (np.where(v.softness > 0, 0.0, x) for x in (overfull, depth))
    doubt = gap / model.firmness(v)
    return {
        "nodes": 1.0,
        "change": np.maximum(change, 0.0),
        "gap": gap,
        "credit": v.credit,
        "worst": Largest(model.ratio(gap, v.credit)),
        "doubt": Largest(doubt),
        "doubts": doubt,
        "depth": Largest(depth),
        "overfull": overfull,
    }


def assign_least_count(engine: Engine, has_prior: bool) -> None:
    """Assign `least_count`. Without a prior, two parts may be joined by the quietest node alone."""
    if has_prior:
        engine.assign(lambda v: {"least_count": v.alpha - 1})
        return
    inverse = engine.totals(
        lambda v: {k: Largest(model.ratio(1.0, v[k])) for k in ("arrivals", "departures")}
    )
    engine.assign(lambda v: {"least_count": 1 / min(max(*inverse.values(), 1e-100), 1e100)})


def warn_of_rounding(engine: Engine, doubt: float, tol: float, notes: Notes) -> None:
    """Say so if a converged fit is only as near as doubles allow. Its gradient may round to 0."""
    counts = engine.totals(lambda v: {"most": Largest(v.credit / model.firmness(v))})["most"]
    if max(doubt, 1e-15 * counts) > max(NOTABLE_DOUBT, DOUBT_PER_TOL * tol):
        notes.warn(
            "The counts are so large that their rounding hides what holds busy parts of the graph "
            "against each other. Where little traffic joins such parts, the shares between them "
            "may be wrong. Smaller counts (--traffic-scale) or a larger --alpha avoid it."
        )


class Judge:
    """Judges the rounds of one climb. A rough one is held to the relative tests alone."""

    def __init__(self, tol: float, is_rough: bool) -> None:
        self._tol, self._is_rough = tol, is_rough
        self._best, self._fruitless = np.inf, 0

    def passes(self, reading: Reading) -> bool:
        """Tell whether this round may be the last."""
        tol, is_exact = self._tol, reading.worst < LAST_DIGITS
        if reading.doubt < self._best / 2 or not is_exact:
            self._best, self._fruitless = reading.doubt, 0
        self._fruitless += 1
        if not reading.accepted:
            return False
        # The L1 test is absolute, so large strengths can fail it with every digit right.
        if reading.doubt < tol or self._fruitless > FRUITLESS_ROUNDS:
            return True
        is_firm = (
            reading.doubt < DOUBT_PER_TOL * tol and reading.mean_doubt < MEAN_DOUBT_PER_TOL * tol
        )
        return (
            reading.l1_change < tol
            and reading.residual < RESIDUAL_PER_TOL * tol
            and reading.worst < WORST_PER_TOL * tol
            and (is_firm or self._is_rough)
        )
