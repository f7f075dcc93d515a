"""Run a whole fit on one engine: adjust the traffic, solve, and summarise the result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility import soft_arrivals
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.solver.convergence import RESIDUAL_PER_TOL, warn_of_rounding
from choicerank_spark.core.solver.loop import (
    Progress,
    RoundCallback,
    Solver,
    initial_strength,
    rescale_start,
)
from choicerank_spark.core.traffic import adjustments, fitted_arrivals, page_views
from choicerank_spark.core.weights import weighted_fit
from choicerank_spark.errors import NotConvergedError, amount, counted
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import NodeStrength, Sample, Summary

STRONGEST_NODES = 10  # the summary lists this many


def initial_progress(settings: Settings) -> Progress:
    """Return the progress of a fit that has not begun."""
    return Progress(exit_strength=settings.initial_exit_strength)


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
) -> Summary:
    """Fit the model to the engine's graph, and return the fit's part of the summary.

    The estimate is left in the node table. `features` gives the user's name for each of the edges'
    feature columns. With `groups`, the node table also gets its `group`.
    """
    counted_sides = page_views.counted_sides(engine)
    traffic_totals = adjustments.adjust(engine, settings, notes)

    engine.assign(lambda v: {"next_strength": initial_strength(v, settings)})
    if settings.solver == "accelerated" and not progress.history:
        rescale_start(engine)
    solver = Solver(engine, settings, progress, on_round, notes)
    of_weights = weighted_fit.solve_weighted(solver, features, sample_sizes, notes)

    if groups or settings.interval or not settings.has_prior:
        solver.ensure_groups()
    engine.assign(lambda v: {"strength": v.next_strength})
    if not settings.has_prior:
        _normalise_groups(engine)
    if solver.trust < settings.initial_trust:
        soft_arrivals.report_softening(engine, solver.trust, notes)
    if not solver.is_balanced_by_group:
        engine.assign(lambda v: {"placed": v.departures})
    missed = fitted_arrivals.measure_arrivals(engine, notes)
    adjustments.report_unplaced(engine, progress.exit_strength, notes)

    last = progress.history[-1]
    if progress.converged:
        warn_of_rounding(engine, last["doubt"], settings.tol, notes)
    summary: Summary = {
        "converged": progress.converged,
        "rounds": len(progress.history),
        "l1_change": last["l1_change"],
        "residual": last["residual"],
        "doubt": last.get("doubt"),
        "solver": settings.solver,
        "parameters": dataclasses.asdict(settings),
        "exit_strength": progress.exit_strength,
        "traffic_trust": solver.trust,
        "counted": counted_sides,
        "arrivals_missed": missed,
        **of_weights,
        "sizes": adjustments.sizes(traffic_totals),
        "adjustments": notes.adjustments,
        "warnings": notes.warnings,
        "strongest": _strongest(engine),
        "history": progress.history,
    }
    if not progress.converged:
        if not settings.accept_unconverged:
            raise NotConvergedError(not_converged_message(progress, settings), summary)
        notes.warn(f"Not converged after {counted(summary['rounds'], 'round')}; accepted as asked.")
    return summary


def decay_of(summary: Summary) -> float:
    """Return the cost decay that a fit used, which is 0 if it had no costs."""
    return summary["costs"]["decay"] if summary["costs"] else 0.0


def _normalise_groups(engine: Engine) -> None:
    """Give each group's strengths a mean of 1, since without a prior their scale is free."""
    engine.group_totals(
        lambda v: {"group_size": np.where(v.strength > 0, 1.0, 0.0), "mass": v.strength}
    )
    engine.assign(lambda v: {"next_strength": v.strength * v.group_size / v.mass})
    engine.assign(lambda v: {"strength": v.next_strength})
    engine.drop("group_size", "mass")


def _strongest(engine: Engine) -> list[NodeStrength]:
    found = engine.top_nodes(lambda v: np.where(v.in_degree > 0, v.strength, 0.0), STRONGEST_NODES)
    return [{"id": node, "strength": strength} for node, strength in found]


def not_converged_message(progress: Progress, settings: Settings) -> str:
    """Return why the solver stopped short of the estimate, and what to do."""
    if progress.overload and not progress.exit_strength and not settings.remedy:
        load, capacity = map(amount, progress.overload)
        return (
            f"No estimate exists for this traffic: {load} departures can only reach nodes with "
            f"room for {capacity} arrivals, so their strengths sink without end. "
            "Use --traffic-trust auto, which softens the arrivals there, or --exit-strength auto."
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
