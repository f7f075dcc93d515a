"""Find the coefficients b of log w = b · x at which the fit's features have the wanted means.

The means come from a sample of transitions or, for a cost alone, from `--mean-cost`. This is
Newton's method on b. Each trial is a short, warm-started fit, so the traffic is met all along, and
both solvers serve as they are, also with soft arrivals.

The steps use only the part of a feature that the strengths cannot account for. What a source's
edges have in common cancels in its probabilities, and what a target's have in common is taken up by
its strength. Centring a feature at both ends by turns, weighted by the fitted flows, leaves the
rest: x̃ = x − `from_x` at the source − `to_x` at the target.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import EdgeView, End, Engine, LogWeight
from choicerank_spark.core.feasibility import empty_edges
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.weights import remote_targets

SWEEPS = 2
MAX_SWEEPS = 50
NEGLIGIBLE_VARIANCE = 1e-10  # as a share of the variance within sources
COARSE_TOL = 1e-3  # the solver's tolerance in a trial that is far from the answer
MAX_TRIALS = 100
# In a feature's scale: the longest step, unless the coefficient is larger already.
MAX_SCALED_STEP = 1.5


class Centring:
    """Centres some features of the edges, weighted by the flows of the last fit."""

    def __init__(self, engine: Engine, columns: Sequence[str], departures: str) -> None:
        self._engine, self._columns, self._departures_column = engine, list(columns), departures
        engine.assign(lambda v: {f"{end}_{k}": 0.0 for k in columns for end in ("from", "to")})
        self._centre_at("src")

    def total_over_flows(self, column: str) -> float:
        """Return a feature's total over the flows. This is right only before the first sweep."""
        return self._engine.node_totals(
            lambda v: {"x": v[self._departures_column] * v[f"from_{column}"]}
        )["x"]

    def sweep(self, times: int = SWEEPS) -> None:
        """Centre the features at the targets, and then at the sources again."""
        for _ in range(times):
            self._centre_at("dst")
            self._centre_at("src")

    def squares(self) -> Floats:
        """Return each feature's Σ x̃² over the flows."""
        columns, departures = self._columns, f"src_{self._departures_column}"
        sums = self._engine.edge_totals(
            lambda edge: {
                k: edge(departures) * model.probability(edge) * model.centred_feature(edge, k) ** 2
                for k in columns
            }
        )
        return np.array([sums[k] for k in columns])

    def sweep_until_stable(self, within: Floats) -> Floats:
        """Sweep until the `squares` stop falling, and return them, with 0 for any that vanish.

        `within` is what `squares` returned before the first sweep.
        """
        before = within
        for _ in range(MAX_SWEEPS):
            self.sweep(1)
            left = self.squares()
            is_gone = left <= NEGLIGIBLE_VARIANCE * within
            if (is_gone | (left > 0.8 * before)).all():
                break
            before = left
        return np.where(is_gone, 0.0, left)

    def predict_strengths(self, step: Floats) -> None:
        """Move `next_strength` to about where this step of the coefficients will take it."""

        def moved(v: NodeColumns) -> dict[str, Floats]:
            shift = sum(x * v[f"to_{k}"] for k, x in zip(self._columns, step, strict=True))
            if "cost" in self._columns and remote_targets.has_remote_targets(self._engine):
                shift = shift - step[self._columns.index("cost")] * v.remoteness
            # The prior holds a node that has few arrivals.
            shift = (
                shift * model.safe_divide(v.arrivals, v.arrivals + (v.alpha - 1)) / (1 + v.softness)
            )
            return {"next_strength": np.exp(model.clip_theta(np.log(v.next_strength) - shift))}

        self._engine.assign(moved)

    def close(self) -> None:
        """Drop the working columns."""
        self._engine.drop(*(f"{end}_{k}" for k in self._columns for end in ("from", "to")))

    def _centre_at(self, end: End) -> None:
        columns, departures = self._columns, f"src_{self._departures_column}"
        side = "from" if end == "src" else "to"

        def terms(edge: EdgeView) -> dict[str, Values]:
            flow = model.probability(edge) * (1.0 if end == "src" else edge(departures))
            return {
                "mass": flow,
                **{f"sum_{k}": flow * model.centred_feature(edge, k) for k in columns},
            }

        self._engine.sum_edges(terms, end)
        self._engine.assign(
            lambda v: {
                f"{side}_{k}": v[f"{side}_{k}"] + model.safe_divide(v[f"sum_{k}"], v.mass)
                for k in columns
            }
        )
        self._engine.drop("mass", *(f"sum_{k}" for k in columns))


class OutOfRounds(Exception):
    """Raised when a trial fit reaches the limit of rounds. The engine keeps its weights."""


@dataclass(frozen=True)
class Linearisation:
    """The gap between a trial's feature means and the wanted ones, and its derivative."""

    gap: Floats  # the wanted mean less the fitted one, for each feature
    jacobian: Floats  # an approximation of how the gap falls as the coefficients rise
    scale: Floats  # a typical difference of each feature
    large_gap: Floats  # a gap that counts as large
    negligible_coefficient: float  # a coefficient, in its feature's scale, that may change its sign


