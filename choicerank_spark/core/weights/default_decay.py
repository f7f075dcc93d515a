"""Choose a decay where there are costs, and neither a decay nor anything to find it from.

The weight is exp(−cost / ℓ). ℓ is five times the median cost from a node to its fifth-nearest,
since nodes are set as densely as trips are short. It is at least half the median trip of the fit
without costs, which keeps the decay mild where the nodes lie in tight clusters.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns
from choicerank_spark.core.engine import EdgeView, Engine
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.weights.coefficient_search import COARSE_TOL, CoefficientSearch

NEIGHBOUR = 5
# Among few edges the fifth-nearest would be among the farthest, so it is within the first quarter.
MAX_NEIGHBOUR_SHARE = 0.25
SPACINGS_PER_LENGTH = 5
MIN_SHARE_OF_TRIP = 0.5
# A median is sought among these powers of 2 times the mean cost. Each pass over the edges keeps one
# of so many sections.
EXPONENTS, SECTIONS, PASSES = (-50.0, 10.0), 8, 6

Excess = Callable[[dict[str, float]], dict[str, float]]
"""Returns, for each of some costs, what lies at or below it less what lies above."""


def choose(search: CoefficientSearch, notes: Notes) -> None:
    """Set the cost's coefficient, and report it."""
    solver, engine = search.solver, search.solver.engine
    if solver.progress.chosen_decay is None:
        sums = engine.edge_totals(lambda edge: {"edges": 1.0, "cost": edge("cost")})
        if not (mean := sums["cost"] / sums["edges"]):
            return
        search.fit_trial(COARSE_TOL)
        spacing = _median(partial(_excess_of_nodes, engine), mean)
        trip = _median(partial(_excess_of_trips, engine, solver.departures_column), mean)
        length = max(SPACINGS_PER_LENGTH * spacing, MIN_SHARE_OF_TRIP * trip)
        solver.progress.chosen_decay = float(f"{1 / (length or mean):.3g}")
    decay = solver.progress.chosen_decay
    search.coefficients["cost"] = -decay
    notes.adjusted(
        "decay_chosen",
        f"Chose a cost decay of {decay:g} from the spacing of the nodes, so a cost of "
        f"{np.log(2) / decay:.3g} more halves an edge's weight. The mean cost of a trip is a "
        "better input: give it as --mean-cost. --cost-decay 0 turns distance off.",
        factor=decay,
    )


def _median(excess: Excess, mean: float) -> float:
    """Return the least cost that has half at or below it. An engine has sums, and no quantiles."""
    low, high = EXPONENTS
    for _ in range(PASSES):
        cuts = np.linspace(low, high, SECTIONS + 1)
        found = excess({f"below{k}": float(mean * 2**x) for k, x in enumerate(cuts[1:-1])})
        section = sum(x < 0 for x in found.values())
        low, high = cuts[section], cuts[section + 1]
    return float(mean * 2**high) if low > EXPONENTS[0] else 0.0


def _excess_of_nodes(engine: Engine, cuts: dict[str, float]) -> dict[str, float]:
    def counts(edge: EdgeView) -> dict[str, Floats]:
        is_other = np.where(edge("cost") > 0, 1.0, 0.0)  # a node is no neighbour of its own
        return {"mass": is_other} | {
            k: np.where(edge("cost") > x, 0.0, is_other) for k, x in cuts.items()
        }

    engine.sum_edges(counts, "src")

    def terms(v: NodeColumns) -> dict[str, Floats]:
        rank = np.minimum(np.maximum(np.floor(MAX_NEIGHBOUR_SHARE * v.mass), 1.0), NEIGHBOUR)
        return {k: np.where(rank > v[k], -1.0, 1.0) * np.minimum(v.mass, 1.0) for k in cuts}

    found = engine.node_totals(terms)
    engine.drop("mass", *cuts)
    return found


def _excess_of_trips(engine: Engine, departures: str, cuts: dict[str, float]) -> dict[str, float]:
    def terms(edge: EdgeView) -> dict[str, Floats]:
        flow, cost = edge(f"src_{departures}") * model.probability(edge), edge("cost")
        # An exact tie must not be left to rounding, which differs between engines.
        return {k: flow * np.where(cost > x, -1.0, 1 + 1e-6) for k, x in cuts.items()}

    return engine.edge_totals(terms)
