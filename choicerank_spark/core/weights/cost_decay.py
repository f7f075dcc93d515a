"""Find the cost decay that gives a known mean cost, by a coefficient search on the cost alone.

With `--log-cost` the edges hold the logarithms of their costs. The mean that is given is still that
of the costs themselves, and the search compares its logarithm.
"""

from __future__ import annotations

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import EdgeView
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.weights.coefficient_search import (
    COARSE_TOL,
    Centring,
    CoefficientSearch,
    Linearisation,
    OutOfRounds,
)
from choicerank_spark.errors import InputError, MeanOutOfReach

PRECISION = 1e-5
FIRST_TOL = 1e-6  # the mean with no decay is an end of the range, and may be the answer
STEEP_DECAY = 0.5  # a decay is steep if its product with the spread of a source's costs passes this
# The mean has levelled off if a trial lowers it by less than this share of its fall so far.
PLATEAU_SHARE = 0.01


def find_decay(search: CoefficientSearch, target: float, notes: Notes) -> None:
    """Set the cost's coefficient so that a transition costs this much on average."""
    solver, trials = search.solver, search.solver.progress.decay_trials
    target = _in_search_unit(solver, target)
    if trials:  # an interrupted search goes on from its last trial
        search.coefficients["cost"] = -trials[-1][0]
        search.fit_trial(COARSE_TOL)
    else:
        search.fit_trial(FIRST_TOL)
        if _needs_no_decay(search, target, notes):
            return
    mean_target = _MeanCost(solver, target)
    try:
        is_met = search.find(["cost"], mean_target, PRECISION)
    except OutOfRounds:
        if target > trials[0][1]:  # more rounds would only find the range's other end
            raise mean_target.refusal() from None
        raise
    if not is_met and not min(mean for _, mean in trials) <= target <= trials[0][1]:
        raise mean_target.refusal()


def mean_cost(solver: Solver) -> float:
    """Return the mean cost of a transition, at `strength` and `normaliser`."""
    departures, are_logs = f"src_{solver.departures_column}", solver.settings.log_cost

    def terms(edge: EdgeView) -> dict[str, Floats]:
        flow = edge(departures) * model.probability(edge)
        cost = np.exp(edge("cost")) if are_logs else edge("cost")
        return {"departures": flow, "cost": flow * cost}

    sums = solver.engine.edge_totals(terms)
    return sums["cost"] / sums["departures"] if sums["departures"] else 0.0


def _in_search_unit(solver: Solver, mean: float) -> float:
    return float(np.log(max(mean, 1e-300))) if solver.settings.log_cost else mean


def _as_cost(solver: Solver, mean: float) -> float:
    return float(np.exp(mean)) if solver.settings.log_cost else mean


def _needs_no_decay(search: CoefficientSearch, target: float, notes: Notes) -> bool:
    """Tell whether the fit without decay has the mean cost, and refuse one that cannot change."""
    solver, centring = search.solver, search.centring(["cost"])
    sums = solver.engine.node_totals(
        lambda v: {
            "departures": v[solver.departures_column],
            "prior": np.where(v.in_degree > 0, v.alpha - 1, 0.0),
        }
    )
    departures, mean, within = (
        max(sums["departures"], 1e-300),
        _in_search_unit(solver, mean_cost(solver)),
        centring.squares(),
    )
    spread, rounding = float(np.sqrt(within[0] / departures)), 1e-12 * abs(mean)
    is_loose = solver.trust < 1
    is_fixed = spread <= rounding or (not is_loose and not centring.sweep_until_stable(within)[0])
    centring.close()
    if not is_fixed:
        # A little above is within the first fit's own error.
        if is_needed := not -1e-6 * spread - rounding <= target - mean <= 1e-4 * spread + rounding:
            solver.progress.decay_trials.append((0.0, mean))
        return not is_needed
    fixed = (
        f"The traffic already fixes the mean cost, at about {_as_cost(solver, mean):.6g}: all "
        "flows that meet it cost the same, so --mean-cost tells no decay"
    )
    if abs(target - mean) > spread * (0.01 + sums["prior"] / departures) + rounding:
        asked = solver.settings.mean_cost
        raise InputError(f"{fixed}, and {asked:g} cannot be reached. Leave it out.")
    notes.warn(f"{fixed}. None was used.")
    return True


class _MeanCost:
    """The `TargetMeans` of a mean cost. It records each trial, and refuses a mean out of reach."""

    def __init__(self, solver: Solver, target: float) -> None:
        self._solver, self._target = solver, target
        self._trials = solver.progress.decay_trials

    def linearise(self, centring: Centring, at: Floats) -> Linearisation:
        decay, departures = float(0.0 - at[0]), self._solver.total_departures()
        if self._solver.settings.log_cost:
            mean = _in_search_unit(self._solver, mean_cost(self._solver))
        else:
            mean = centring.total_over_flows("cost") / departures
        spread = np.sqrt(centring.squares() / departures)
        is_too_high = self._target > self._trials[0][1]
        if decay != self._trials[-1][0]:
            self._trials.append((decay, mean))
            log.info(
                "Cost decay %.6g gives a mean cost of %.6g.", decay, _as_cost(self._solver, mean)
            )
            if self._has_plateaued(float(spread[0])) and (
                is_too_high or self._target < mean - self._entropy() / departures / decay
            ):
                raise self.refusal()
        # Too high a mean is refused with the range, so the other end of that must be found.
        gap = -2 * spread if is_too_high else np.array([self._target - mean])
        centring.sweep()
        return Linearisation(
            gap,
            np.diag(centring.squares() / departures),
            spread,
            spread / 10,
            negligible_coefficient=0.0,
        )

    def refusal(self) -> InputError:
        means = [_as_cost(self._solver, mean) for _, mean in self._trials]
        asked, lowest, highest = self._solver.settings.mean_cost, min(means), means[0]
        return MeanOutOfReach(
            f"--mean-cost {asked:g} cannot be reached. With this traffic the mean cost runs "
            f"from about {lowest:.6g} (a steep decay) to {highest:.6g} (no decay). Check its unit."
        )

    def _has_plateaued(self, spread: float) -> bool:
        (_, highest), (_, before), (decay, mean) = self._trials[0], *self._trials[-2:]
        if spread <= 1e-9 * abs(highest):  # each source takes its cheapest edges alone
            return True
        # The mean also rests once the far edges are empty, before the decay tells near ones apart.
        fall = min(abs(highest - mean), 5 * abs(mean))
        return decay * spread > STEEP_DECAY and before - mean <= PLATEAU_SHARE * fall

    def _entropy(self) -> float:
        """Return the choices' total entropy, which over the decay bounds the cost's fall."""
        departures = f"src_{self._solver.departures_column}"

        def terms(edge: EdgeView) -> dict[str, Floats]:
            share = np.maximum(model.probability(edge), 1e-300)
            return {
                "nats": -edge(departures) * share * np.log(share),
                "departures": edge(departures) * share,
            }

        # One nat more for each departure allows for what the weights and the prior add.
        return sum(self._solver.engine.edge_totals(terms).values())
