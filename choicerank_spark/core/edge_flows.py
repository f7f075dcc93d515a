"""What a fit says of each edge, as one formula: its flow and, if asked, the range of its count."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np
from scipy.special import ndtri

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import EdgeFormula, EdgeView, Engine
from choicerank_spark.core.notes import Facts
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.core.weights import edge_effects
from choicerank_spark.options.settings import Settings


def output_formula(
    engine: Engine, settings: Settings, progress: Progress, facts: Facts
) -> EdgeFormula:
    """Return the formula for a finished fit, and add `count_intervals` to its facts."""
    level, learnt = settings.count_interval, progress.learnt
    if level is None:
        return model.edge_flows
    shape, is_sampled = (
        learnt.get("range_shape", edge_effects.DEFAULT_SHAPE),
        "range_shape" in learnt,
    )
    engine.sum_edges(partial(edge_effects.normaliser_variance_terms, shape, is_sampled), "src")
    ranges = partial(edge_effects.count_interval, shape, is_sampled, float(ndtri((1 + level) / 2)))
    facts["count_intervals"] = {"level": level, "scatter": shape, "from_sample": is_sampled}
    is_guessed = "arrivals" not in facts["counted"] or settings.missing_traffic == "estimate"
    if is_guessed or facts["traffic_trust"] < 1 or facts["exit_strength"]:
        return lambda edge: {**model.edge_flows(edge), **ranges(edge)}
    return lambda edge: {
        **model.edge_flows(edge),
        **edge_effects.within_arrivals(ranges(edge), edge),
    }


def flows_from_input(edge: EdgeView, present: Collection[str], decay: float) -> dict[str, Floats]:
    """Return `model.edge_flows` outside an engine, for edges with at most a weight and a cost."""

    def weighed(name: str) -> Floats:
        is_unweighted = "weight" not in present and (name == "weight" or "cost" not in present)
        if name in ("weight", "w") and is_unweighted:
            return np.ones(())
        if name == "w":
            logs = model.log_weight({"cost": -decay} if "cost" in present else {}, weighed)
            return model.edge_weight(logs, edge("src_max_log_weight"))
        return edge(name)

    return model.edge_flows(weighed)
