"""Weights that fall with an edge's cost, and the search for the decay behind a known mean cost."""

from __future__ import annotations

from collections.abc import Callable

from scipy.optimize import brentq

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Floats
from choicerank_spark.core.loop import Solver
from choicerank_spark.core.notes import Facts, log
from choicerank_spark.errors import InputError

SEARCH_TOL = 1e-5  # trial fits need the mean cost to a few digits, not every strength to eight
DOUBLINGS = 7
_STEEP = 1e30


class _Unfinished(Exception):
    """A trial fit ran out of rounds."""


def solve_with_costs(solver: Solver) -> Facts:
    """Fit at the given decay, or at the one that is found. Return it and the fitted mean cost."""
    settings = solver.settings
    decay = settings.cost_decay
    if settings.mean_cost is not None:
        try:
            decay = _search(solver, settings.mean_cost)
        except _Unfinished as stopped:
            return {"decay": stopped.args[0], "mean_cost": _mean_cost(solver)}
    solver.engine.set_decay(decay or 0.0)
    solver.solve()
    return {"decay": decay, "mean_cost": _mean_cost(solver)}


def _search(solver: Solver, target: float) -> float:
    def mean_at(decay: float) -> float:
        # Trials are remembered, so a resumed search retraces its steps without fitting again.
        known = dict(solver.progress.decay_trials)
        if decay not in known:
            solver.engine.set_decay(decay)
            solver.solve(max(solver.settings.tol, SEARCH_TOL))
            if not solver.progress.converged:
                raise _Unfinished(decay)
            known[decay] = _mean_cost(solver)
            solver.progress.decay_trials.append((decay, known[decay]))
            log.info("Cost decay %.6g gives a mean cost of %.6g.", decay, known[decay])
        return known[decay]

    highest = lowest = mean_at(0.0)
    spread = highest - _mean_least_cost(solver)
    if abs(target - highest) <= 1e-6 * abs(spread) + 1e-12 * abs(highest):
        return 0.0
    low = 0.0
    for doubling in range(DOUBLINGS if spread > 1e-12 * abs(highest) else 0):
        high, before = 2.0**doubling / spread, lowest
        lowest = mean_at(high)
        if lowest <= target < highest:
            return float(brentq(lambda k: mean_at(k) - target, low, high, xtol=1e-5 * high))
        if before - lowest < 1e-3 * spread:
            break
        low = high
    raise InputError(
        f"--mean-cost {target:g} cannot be reached. With this traffic the mean cost runs from "
        f"about {lowest:.6g} (a steep decay) to {highest:.6g} (no decay). Check its unit."
    )


def _mean_cost(solver: Solver) -> float:
    solver.engine.gather("next", "offer", "weighted")
    solver.engine.gather("next", "priced", "cost")
    return _per_departure(solver, lambda v: model.ratio(v.priced, v.offer))


def _mean_least_cost(solver: Solver) -> float:
    # Under a steep enough decay, a source's largest log weight tells its cheapest edge.
    solver.engine.set_decay(_STEEP)
    return _per_departure(solver, lambda v: -v.top / _STEEP)


def _per_departure(solver: Solver, cost: Callable[[Columns], Floats]) -> float:
    trips = "placed" if solver.engine.has("placed") else "departures"
    sums = solver.engine.totals(lambda v: {"cost": v[trips] * cost(v), "trips": v[trips]})
    solver.engine.drop("priced")
    return sums["cost"] / sums["trips"] if sums["trips"] else 0.0
