"""The two ways to maximise the log posterior: the paper's iteration, and L-BFGS.

Both keep the current point in `theta`, and the paper's next iterate from it in `next_strength`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.solver import preconditioner
from choicerank_spark.core.solver.convergence import Residuals, residual_terms
from choicerank_spark.core.solver.lbfgs import LbfgsHistory
from choicerank_spark.core.solver.newton import NewtonDirection

MAX_STEP = 2.0
# Renewing the preconditioner makes the λ phase dearer, so it serves until a θ moves this far.
MAX_DRIFT = 1.0
STALLED_STEP = 1e-6  # as a share of the step that the largest gradient calls for
SMALL_RESIDUAL = 1e-5  # below this residual, a fit is near its end
HIGH_COUNT_RATIO = 2e4  # the ratio of a node's counts to the prior's pseudo-counts
GAIN_TOLERANCE = 2e-15  # a loss below this share of the total count is rounding


class MinoriseMaximise:
    """The paper's iteration, `--solver mm`, which replaces λ by λ' in every round."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def round(self) -> Residuals:
        """Run the two phases at `next_strength`, step from there, and return the residuals."""
        engine = self._engine
        engine.assign(lambda v: {"strength": v.next_strength})
        _update_soft_counts(engine)
        engine.run_phases()
        sums = engine.node_totals(lambda v: residual_terms(v, model.gradient(v)))
        engine.assign(lambda v: {"theta": np.log(v.strength), "next_strength": model.mm_step(v)})
        return Residuals.from_totals(sums)

    def finish(self) -> None:
        """Drop the working columns."""
        self._engine.drop("theta", "gamma_sum")


