"""The two ways to climb the log posterior: the paper's iteration, and L-BFGS.

Both keep the current point in `theta`, and the paper's next iterate from it in `next`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Floats, Values
from choicerank_spark.core.engine import Engine, Largest
from choicerank_spark.core.solver.convergence import Reading, gauges
from choicerank_spark.core.solver.lbfgs import Memory
from choicerank_spark.core.solver.newton import Factor

STEP_CAP = 2.0
# The Hessian's diagonal costs a third sum over the edges, so it serves until a θ moves this far.
MOST_DRIFT = 0.5
STALLED = 1e-6  # of the step that the worst gradient calls for
FINE = 1e-5  # a residual
BUSY = 2e4  # counts, for each of the prior's
ROUNDING = 2e-15  # of a sum of the counts


class Plain:
    """Minorise-maximise: λ ← λ'."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def round(self) -> Reading:
        """Evaluate the point `next` and step from it."""
        engine = self._engine
        engine.assign(lambda v: {"strength": v.next})
        _renew_credit(engine)
        engine.run_phases()
        sums = engine.totals(lambda v: gauges(v, model.gradient(v)))
        engine.assign(lambda v: {"theta": np.log(v.strength), "next": model.plain_step(v)})
        return Reading.of(sums)

    def finish(self) -> None:
        """Drop the working columns."""
        self._engine.drop("theta", "pull", "bend")


class Accelerated:
    """L-BFGS on θ, or Newton's method, with each group's scale set in closed form."""

    def __init__(self, engine: Engine, rescale: bool) -> None:
        self._engine = engine
        self._rescale = rescale
        self._memory = Memory(engine)
        self._started = False
        self._plain = True  # the next trial is the paper's step, which never loses
        self._length = 1.0
        self._drift = np.inf  # of θ, since the Hessian's diagonal was last found
        self._factor: Factor | None = None

    def use(self, factor: Factor) -> None:
        """Take Newton's steps from the next point on."""
        self._factor = factor

    def round(self) -> Reading:
        """Evaluate one trial point, and move there unless the log posterior falls."""
        engine = self._engine
        self._propose()
        engine.run_phases(bend=self._is_stale())
        engine.assign(lambda v: {"slope": model.gradient(v)})
        if not self._started:
            sums = engine.totals(lambda v: gauges(v, v.slope))
            self._move()
            self._started, self._drift = True, np.inf
            return Reading.of(sums)
        sums = engine.totals(lambda v: {**gauges(v, v.slope), **self._step_terms(v)})
        accepted = self._plain or sums["gain"] >= -ROUNDING * sums["credit"]
        reading = Reading.of(sums, sums["gain"], accepted)
        if accepted and self._reaches_further(sums, reading):
            return replace(reading, accepted=False)
        if accepted:
            self._memory.move(sums)
            self._move()
            self._drift += sums["stride"]
            self._plain, self._length = False, 1.0
            # The memory can propose a mere change of scale, which `_set_scale` undoes, for ever.
            if sums["stride"] < STALLED * min(sums["worst"], 1):
                self._forget()
        else:
            self._back_off(sums["gain"], sums["promised"])
        return reading

    def finish(self) -> None:
        """Drop the working columns."""
        self._memory.clear()
        working = "theta trial gradient slope diagonal direction base_total pull bend"
        self._engine.drop(*working.split())

    def _is_stale(self) -> bool:
        return self._factor is None and self._drift > MOST_DRIFT

    def _propose(self) -> None:
        engine, length = self._engine, self._length
        if self._plain:
            engine.assign(lambda v: {"trial": np.log(v.next)})
        else:
            if not engine.has("direction"):
                self._memory.assign_direction()
            engine.assign(lambda v: {"trial": v.theta + length * _capped(v.direction)})
        if self._rescale and self._started:
            self._set_scale()
        engine.assign(lambda v: {"trial": model.bounded(v.trial)})
        engine.assign(lambda v: {"strength": np.exp(v.trial)})
        _renew_credit(engine)

    def _set_scale(self) -> None:
        # Scaling a group changes no probability, so the prior alone decides the best scale:
        # βΣλ = Σ(c⁻ + α − 1) − Σc⁺, and at any point that is Σ(g + βλ).
        self._engine.group_totals(
            lambda v: {
                "budget": v.gradient + v.beta * np.exp(v.theta),
                "spent": v.beta * np.exp(v.trial),
            }
        )
        self._engine.assign(lambda v: {"trial": v.trial + _best_shift(v)})
        self._engine.drop("budget", "spent")

    def _step_terms(self, v: Columns) -> dict[str, Values | Largest]:
        # Term by term: near the optimum, the difference of two totals would be noise.
        step = v.trial - v.theta
        growth = model.ratio(v.offer + v.exit, v.base_total, 1.0)
        prior = v.beta * v.strength * np.expm1(-step)
        return {
            "gain": model.credit_gain(v, step) - v.departures * np.log(growth) + prior,
            "stride": Largest(np.abs(step)),
            "promised": v.gradient * step,
            **self._memory.products(v, step, v.slope),
        }

    def _move(self) -> None:
        engine = self._engine
        engine.drop("direction")
        if self._factor is not None:
            self._factor.assign_direction()
            self._memory.clear()
        elif self._is_stale():
            engine.assign(lambda v: {"diagonal": model.diagonal(v)})
            self._drift = 0.0
        engine.assign(lambda v: {"next": model.plain_step(v), "base_total": v.offer + v.exit})
        engine.rename("trial", "theta")
        engine.rename("slope", "gradient")
        engine.drop("offer", "pull", "bend")

    def _reaches_further(self, sums: dict[str, float], reading: Reading) -> bool:
        """Lengthen a step that fell short, once only the weak joins of a busy graph are left.

        Whole steps would grow towards those by a factor of 1.6 a round, and flush the memory.
        """
        is_late = reading.residual < FINE and reading.doubt > BUSY * reading.worst
        if self._plain or self._factor or self._length != 1 or not is_late:
            return False
        best = sums["promised"] / sums["s_y"] if sums["s_y"] > 0 else 0.0
        if is_short := best > 2 and 0 < 2 * sums["stride"] < STEP_CAP:
            self._length = min(best, STEP_CAP / sums["stride"])
        return is_short

    def _back_off(self, gain: float, promised: float) -> None:
        if promised > 0 and self._length > 0.01:
            # The top of the parabola through what was promised and what was gained.
            self._length *= float(np.clip(promised / (2 * (promised - gain)), 0.1, 0.5))
        else:
            self._forget()

    def _forget(self) -> None:
        self._memory.clear()
        self._plain = True


def _best_shift(v: Columns) -> Floats:
    shift = np.where(v.budget > 0, np.log(v.budget / v.spent), -2.0)
    # Soft arrivals hold their group's scale themselves.
    return np.where(v.softness > 0, 0.0, shift) if model.is_soft(v) else shift


def _renew_credit(engine: Engine) -> None:
    engine.assign(lambda v: {"credit": model.soft_credit(v)} if model.is_soft(v) else {})


def _capped(direction: Floats) -> Floats:
    return np.minimum(np.maximum(direction, -STEP_CAP), STEP_CAP)
