"""Compute a finished fit's probability, expected count and count interval for each edge."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np
from scipy.special import ndtri

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import EdgeFormula, EdgeView, Engine, Exported
from choicerank_spark.core.feasibility import empty_edges
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.core.uncertainty import count_intervals
from choicerank_spark.core.weights import edge_effects, remote_targets
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import Summary


def export_flows(
    engine: Engine, settings: Settings, progress: Progress, summary: Summary
) -> Exported | None:
    """Export a finished fit's output for each edge, or None if `flows_from_input` can compute it.

    With `--count-interval`, this also adds `count_intervals` to the summary.
    """
    level, learnt = settings.count_interval, progress.learnt
    if level is None:
        # Only the engine knows the graph's structure, which edges are empty and which nodes remote.
        is_needed = engine.neighbour_limit or empty_edges.has_empty_edges(engine)
        is_needed = is_needed or remote_targets.has_remote_targets(engine)
        return engine.export_edges(model.edge_flows) if is_needed else None
    is_sampled = "range_shape" in learnt
    shape = learnt.get("range_shape", edge_effects.DEFAULT_SHAPE)
    summary["count_intervals"] = {"level": level, "scatter": shape, "from_sample": is_sampled}
    variance_terms, formula = count_interval_formulas(summary)
    engine.sum_edges(variance_terms, "src")
    return engine.export_edges(formula)


def count_interval_formulas(summary: Summary) -> tuple[EdgeFormula, EdgeFormula]:
    """Return the terms to sum at each source, and the formula for the flows and intervals."""
    asked = summary["count_intervals"]
    shape, is_sampled = asked["scatter"], asked["from_sample"]
    z = float(ndtri((1 + asked["level"]) / 2))
    is_estimated = any(x["kind"].endswith("_estimated") for x in summary["adjustments"])
    is_counted, unit = "arrivals" in summary["counted"] and not is_estimated, summary["count_unit"]
    are_exact = is_counted and summary["traffic_trust"] >= 1

    def formula(edge: EdgeView) -> dict[str, Floats]:
        interval = count_intervals.count_interval(shape, is_sampled, z, unit, edge)
        if are_exact:
            interval = count_intervals.within_arrivals(interval, edge)
        return {**model.edge_flows(edge), **interval}

    return partial(count_intervals.normaliser_variance_terms, shape, is_sampled), formula


def view_of_flows(column: EdgeView) -> EdgeView:
    """Show edges that have their `probability` as those of a fit in which every strength is 1."""

    def edge(name: str) -> Floats:
        if name in ("dst_strength", "src_normaliser"):
            return np.ones(())
        return column("probability" if name == "w" else name)

    return edge


def flows_from_input(edge: EdgeView, present: Collection[str], decay: float) -> dict[str, Floats]:
    """Return `model.edge_flows` for edges outside an engine, from their weights and costs.

    `present` names the columns that the edges have.
    """

    def with_w(name: str) -> Floats:
        is_unweighted = "weight" not in present and (name == "weight" or "cost" not in present)
        if name in ("weight", "w") and is_unweighted:
            return np.ones(())
        if name == "w":
            logs = model.log_weight({"cost": -decay} if "cost" in present else {}, with_w)
            return model.edge_weight(logs, edge("src_max_log_weight"))
        return edge(name)

    return model.edge_flows(with_w)
