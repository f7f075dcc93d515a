"""Set the edge weights from the graph's structure, costs and a sample, and solve with them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

from choicerank_spark.core.notes import Notes
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.weights import cost_decay, sample_learning, structure
from choicerank_spark.core.weights.coefficient_search import CoefficientSearch, OutOfRounds
from choicerank_spark.errors import InputError
from choicerank_spark.summary import Sample, Summary


def solve_weighted(
    solver: Solver, features: Mapping[str, str], sample_sizes: Sample | None, notes: Notes
) -> Summary:
    """Set the edge weights and solve. Return the summary's `costs`, `structure` and `sample`.

    `features` gives the user's name for each of the edges' feature columns.
    """
    engine, settings = solver.engine, solver.settings
    has_costs = "cost" in engine.edge_columns
    if settings.log_cost and not has_costs:
        raise InputError(
            "--log-cost is for costs: add --cost-decay K, or --mean-cost X to find it."
        )
    coefficients = dict(structure.DEFAULT_COEFFICIENTS) if settings.structure else {}
    if settings.uses_costs:
        coefficients["cost"] = -(settings.cost_decay or 0.0)
    names = _feature_names(features, learns_decay=has_costs and not settings.uses_costs)
    summary: Summary = {"costs": None, "structure": None, "sample": None}
    if engine.neighbour_limit:
        summary["structure"] = engine.neighbour_limit.report(notes)

    search = CoefficientSearch(solver, coefficients)
    with contextlib.suppress(OutOfRounds):
        if sample_sizes:
            sample_learning.learn(search, names, notes)
        else:
            if settings.mean_cost is not None:
                cost_decay.find_decay(search, settings.mean_cost, notes)
            search.apply_weights()
        solver.solve()

    if has_costs:
        search.assign_last_fit()
        decay = 0.0 - search.coefficients.get("cost", 0.0)
        summary["costs"] = {"decay": decay, "mean_cost": cost_decay.mean_cost(solver)}
    if sample_sizes:
        summary["sample"] = sample_sizes | sample_learning.describe(solver.progress.learnt, names)
    return summary


def _feature_names(features: Mapping[str, str], learns_decay: bool) -> dict[str, str]:
    """Return the summary's name for each column whose coefficient a sample can tell."""
    built_in = structure.FEATURE_NAMES | ({"cost": "cost"} if learns_decay else {})
    taken = built_in.values()
    return built_in | {k: f"{x} (column)" if x in taken else x for k, x in features.items()}