class QuasiNewton:
    """`--solver accelerated`: L-BFGS or Newton's method on θ, with a backtracking line search.

    With `rescale`, the scale of each group is set in closed form at every step.
    """

    def __init__(self, engine: Engine, rescale: bool) -> None:
        self._engine = engine
        self._rescale = rescale
        self._history = LbfgsHistory(engine)
        self._started = False
        self._takes_mm_step = True  # the next trial is the paper's step, which never loses
        self._step_length = 1.0
        self._drift = np.inf  # how far θ has moved since the preconditioner was renewed
        self._newton: NewtonDirection | None = None

    def use_newton(self, newton: NewtonDirection) -> None:
        """Take Newton's steps from the next point on."""
        self._newton = newton

    def round(self) -> Residuals:
        """Run the two phases at a trial point, and move there unless the log posterior falls."""
        engine = self._engine
        self._propose()
        # The first step is the paper's, which needs no preconditioner.
        is_renewed = self._started and self._newton is None and self._drift > MAX_DRIFT
        if is_renewed:
            preconditioner.clear(engine)  # which lowers the peak of memory
        engine.run_phases(with_hessian=is_renewed)
        engine.assign(lambda v: {"trial_gradient": model.gradient(v)})
        if not self._started:
            sums = engine.node_totals(lambda v: residual_terms(v, v.trial_gradient))
            self._accept()
            self._started = True
            return Residuals.from_totals(sums)
        sums = engine.node_totals(
            lambda v: {**residual_terms(v, v.trial_gradient), **self._step_terms(v)}
        )
        accepted = self._takes_mm_step or sums["gain"] >= -GAIN_TOLERANCE * sums["count"]
        residuals = Residuals.from_totals(sums, sums["gain"], accepted)
        if accepted and self._extends_step(sums, residuals):
            return replace(residuals, accepted=False)
        if accepted:
            if self._newton is None:
                self._history.add_step(sums)
            if is_renewed:
                preconditioner.renew(engine)
                self._drift = 0.0
            self._accept()
            self._drift += sums["longest_step"]
            self._takes_mm_step, self._step_length = False, 1.0
            # L-BFGS can keep proposing a mere change of scale, which `_set_scale` undoes.
            if sums["longest_step"] < STALLED_STEP * min(sums["worst_residual"], 1):
                self._restart()
        else:
            self._backtrack(sums["gain"], sums["predicted_gain"])
        return residuals

    def finish(self) -> None:
        """Drop the working columns."""
        self._history.clear()
        preconditioner.clear(self._engine)
        self._engine.drop("theta", "gradient", "accepted_z", "direction")
        self._engine.drop("trial_theta", "trial_gradient", "gamma_sum")

    def _propose(self) -> None:
        engine, length = self._engine, self._step_length
        if self._takes_mm_step:
            engine.assign(lambda v: {"trial_theta": np.log(v.next_strength)})
        else:
            if not engine.has("direction"):
                self._history.assign_direction()
            engine.assign(lambda v: {"trial_theta": v.theta + length * _clip_step(v.direction)})
        if self._rescale and self._started:
            self._set_scale()
        engine.assign(lambda v: {"trial_theta": model.clip_theta(v.trial_theta)})
        engine.assign(lambda v: {"strength": np.exp(v.trial_theta)})
        _update_soft_counts(engine)

    def _set_scale(self) -> None:
        # Scaling a group changes no probability, so the prior alone decides the best scale:
        # βΣλ = Σ(c⁻ + α − 1) − Σc⁺, and at any point that is Σ(g + βλ).
        self._engine.group_totals(
            lambda v: {
                "optimal_total": v.gradient + v.beta * np.exp(v.theta),
                "trial_total": v.beta * np.exp(v.trial_theta),
            }
        )
        self._engine.assign(lambda v: {"trial_theta": v.trial_theta + _optimal_log_scale(v)})
        self._engine.drop("optimal_total", "trial_total")

    def _step_terms(self, v: NodeColumns) -> dict[str, Values | Maximum]:
        # Term by term: near the optimum, the difference of two totals would be noise.
        step = v.trial_theta - v.theta
        growth = model.safe_divide(v.normaliser, v.accepted_z, 1.0)
        prior = v.beta * v.strength * np.expm1(-step)
        return {
            "gain": model.arrivals_term_gain(v, step) - v.departures * np.log(growth) + prior,
            "longest_step": Maximum(np.abs(step)),
            "predicted_gain": v.gradient * step,
            **({} if self._newton else self._history.products(v, step)),
        }

    def _accept(self) -> None:
        engine = self._engine
        engine.drop("direction")
        if self._newton is not None:
            self._newton.assign_direction()
            self._history.clear()
            preconditioner.clear(engine)
        engine.assign(lambda v: {"next_strength": model.mm_step(v)})
        engine.rename("normaliser", "accepted_z")
        engine.rename("trial_theta", "theta")
        engine.rename("trial_gradient", "gradient")
        engine.drop("gamma_sum")

    def _extends_step(self, sums: dict[str, float], residuals: Residuals) -> bool:
        """Lengthen a step that fell short late in a fit with high counts, and tell if so.

        What is left then is the error between parts that little traffic joins. Ordinary steps along
        it would grow by only a factor of 1.6 a round, and would push all else out of the history.
        """
        is_late = (
            residuals.residual < SMALL_RESIDUAL
            and residuals.error_bound > HIGH_COUNT_RATIO * residuals.worst_residual
        )
        if self._takes_mm_step or self._newton or self._step_length != 1 or not is_late:
            return False
        best = sums["predicted_gain"] / sums["s_y"] if sums["s_y"] > 0 else 0.0
        if is_short := best > 2 and 0 < 2 * sums["longest_step"] < MAX_STEP:
            self._step_length = min(best, MAX_STEP / sums["longest_step"])
        return is_short

    def _backtrack(self, gain: float, predicted_gain: float) -> None:
        if predicted_gain > 0 and self._step_length > 0.01:
            # The top of the parabola through the predicted gain and the actual one.
            self._step_length *= float(
                np.clip(predicted_gain / (2 * (predicted_gain - gain)), 0.1, 0.5)
            )
        else:
            self._restart()

    def _restart(self) -> None:
        self._history.clear()
        self._takes_mm_step = True


def _optimal_log_scale(v: NodeColumns) -> Floats:
    shift = np.where(v.optimal_total > 0, np.log(v.optimal_total / v.trial_total), -2.0)
    # Soft arrivals hold their group's scale themselves.
    return np.where(v.softness > 0, 0.0, shift) if model.has_soft_arrivals(v) else shift


def _update_soft_counts(engine: Engine) -> None:
    engine.assign(
        lambda v: (
            {"posterior_count": model.soft_posterior_count(v)} if model.has_soft_arrivals(v) else {}
        )
    )


def _clip_step(direction: Floats) -> Floats:
    return np.minimum(np.maximum(direction, -MAX_STEP), MAX_STEP)
