"""The decay behind a known mean cost: `coefficients` with the cost as its one feature."""

from __future__ import annotations

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import Edge
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.weights.centring import Centring
from choicerank_spark.core.weights.coefficient_search import ROUGH_TOL, OutOfRounds, Slope, Weighing
from choicerank_spark.errors import InputError

PRECISION = 1e-5
FIRST_TOL = 1e-6  # the mean with no decay is an end of the range, and may be the answer
STEEP = 0.5  # a decay, times the spread of a source's costs
LEVEL = 0.01  # of the fall so far: a mean that falls less has levelled off


def find_decay(weighing: Weighing, target: float, notes: Notes) -> None:
    """Set the cost's coefficient so that a transition costs this much on average."""
    solver, trials = weighing.solver, weighing.solver.progress.decay_trials
    if trials:  # an interrupted search goes on from its last trial
        weighing.coefficients["cost"] = -trials[-1][0]
        weighing.trial(ROUGH_TOL)
    else:
        weighing.trial(FIRST_TOL)
        if _needs_no_decay(weighing, target, notes):
            return
    aim = _MeanCost(solver, target)
    try:
        is_met = weighing.search(["cost"], aim, PRECISION)
    except OutOfRounds:
        if target > trials[0][1]:  # more rounds would only find the range's other end
            raise aim.refusal() from None
        raise
    if not is_met and not min(mean for _, mean in trials) <= target <= trials[0][1]:
        raise aim.refusal()


def mean_cost(solver: Solver) -> float:
    """Return the mean cost of a transition, at `strength` and `offer`."""
    trips = f"src_{solver.trips}"

    def terms(edge: Edge) -> dict[str, Floats]:
        flow = edge(trips) * model.share(edge)
        return {"trips": flow, "cost": flow * edge("cost")}

    sums = solver.engine.edge_totals(terms)
    return sums["cost"] / sums["trips"] if sums["trips"] else 0.0


def _needs_no_decay(weighing: Weighing, target: float, notes: Notes) -> bool:
    solver, centring = weighing.solver, weighing.centring(["cost"])
    sums = solver.engine.totals(
        lambda v: {"trips": v[solver.trips], "prior": np.where(v.in_degree > 0, v.alpha - 1, 0.0)}
    )
    trips, mean, within = max(sums["trips"], 1e-300), mean_cost(solver), centring.squares()
    spread, rounding = float(np.sqrt(within[0] / trips)), 1e-12 * abs(mean)
    is_loose = solver.trust < 1 or solver.progress.exit_strength
    is_fixed = spread <= rounding or (not is_loose and not centring.exhaust(within)[0])
    centring.close()
    if not is_fixed:
        # A little above is within the first fit's own error.
        if is_needed := not -1e-6 * spread - rounding <= target - mean <= 1e-4 * spread + rounding:
            solver.progress.decay_trials.append((0.0, mean))
        return not is_needed
    fixed = (
        f"The traffic already fixes the mean cost, at about {mean:.6g}: all flows that meet it "
        "cost the same, so --mean-cost tells no decay"
    )
    if abs(target - mean) > spread * (0.01 + sums["prior"] / trips) + rounding:
        raise InputError(f"{fixed}, and {target:g} cannot be reached. Leave it out.")
    notes.warn(f"{fixed}. None was used.")
    return True


class _MeanCost:
    """An `Aim` that keeps its trials in the progress, and gives up on a mean out of reach."""

    def __init__(self, solver: Solver, target: float) -> None:
        self._solver, self._target = solver, target
        self._trials = solver.progress.decay_trials

    def measure(self, centring: Centring, at: Floats) -> Slope:
        engine, decay = self._solver.engine, float(0.0 - at[0])
        trips = engine.totals(lambda v: {"trips": v[self._solver.trips]})["trips"]
        mean, spread = centring.at_sources("cost") / trips, np.sqrt(centring.squares() / trips)
        is_too_high = self._target > self._trials[0][1]
        if decay != self._trials[-1][0]:
            self._trials.append((decay, mean))
            log.info("Cost decay %.6g gives a mean cost of %.6g.", decay, mean)
            if self._has_levelled(float(spread[0])) and (
                is_too_high or self._target < mean - self._entropy() / trips / decay
            ):
                raise self.refusal()
        # Too high a mean is refused with the range, so the other end of that must be found.
        gap = -2 * spread if is_too_high else np.array([self._target - mean])
        centring.sweep()
        return Slope(gap, np.diag(centring.squares() / trips), spread, spread / 10, slight=0.0)

    def refusal(self) -> InputError:
        lowest, highest = min(mean for _, mean in self._trials), self._trials[0][1]
        return InputError(
            f"--mean-cost {self._target:g} cannot be reached. With this traffic the mean cost runs "
            f"from about {lowest:.6g} (a steep decay) to {highest:.6g} (no decay). Check its unit."
        )

    def _has_levelled(self, spread: float) -> bool:
        (_, highest), (_, before), (decay, mean) = self._trials[0], *self._trials[-2:]
        if spread <= 1e-9 * abs(highest):  # each source takes its cheapest edges alone
            return True
        # The mean also rests once the far edges are empty, before the decay tells near ones apart.
        fall = min(abs(highest - mean), 5 * abs(mean))
        return decay * spread > STEEP and before - mean <= LEVEL * fall

    def _entropy(self) -> float:
        """Return the choices' entropy. Over the decay, it bounds how far the cost can yet fall."""
        trips = f"src_{self._solver.trips}"

        def terms(edge: Edge) -> dict[str, Floats]:
            share = np.maximum(model.share(edge), 1e-300)
            return {"nats": -edge(trips) * share * np.log(share), "trips": edge(trips) * share}

        # A nat more a trip, for what the weights and the prior add.
        return sum(self._solver.engine.edge_totals(terms).values())
