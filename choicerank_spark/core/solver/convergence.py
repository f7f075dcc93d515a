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
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes

RESIDUAL_PER_TOL = 10
WORST_RESIDUAL_PER_TOL = 1000
MEAN_ERROR_BOUND_PER_TOL = 1000
ERROR_BOUND_PER_TOL = 100_000
ROUNDING_ERROR = 1e-12  # of a strength, which comes from a logarithm that may be in the hundreds
MAX_STALLED_ROUNDS = 12
NOTABLE_ERROR_BOUND = 0.01


@dataclass(frozen=True)
class Residuals:
    """The gauges at the point of one round."""

    l1_change: float  # the paper's ‖λ' − λ‖₁ / n
    residual: float  # Σ|g| / Σ(c⁻ + α − 1)
    worst_residual: float  # the largest |g| / (c⁻ + α − 1) of any node
    error_bound: (
        float  # the largest |g| / `model.min_curvature`: about the most that a log λ can be off
    )
    mean_error_bound: float
    min_theta: float  # the smallest θ where the arrivals are not soft
    proves_feasible: bool  # the point's flow proves that a maximiser exists
    gain: float | None = None  # of the log posterior, over the point before
    accepted: bool = True

    @classmethod
    def from_totals(
        cls, sums: dict[str, float], gain: float | None = None, accepted: bool = True
    ) -> Residuals:
        """Read the totals of `residual_terms`."""
        return cls(
            l1_change=sums["change"] / sums["nodes"],
            residual=sums["gap"] / sums["posterior_count"] if sums["posterior_count"] else 0.0,
            worst_residual=sums["worst"],
            error_bound=sums["doubt"],
            mean_error_bound=sums["doubts"] / sums["nodes"],
            min_theta=-float(np.log(max(sums["depth"], 1e-300))),
            proves_feasible=sums["overfull"] == 0,
            gain=gain,
            accepted=accepted,
        )


def residual_terms(v: NodeColumns, gradient: Floats) -> dict[str, Values | Maximum]:
    """Return the terms of a `Residuals`, at `strength` with this gradient."""
    # A change in the last digits is no change, or large strengths could never pass the L1 test.
    change = np.abs(model.mm_step(v) - v.strength) - ROUNDING_ERROR * v.strength
    overfull = np.where(v.strength * v.gamma_sum > v.posterior_count * (1 - 1e-12), 1.0, 0.0)
    depth, gap = 1 / v.strength, np.abs(gradient)
    if model.has_soft_arrivals(v):  # soft nodes have room for any load
        overfull, depth = (np.where(v.softness > 0, 0.0, x) for x in (overfull, depth))
    error_bound = gap / model.min_curvature(v)
    return {
        "nodes": 1.0,
        "change": np.maximum(change, 0.0),
        "gap": gap,
        "posterior_count": v.posterior_count,
        "worst": Maximum(model.safe_divide(gap, v.posterior_count)),
        "doubt": Maximum(error_bound),
        "doubts": error_bound,
        "depth": Maximum(depth),
        "overfull": overfull,
    }


def assign_curvature_floor(engine: Engine, has_prior: bool) -> None:
    """Assign `curvature_floor`. Without a prior, two parts may be joined by the quietest node alone."""
    if has_prior:
        engine.assign(lambda v: {"curvature_floor": v.alpha - 1})
        return
    inverse = engine.node_totals(
        lambda v: {k: Maximum(model.safe_divide(1.0, v[k])) for k in ("arrivals", "departures")}
    )
    engine.assign(lambda v: {"curvature_floor": 1 / min(max(*inverse.values(), 1e-100), 1e100)})


def warn_of_rounding(engine: Engine, error_bound: float, tol: float, notes: Notes) -> None:
    """Say so if a converged fit is only as near as doubles allow. Its gradient may round to 0."""
    counts = engine.node_totals(
        lambda v: {"most": Maximum(v.posterior_count / model.min_curvature(v))}
    )["most"]
    if max(error_bound, 1e-15 * counts) > max(NOTABLE_ERROR_BOUND, ERROR_BOUND_PER_TOL * tol):
        notes.warn(
            "The counts are so large that their rounding hides what holds busy parts of the graph "
            "against each other. Where little traffic joins such parts, the shares between them "
            "may be wrong. Smaller counts (--traffic-scale) or a larger --alpha avoid it."
        )


class ConvergenceTest:
    """Judges the rounds of one climb. A rough one is held to the relative tests alone."""

    def __init__(self, tol: float, is_coarse: bool) -> None:
        self._tol, self._is_coarse = tol, is_coarse
        self._best_error_bound, self._stalled_rounds = np.inf, 0

    def passes(self, residuals: Residuals) -> bool:
        """Tell whether this round may be the last."""
        tol, is_exact = self._tol, residuals.worst_residual < ROUNDING_ERROR
        if residuals.error_bound < self._best_error_bound / 2 or not is_exact:
            self._best_error_bound, self._stalled_rounds = residuals.error_bound, 0
        self._stalled_rounds += 1
        if not residuals.accepted:
            return False
        # The L1 test is absolute, so large strengths can fail it with every digit right.
        if residuals.error_bound < tol or self._stalled_rounds > MAX_STALLED_ROUNDS:
            return True
        is_firm = (
            residuals.error_bound < ERROR_BOUND_PER_TOL * tol
            and residuals.mean_error_bound < MEAN_ERROR_BOUND_PER_TOL * tol
        )
        return (
            residuals.l1_change < tol
            and residuals.residual < RESIDUAL_PER_TOL * tol
            and residuals.worst_residual < WORST_RESIDUAL_PER_TOL * tol
            and (is_firm or self._is_coarse)
        )
