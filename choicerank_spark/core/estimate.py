"""Run a whole fit on one engine: adjust the traffic, set the weights, solve, and summarise.

`estimate_parts` fits some parts of `--by` at once, as one graph with a node for each part and node.
No edge joins two parts, so each part is one or more groups of that graph, and the solver needs to
know nothing of them. The edges' weights are the whole's probabilities. A node about which a part
tells nothing keeps the prior's mode, so a quiet part has the whole's shares. Without a prior, a
part whose traffic no flow meets is not refused: its departures are met, and its arrivals nearly.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.feasibility import empty_edges, existence, soft_arrivals
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.solver.convergence import (
    RESIDUAL_PER_TOL,
    residual_terms,
    warn_of_rounding,
)
from choicerank_spark.core.solver.loop import (
    Progress,
    RoundCallback,
    Solver,
    initial_strength,
    rescale_start,
)
from choicerank_spark.core.solver.steps import MinoriseMaximise
from choicerank_spark.core.traffic import adjustments, changed_shares, fitted_arrivals, page_views
from choicerank_spark.core.traffic.adjustments import carried_traffic
from choicerank_spark.core.traffic.fitted_arrivals import assign_inflow
from choicerank_spark.core.weights import cost_decay, default_decay, sample_learning, structure
from choicerank_spark.core.weights.coefficient_search import CoefficientSearch, OutOfRounds
from choicerank_spark.errors import InputError, NotConvergedError, amount, counted
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import NodeStrength, Sample, Summary

STRONGEST_NODES = 10  # the summary lists this many
# Parts start near their estimate, and factorising a batch can cost as much as this many rounds.
ROUNDS_BEFORE_NEWTON = 100


def estimate(
    engine: Engine,
    settings: Settings,
    notes: Notes,
    progress: Progress,
    on_round: RoundCallback,
    *,
    features: Mapping[str, str],
    sample_sizes: Sample | None,
    groups: bool = False,
    unit_of_parts: float | None = None,
    is_inversion: bool = False,
    why_too_large: str | None = None,
) -> Summary:
    """Fit the model to the engine's graph, and return the fit's part of the summary.

    The estimate is left in the node table. `features` gives the user's name for each of the edges'
    feature columns. With `groups`, the node table also gets its `group`. A graph with parts has
    their `unit_of_parts`. `why_too_large` is the reason, if any, that a maximum flow cannot be run
    on the driver.
    """
    counted_sides = page_views.counted_sides(engine)
    traffic_totals = adjustments.adjust(engine, settings, notes, unit_of_parts)
    unit, has_parts = traffic_totals["unit"], unit_of_parts is not None
    settings = settings.with_prior_for(unit)
    asked, given_notes = settings, notes
    if has_parts and not settings.has_prior:
        settings, notes = _with_default_prior(engine, settings, unit), Notes(quiet=True)

    engine.assign(lambda v: {"next_strength": initial_strength(v, settings)})
    if settings.solver == "accelerated" and not progress.history:
        rescale_start(engine)
    solver = Solver(engine, settings, progress, on_round, notes)
    if not settings.has_prior:
        _separate_groups(solver, sample_sizes is not None, is_inversion, why_too_large)
    of_weights = solve_weighted(solver, features, sample_sizes, given_notes)

    if groups or settings.interval or not settings.has_prior:
        solver.ensure_groups()
    if not settings.has_prior:
        empty_edges.normalise_strengths(engine)
        empty_edges.report(engine, notes)
    engine.assign(lambda v: {"strength": v.next_strength})
    if solver.trust < settings.initial_trust:
        soft_arrivals.report_softening(engine, solver.trust, notes)
    if not solver.is_balanced_by_group:
        engine.assign(lambda v: {"placed": v.departures})
    missed = fitted_arrivals.measure_arrivals(engine, notes)
    engine.assign(lambda v: {"unplaced": np.where(v.out_degree > 0, 0.0, v.traffic_out)})

    last = progress.history[-1]
    if progress.converged:
        warn_of_rounding(engine, last["doubt"], settings.tol, notes)
    summary: Summary = {
        "converged": progress.converged,
        "rounds": len(progress.history),
        "l1_change": last["l1_change"],
        "residual": last["residual"],
        "doubt": last["doubt"],
        "solver": settings.solver,
        "parameters": asked.parameters,
        "traffic_trust": solver.trust if asked.has_prior else 1.0,
        "counted": counted_sides,
        "count_unit": unit,
        **({} if has_parts else {"traffic_changed": changed_shares.report(notes)}),
        "arrivals_missed": missed,
        **of_weights,
        "sizes": adjustments.sizes(traffic_totals),
        "adjustments": given_notes.adjustments,
        "warnings": given_notes.warnings,
        "strongest": _strongest(engine),
        "history": progress.history,
    }
    if not progress.converged:
        if not settings.accept_unconverged:
            raise NotConvergedError(not_converged_message(progress, settings), summary)
        rounds = counted(summary["rounds"], "round")
        given_notes.warn(f"Not converged after {rounds}; accepted as asked.")
    return summary


def decay_of(summary: Summary) -> float:
    """Return the cost decay that a fit used, which is 0 if it had no costs."""
    return summary["costs"]["decay"] if summary["costs"] else 0.0


def _with_default_prior(engine: Engine, settings: Settings, unit: float) -> Settings:
    """Give the whole of parts without a prior the default one, so that it has an estimate.

    The whole's strengths cancel in such parts, so how it meets its traffic is not reported.
    """
    alpha, beta = Settings().with_prior_for(unit).prior
    engine.assign(
        lambda v: {"alpha": alpha, "beta": beta, "posterior_count": v.arrivals + (alpha - 1)}
    )
    return dataclasses.replace(settings, alpha=alpha, beta=beta, traffic_trust="auto")


def _separate_groups(
    solver: Solver, has_sample: bool, is_inversion: bool, why_too_large: str | None
) -> None:
    """Find the empty edges of a fit without a prior, and refuse what then cannot be done."""
    engine = solver.engine
    empty_edges.separate_groups(solver, why_too_large)
    has_empty_edges = empty_edges.has_empty_edges(engine)
    if not empty_edges.is_traffic_met(solver) or (is_inversion and has_empty_edges):
        engine.assign(lambda v: {"departures": v[solver.departures_column]})
        raise existence.refusal(engine, is_inversion)
    if has_sample and has_empty_edges:
        raise InputError(
            "Without a prior this traffic leaves some edges empty, and a sample's transitions on "
            "those would be impossible. Keep the prior, or leave out --sample."
        )


def _strongest(engine: Engine) -> list[NodeStrength]:
    found = engine.top_nodes(lambda v: np.where(v.in_degree > 0, v.strength, 0.0), STRONGEST_NODES)
    return [{"id": node, "strength": strength} for node, strength in found]


def not_converged_message(progress: Progress, settings: Settings) -> str:
    """Return why the solver stopped short of the estimate, and what to do."""
    if progress.overload and settings.trust == 1:
        load, capacity = map(amount, progress.overload)
        return (
            f"No estimate exists for this traffic: {load} departures can only reach nodes with "
            f"room for {capacity} arrivals, so their strengths sink without end. "
            "Use --traffic-trust auto, which softens the arrivals there."
        )
    last = progress.history[-1]
    is_small = max(last["l1_change"], last["residual"] / RESIDUAL_PER_TOL) < settings.tol
    off = " With counts this large, small figures can hide a wrong share." if is_small else ""
    faster = "use --solver accelerated, " if settings.solver == "mm" else ""
    return (
        f"Not converged after {counted(last['round'], 'round')}: the L1 change is "
        f"{last['l1_change']:.2g} and the residual {last['residual']:.2g} (at the worst node "
        f"{last['worst_residual']:.2g}), with --tol {settings.tol:g}.{off} Raise --max-rounds, "
        f"{faster}"
        "loosen --tol, or keep the result with --accept-unconverged."
    )


def estimate_parts(
    engine: Engine, settings: Settings, progress: Progress, on_round: RoundCallback
) -> None:
    """Fit the engine's graph, and assign `placed` and `fitted_arrivals`.

    Its nodes must have `traffic_in`, the `departures` to fit, and the `traffic_out` to share out.
    """
    engine.assign(lambda v: {"arrivals": carried_traffic(True, v)["arrivals"]})
    engine.assign(
        lambda v: {
            "posterior_count": v.arrivals + (v.alpha - 1),
            "next_strength": initial_strength(v, settings),
        }
    )
    solver = Solver(engine, settings, progress, on_round, Notes(quiet=True), ROUNDS_BEFORE_NEWTON)
    if not settings.has_prior:
        empty_edges.separate_groups(solver)
    # From the start, or an overload in one part would change the fit of the others in its batch.
    solver.balance_by_group()
    if settings.has_prior and settings.trust == "auto":
        soft_arrivals.soften_overloaded_nodes(engine)
    solver.solve()
    engine.assign(lambda v: {"strength": v.next_strength, "placed": v.traffic_out})
    assign_inflow(engine, "fitted_arrivals", lambda v: v.placed)


def assign_residual_terms(engine: Engine) -> dict[str, bool]:
    """Assign each node's `residual_terms` at the estimate, and tell by name which are maxima."""
    is_maximum = {}

    def terms(v: NodeColumns) -> dict[str, Values]:
        found = residual_terms(v, model.gradient(v))
        is_maximum.update({name: isinstance(x, Maximum) for name, x in found.items()})
        return {name: x.values if isinstance(x, Maximum) else x for name, x in found.items()}

    MinoriseMaximise(engine).round()
    engine.assign(terms)
    return is_maximum


