"""Settle the edges' weights (from the graph's structure, costs and a sample), and fit with them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

from choicerank_spark.core.notes import Facts, Notes
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.weights import cost_decay, sample_learning, structure
from choicerank_spark.core.weights.coefficient_search import OutOfRounds, Weighing


def solve_weighted(solver: Solver, features: Mapping[str, str], notes: Notes) -> Facts:
    """Return the summary's `costs`, `structure` and `sample`. `features` names the user's own."""
    engine, settings = solver.engine, solver.settings
    has_costs, is_sampled = "cost" in engine.edge_columns, "seen" in engine.edge_columns
    coefficients = dict(structure.USUAL) if settings.structure else {}
    if settings.uses_costs:
        coefficients["cost"] = -(settings.cost_decay or 0.0)
    ours = {
        **structure.NAMES,
        **({"cost": "cost"} if has_costs and not settings.uses_costs else {}),
    }
    names = ours | {k: f"{x} (column)" if x in ours.values() else x for k, x in features.items()}
    facts: Facts = {"costs": None, "structure": engine.search and engine.search.report(notes)}
    weighing = Weighing(solver, coefficients)
    with contextlib.suppress(OutOfRounds):
        if is_sampled:
            sample_learning.learn(weighing, names, notes)
        else:
            if settings.mean_cost is not None:
                cost_decay.find_decay(weighing, settings.mean_cost, notes)
            weighing.weigh()
        solver.solve()
    if has_costs:
        weighing.look()
        found = 0.0 - weighing.coefficients.get("cost", 0.0)
        facts["costs"] = {"decay": found, "mean_cost": cost_decay.mean_cost(solver)}
    return {
        **facts,
        "sample": sample_learning.describe(solver.progress.learnt, names) if is_sampled else None,
    }
