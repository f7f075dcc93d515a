"""Measure how far a point is from the estimate, and decide when the solver has converged.

The paper's L1 test can pass while small strengths are wrong, so two relative residuals are tested
too. All three shrink as the counts grow, and so overlook busy parts of a graph that little traffic
joins. Only the prior then fixes the strengths of one part relative to the other. So the last tests
are on an error bound, which divides the gradient by the prior's curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes

# The limit of each test, as a multiple of `--tol`.
RESIDUAL_PER_TOL = 10
WORST_RESIDUAL_PER_TOL = 1000
MEAN_ERROR_BOUND_PER_TOL = 1000
# The accelerated solver passes the other tests while a few nodes lag, so it is held to less.
ERROR_BOUND_PER_TOL = {"mm": 100_000, "accelerated": 50_000}

ROUNDING_ERROR = 1e-12  # the relative error of a strength whose logarithm may be in the hundreds
# Once only rounding is left, so many rounds may pass without halving the error bound.
MAX_STALLED_ROUNDS = 12
NOTABLE_ERROR_BOUND = 0.01


@dataclass(frozen=True)
class Residuals:
    """How far the point of one round is from the estimate. g is the gradient in θ = log λ."""

    l1_change: float  # the paper's ‖λ' − λ‖₁ / n
    residual: float  # Σ|g| / Σ(c⁻ + α − 1)
    worst_residual: float  # the largest |g| / (c⁻ + α − 1) of any node
    error_bound: float  # the largest |g| / `model.min_curvature`: about the most that a θ is off
    mean_error_bound: float
    min_theta: float  # among the nodes whose arrivals are not soft
    proves_feasible: bool  # whether the point's flows prove that a maximiser exists
    gain: float | None = None  # the rise of the log posterior from the point before
    accepted: bool = True  # whether the solver moved to this point

    @classmethod
    def from_totals(
        cls, sums: dict[str, float], gain: float | None = None, accepted: bool = True
    ) -> Residuals:
        """Make the residuals from the totals of `residual_terms` over all nodes."""
        return cls(
            l1_change=sums["change"] / sums["nodes"],
            residual=sums["gradient"] / sums["count"] if sums["count"] else 0.0,
            worst_residual=sums["worst_residual"],
            error_bound=sums["error_bound"],
            mean_error_bound=sums["error_bounds"] / sums["nodes"],
            min_theta=-float(np.log(max(sums["inverse_strength"], 1e-300))),
            proves_feasible=sums["over_capacity"] == 0,
            gain=gain,
            accepted=accepted,
        )


def residual_terms(v: NodeColumns, gradient: Floats) -> dict[str, Values | Maximum]:
    """Return each node's terms of the `Residuals`, at `strength` and with this gradient."""
    # A change in the last digits is no change, or large strengths could never pass the L1 test.
    change = np.abs(model.mm_step(v) - v.strength) - ROUNDING_ERROR * v.strength
    is_over = np.where(v.strength * v.gamma_sum > v.posterior_count * (1 - 1e-12), 1.0, 0.0)
    inverse, size = 1 / v.strength, np.abs(gradient)
    if model.has_soft_arrivals(v):  # a node with soft arrivals can take any load
        is_over, inverse = (np.where(v.softness > 0, 0.0, x) for x in (is_over, inverse))
    error_bound = size / model.min_curvature(v)
    return {
        "nodes": 1.0,
        "change": np.maximum(change, 0.0),
        "gradient": size,
        "count": v.posterior_count,
        "worst_residual": Maximum(model.safe_divide(size, v.posterior_count)),
        "error_bound": Maximum(error_bound),
        "error_bounds": error_bound,
        "inverse_strength": Maximum(inverse),
        "over_capacity": is_over,
    }


def assign_curvature_floor(engine: Engine, has_prior: bool) -> None:
    """Assign `curvature_floor`. With no prior, the quietest node alone may join two parts."""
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
    asked = max(ERROR_BOUND_PER_TOL.values()) * tol
    if max(error_bound, 1e-15 * counts) > max(NOTABLE_ERROR_BOUND, asked):
        notes.warn(
            "The counts are so large that their rounding hides what holds busy parts of the graph "
            "against each other. Where little traffic joins such parts, the shares between them "
            "may be wrong. Smaller counts (--traffic-scale) or a larger --alpha avoid it."
        )


class ConvergenceTest:
    """Decides when the solver has converged, given the residuals of one round after another.

    With `is_coarse`, as in the trial fits of a coefficient search, the error bounds are not tested.
    """

    def __init__(self, tol: float, solver: str, is_coarse: bool) -> None:
        self._tol, self._is_coarse = tol, is_coarse
        self._max_error_bound = ERROR_BOUND_PER_TOL[solver] * tol
        self._best_error_bound, self._stalled_rounds = np.inf, 0

    def passes(self, residuals: Residuals) -> bool:
        """Tell whether the solver may stop after the round that has these residuals."""
        tol, error_bound = self._tol, residuals.error_bound
        is_only_rounding = residuals.worst_residual < ROUNDING_ERROR
        if error_bound < self._best_error_bound / 2 or not is_only_rounding:
            self._best_error_bound, self._stalled_rounds = error_bound, 0
        self._stalled_rounds += 1
        if not residuals.accepted:
            return False
        # The L1 test is absolute, so large strengths can fail it with every digit right.
        if error_bound < tol or self._stalled_rounds > MAX_STALLED_ROUNDS:
            return True
        has_small_error = (
            error_bound < self._max_error_bound
            and residuals.mean_error_bound < MEAN_ERROR_BOUND_PER_TOL * tol
        )
        return (
            residuals.l1_change < tol
            and residuals.residual < RESIDUAL_PER_TOL * tol
            and residuals.worst_residual < WORST_RESIDUAL_PER_TOL * tol
            and (has_small_error or self._is_coarse)
        )