def solve_weighted(
    solver: Solver, features: Mapping[str, str], sample_sizes: Sample | None, notes: Notes
) -> Summary:
    """Set the edge weights and solve. Return the summary's `costs`, `structure` and `sample`.

    `features` gives the user's name for each of the edges' feature columns.
    """
    engine, settings = solver.engine, solver.settings
    has_costs = "cost" in engine.edge_columns
    if settings.log_cost and not (has_costs and (settings.uses_costs or sample_sizes)):
        raise InputError(
            "--log-cost is for costs: add --cost-decay K, or --mean-cost X to find it."
        )
    coefficients = dict(structure.DEFAULT_COEFFICIENTS) if settings.structure else {}
    if settings.uses_costs and has_costs:
        coefficients["cost"] = -(settings.cost_decay or 0.0)
    names = _feature_names(features, learns_decay=has_costs and not settings.uses_costs)
    summary: Summary = {"costs": None, "structure": None, "sample": None}
    if engine.neighbour_limit:
        summary["structure"] = engine.neighbour_limit.report(notes)

    search = CoefficientSearch(solver, coefficients)
    with contextlib.suppress(OutOfRounds):
        if sample_sizes and sample_learning.learn(search, names, notes):
            solver.solve()
        else:
            if settings.mean_cost is not None:
                cost_decay.find_decay(search, settings.mean_cost, notes)
            elif has_costs and settings.cost_decay is None and not settings.log_cost:
                default_decay.choose(search, notes)
            search.solve()
    if has_costs:
        search.assign_last_fit()
        summary["costs"] = {"decay": search.decay, "mean_cost": cost_decay.mean_cost(solver)}
    if sample_sizes:
        summary["sample"] = sample_sizes | sample_learning.describe(solver.progress.learnt, names)
    return summary


def _feature_names(features: Mapping[str, str], learns_decay: bool) -> dict[str, str]:
    """Return the summary's name for each column whose coefficient a sample can tell."""
    built_in = structure.FEATURE_NAMES | ({"cost": "cost"} if learns_decay else {})
    taken = built_in.values()
    return built_in | {k: f"{x} (column)" if x in taken else x for k, x in features.items()}
