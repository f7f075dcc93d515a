"""Settle the edges' weights (from the graph's structure, costs and a sample), and fit with them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

from choicerank_spark.core.notes import Facts, Notes
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.weights import cost_decay, sample_learning, structure
from choicerank_spark.core.weights.coefficient_search import CoefficientSearch, OutOfRounds


def solve_weighted(solver: Solver, features: Mapping[str, str], notes: Notes) -> Facts:
    """Return the summary's `costs`, `structure` and `sample`. `features` names the user's own."""
    engine, settings = solver.engine, solver.settings
    has_costs, is_sampled = "cost" in engine.edge_columns, "sample_count" in engine.edge_columns
    coefficients = dict(structure.DEFAULT_COEFFICIENTS) if settings.structure else {}
    if settings.uses_costs:
        coefficients["cost"] = -(settings.cost_decay or 0.0)
    ours = {
        **structure.FEATURE_NAMES,
        **({"cost": "cost"} if has_costs and not settings.uses_costs else {}),
    }
    names = ours | {k: f"{x} (column)" if x in ours.values() else x for k, x in features.items()}
    facts: Facts = {
        "costs": None,
        "structure": engine.neighbour_limit and engine.neighbour_limit.report(notes),
    }
    search = CoefficientSearch(solver, coefficients)
    with contextlib.suppress(OutOfRounds):
        if is_sampled:
            sample_learning.learn(search, names, notes)
        else:
            if settings.mean_cost is not None:
                cost_decay.find_decay(search, settings.mean_cost, notes)
            search.apply_weights()
        solver.solve()
    if has_costs:
        search.assign_last_fit()
        found = 0.0 - search.coefficients.get("cost", 0.0)
        facts["costs"] = {"decay": found, "mean_cost": cost_decay.mean_cost(solver)}
    return {
        **facts,
        "sample": sample_learning.describe(solver.progress.learnt, names) if is_sampled else None,
    }