class TargetMeans(Protocol):
    """The means that the features should have under the fitted flows."""

    def linearise(self, centring: Centring, at: Floats) -> Linearisation:
        """Return the gap of the trial with these coefficients. Its centring has had no sweep."""


class CoefficientSearch:
    """Runs trial fits with one set of `coefficients` after another."""

    def __init__(self, solver: Solver, coefficients: dict[str, float]) -> None:
        self.solver, self.coefficients = solver, coefficients
        self._applied: dict[str, float] | None = {}

    def apply_weights(self, log_weight: LogWeight | None = None) -> None:
        """Set the edges' weights from this formula or, by default, from the coefficients."""
        engine = self.solver.engine
        wanted = None if log_weight else self.terms()
        if wanted is None or wanted != self._applied:
            empty_edges.set_weights(engine, log_weight or partial(model.log_weight, wanted or {}))
            if wanted and self.decay > 0 and remote_targets.find_by_weights(engine, self.decay):
                wanted = self.terms()
                empty_edges.set_weights(engine, partial(model.log_weight, wanted))
        self._applied = wanted

    @property
    def decay(self) -> float:
        """Return the decay of the weights with cost."""
        return 0.0 - self.coefficients.get("cost", 0.0)

    def terms(self) -> dict[str, float]:
        """Return the coefficients for `model.log_weight`, with remoteness taken off the cost."""
        terms = {k: x for k, x in self.coefficients.items() if x}
        is_remote = self.decay > 0 and remote_targets.has_remote_targets(self.solver.engine)
        return terms | ({"dst_remoteness": self.decay} if is_remote else {})

    def solve(self) -> None:
        """Fit with the coefficients' weights, and again if their floor hid costs that matter."""
        solver, is_done = self.solver, False
        while not is_done:
            self.apply_weights()
            solver.solve()
            is_done = self.decay <= 0 or not solver.progress.converged
            if not is_done:
                self.assign_last_fit()
                departures, self._applied = solver.departures_column, None
                is_done = not remote_targets.find_by_flows(solver.engine, self.decay, departures)

    def fit_trial(self, tol: float, log_weight: LogWeight | None = None) -> None:
        """Apply the weights, solve to this tolerance, and call `assign_last_fit`."""
        solver = self.solver
        self.apply_weights(log_weight)
        solver.solve(max(solver.settings.tol, tol))
        if not solver.progress.converged:
            raise OutOfRounds
        solver.progress.converged = False  # only this trial has converged, not the whole fit
        self.assign_last_fit()

    def assign_last_fit(self) -> None:
        """Assign the `strength` and `normaliser` of the last fit."""
        self.solver.engine.assign(lambda v: {"strength": v.next_strength})
        self.solver.engine.gather("strength", "normaliser", "weighted")

    def centring(self, columns: Sequence[str]) -> Centring:
        """Return a new centring of these features at the last fit."""
        return Centring(self.solver.engine, columns, self.solver.departures_column)

    def find(self, columns: Sequence[str], target: TargetMeans, precision: float) -> bool:
        """Move the coefficients of these features to meet the target, and tell whether they do.

        The last step is small, and is left for the next fit to try.
        """
        at = np.array([self.coefficients[k] for k in columns])
        centring, length = self.centring(columns), 1.0
        linear = target.linearise(centring, at)
        for _ in range(MAX_TRIALS):
            step = _newton_step(linear, at, length)
            gaps = np.abs(linear.gap) / np.maximum(linear.large_gap, 1e-300)
            is_near = (np.abs(step) <= precision * np.abs(at)) | (gaps <= precision)
            self.coefficients.update(zip(columns, (at + step).tolist(), strict=True))
            centring.predict_strengths(step)
            if is_near.all():
                break
            # The nearer the answer, the less of a trial's own error may be in its gap.
            distance = min((np.abs(step) * linear.scale).max(), gaps.max(), 1.0)
            self.fit_trial(COARSE_TOL * float(distance))
            at, before, centring = at + step, linear, self.centring(columns)
            linear = target.linearise(centring, at)
            # Centring stops early, and the prior resists, so the true fall differs by some factor.
            expected = math.prod(math.sqrt(abs(step @ x.jacobian @ step)) for x in (before, linear))
            actual = float(step @ (before.gap - linear.gap))
            length = (
                max(expected / actual, length / 4) if 2 * length * actual > expected else 2 * length
            )
        centring.close()
        return bool(is_near.all())


def _newton_step(linear: Linearisation, at: Floats, length: float) -> Floats:
    """Return Newton's step for the coefficients, shortened where it is not safe."""
    # In the features' own scales, which may lie far apart.
    scale: Floats = np.maximum(linear.scale, 1e-100)
    jacobian = linear.jacobian / np.outer(scale, scale)
    jacobian = jacobian + np.eye(len(at)) * max(1e-12 * np.trace(jacobian), 1e-100)
    step: Floats = length * np.linalg.solve(jacobian, linear.gap / scale) / scale
    excess = np.abs(step) / np.maximum(MAX_SCALED_STEP / scale, np.abs(at))
    step = step / excess.max(initial=1.0)
    # Edges far out, which this sign keeps empty, would take all the traffic under the other.
    is_rash = (at * (at + step) < 0) & (np.abs(at) * scale > linear.negligible_coefficient)
    return np.where(is_rash, -0.9 * at, step)
