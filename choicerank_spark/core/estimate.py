"""Run a whole fit on one engine: adjust the traffic, solve, and summarise the result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility import empty_edges, existence, soft_arrivals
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
from choicerank_spark.errors import InputError, NotConvergedError, amount, counted
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import NodeStrength, Sample, Summary

STRONGEST_NODES = 10  # the summary lists this many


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
    has_parts: bool = False,
    is_inversion: bool = False,
    why_too_large: str | None = None,
) -> Summary:
    """Fit the model to the engine's graph, and return the fit's part of the summary.

    The estimate is left in the node table. `features` gives the user's name for each of the edges'
    feature columns. With `groups`, the node table also gets its `group`. `why_too_large` is the
    reason, if any, that a maximum flow cannot be run on the driver.
    """
    counted_sides = page_views.counted_sides(engine)
    traffic_totals = adjustments.adjust(engine, settings, notes)
    asked, given_notes = settings, notes
    if has_parts and not settings.has_prior:
        settings, notes = _with_default_prior(engine, settings), Notes(quiet=True)

    engine.assign(lambda v: {"next_strength": initial_strength(v, settings)})
    if settings.solver == "accelerated" and not progress.history:
        rescale_start(engine)
    solver = Solver(engine, settings, progress, on_round, notes)
    if not settings.has_prior:
        _separate_groups(solver, sample_sizes is not None, is_inversion, why_too_large)
    of_weights = weighted_fit.solve_weighted(solver, features, sample_sizes, given_notes)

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


def _with_default_prior(engine: Engine, settings: Settings) -> Settings:
    """Give the whole of parts without a prior the default one, so that it has an estimate.

    The whole's strengths cancel in such parts, so how it meets its traffic is not reported.
    """
    alpha, beta = Settings.alpha, Settings.beta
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
