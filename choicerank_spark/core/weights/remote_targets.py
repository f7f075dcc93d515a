"""Take the cost that all ways to a remote node share off its edges.

A cost that all of a node's in-edges have is taken up by its strength, and changes no flow. But the
prior resists a huge strength, and `model.edge_weight` has a floor, below which costs no longer
differ. So such a cost is kept as the node's `remoteness`, and the weights are set without it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns
from choicerank_spark.core.engine import EdgeView, Engine

REMOTE_NATS = 10.0  # a remote node's weights lie this far below their sources' largest
NEGLIGIBLE_SHARE = 1e-9  # of the flow


def has_remote_targets(engine: Engine) -> bool:
    """Tell whether any node has a `remoteness`."""
    return engine.has("remoteness")


def find_by_weights(engine: Engine, decay: float) -> bool:
    """Add to the `remoteness` of each node that has only tiny weights, and tell if any has."""

    def is_remote(v: NodeColumns) -> Floats:
        return np.where(v.mass > math.exp(-REMOTE_NATS), 0.0, v.mass)

    return _add_remoteness(engine, decay, lambda edge: edge("w"), is_remote)


def find_by_flows(engine: Engine, decay: float, departures: str) -> bool:
    """Do so for each node that the last fit could supply only by edges at the floor of the weights.

    That is a node which is near only to itself, or to others that are as remote.
    """
    floor = 2 * math.exp(model.MIN_LOG_WEIGHT)

    def floored_flow(edge: EdgeView) -> Floats:
        flow = edge(f"src_{departures}") * model.probability(edge)
        return np.where(edge("w") > floor, 0.0, flow)

    return _add_remoteness(
        engine, decay, floored_flow, lambda v: v.mass - NEGLIGIBLE_SHARE * (v.arrivals + v.beta)
    )


def _add_remoteness(
    engine: Engine,
    decay: float,
    mass: Callable[[EdgeView], Floats],
    is_remote: Callable[[NodeColumns], Floats],
) -> bool:
    """Add the mean, by `mass`, of what a node's in-edges cost beyond their sources' usual cost."""
    engine.sum_edges(lambda edge: {"mass": mass(edge)}, "dst")
    found = engine.node_totals(lambda v: {"nodes": np.where(is_remote(v) > 0, 1.0, 0.0)})["nodes"]
    if not found:
        engine.drop("mass")
        return False
    had_any = has_remote_targets(engine)
    if not had_any:
        engine.assign(lambda v: {"remoteness": 0.0})

    def cost(edge: EdgeView) -> Floats:
        return edge("cost") - edge("dst_remoteness")

    def added(v: NodeColumns) -> Floats:
        beyond = np.where(is_remote(v) > 0, model.safe_divide(v.total_cost, v.mass), 0.0)
        return np.where(beyond * decay > REMOTE_NATS, beyond, 0.0)

    engine.sum_edges(lambda edge: {"mass": edge("w"), "total_cost": edge("w") * cost(edge)}, "src")
    engine.assign(lambda v: {"usual_cost": model.safe_divide(v.total_cost, v.mass)})
    engine.sum_edges(
        lambda edge: {
            "mass": mass(edge),
            "total_cost": mass(edge) * (cost(edge) - edge("src_usual_cost")),
        },
        "dst",
    )
    if is_changed := engine.node_totals(lambda v: {"cost": added(v)})["cost"] > 0:
        # The strengths so far made up for that cost, and would be a worse start than none.
        engine.assign(
            lambda v: {"remoteness": v.remoteness + added(v), "next_strength": model.prior_mode(v)}
        )
    engine.drop(
        "mass", "total_cost", "usual_cost", *([] if had_any or is_changed else ["remoteness"])
    )
    return is_changed
