"""Prepare a fit without a prior, so that it has the flows of iterative proportional fitting (IPF).

Finite strengths may not exist: the flow on some edges tends to 0 only as strengths move apart
without end. Those edges get the weight 0, and each of the groups that are left is fitted on its own
traffic.

A node takes part twice, as a source and as a target. If some flow meets the traffic, IPF tends to 0
on exactly the edges that no such flow uses. Those join different strongly connected components of a
maximum flow's residual graph, and within each component finite strengths exist.

If no flow meets the traffic, IPF's flows still have a limit in which the departures are met. The
sources that have too many departures keep their targets to themselves, and each side of that
minimum cut is fitted on its own traffic, with further cuts where they are needed.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, Ints, NodeColumns, Values
from choicerank_spark.core.engine import Engine, LogWeight, Maximum
from choicerank_spark.core.feasibility import existence
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.solver.loop import Solver
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.errors import MAX_EXAMPLES, SetupError, counted, listing

# A group's departures and arrivals may differ by this share, as rounded figures do.
MAX_IMBALANCE = 1e-6

_EMPTY = NodeAdjustment(
    "empty_edges",
    lambda v: v.empty_in_edges,
    "No flow that meets the traffic uses {amount} of the edges, so they get 0. "
    "They lead to {nodes}",
)
_NO_STRENGTH = NodeAdjustment(
    "undefined_strengths",
    lambda v: np.where(v.arrivals > 0, 0.0, np.minimum(v.in_degree, 1.0)),
    "The strength is not defined for {nodes} with no arrivals, where it tends to 0",
)


def separate_groups(solver: Solver, why_too_large: str | None = None) -> None:
    """Give the empty edges the weight 0, and scale each group's departures to its arrivals.

    `why_too_large` is the reason, if any, that the graph cannot be brought to the driver.
    """
    engine = solver.engine
    is_balanced = _assign_one_component_if_sure(engine)
    if not is_balanced:
        if why_too_large:
            raise SetupError(
                f"A fit without a prior is first checked by maximum flow, and {why_too_large}. "
                "Use a weak prior instead, such as --alpha 1.001 --beta 0.001."
            )
        src, dst, _ = engine.edge_list()
        traffic = engine.array("departures"), engine.array("arrivals")
        sources, targets = (x.astype(float) for x in components(src, dst, *traffic))
        engine.set_columns(source_component=sources, target_component=targets)
    if _count_empty_edges(engine):
        set_weights(engine, partial(model.log_weight, {}))
    if not is_balanced:
        solver.balance_by_group()
        engine.assign(
            lambda v: {
                "departures": np.where(v.source_component > 0, v.departures, 0.0),
                "posterior_count": np.where(v.target_component > 0, v.posterior_count, 0.0),
            }
        )


def has_empty_edges(engine: Engine) -> bool:
    """Tell whether `separate_groups` gave any edge the weight 0."""
    return engine.has("empty_in_edges")


def set_weights(engine: Engine, log_weight: LogWeight) -> None:
    """Set the engine's weights, and keep those of any empty edges at 0."""
    is_masked = has_empty_edges(engine)
    engine.set_weights(partial(model.without_empty_edges, log_weight) if is_masked else log_weight)


def is_traffic_met(solver: Solver) -> bool:
    """Tell, after `separate_groups`, whether the flows will have the arrivals that were given."""

    def gaps(v: NodeColumns) -> dict[str, Maximum]:
        given = v[solver.departures_column]
        return {
            "departures": Maximum(model.safe_divide(np.abs(v.departures - given), given)),
            "arrivals": Maximum(model.safe_divide(v.arrivals - v.posterior_count, v.arrivals)),
        }

    return max(solver.engine.node_totals(gaps).values()) <= MAX_IMBALANCE


def normalise_strengths(engine: Engine) -> None:
    """Give each group's strengths a mean of 1, since their scale is free. Groups must be found."""
    engine.group_totals(lambda v: {"group_size": 1.0, "mass": v.next_strength})

    def normalised(v: NodeColumns) -> dict[str, Values]:
        scaled = v.next_strength * v.group_size / v.mass
        # A warm start takes no 0, so the least strength stands for it.
        least = np.exp(-model.THETA_LIMIT)
        return {"next_strength": np.where(_NO_STRENGTH.amount_at_node(v) > 0, least, scaled)}

    engine.assign(normalised)
    engine.drop("group_size", "mass")


def report(engine: Engine, notes: Notes) -> None:
    """Record which edges are empty, and which strengths are not defined. Groups must be found."""
    for finding in (*([_EMPTY] if has_empty_edges(engine) else []), _NO_STRENGTH):
        finding.report(engine, engine.node_totals(finding.terms), notes)
    engine.group_totals(lambda v: {"group_size": np.where(v.arrivals > 0, 1.0, 0.0)})
    sums = engine.node_totals(
        lambda v: {"groups": Maximum(v.target_component), "size": Maximum(v.group_size)}
    )
    if sums["groups"] > 1:
        smaller = sums["size"] - 1
        main = engine.node_totals(
            lambda v: {"x": Maximum(np.where(v.group_size > smaller, v.target_component, 0.0))}
        )["x"]
        outside = engine.top_nodes(
            lambda v: np.where(np.abs(v.target_component - main) > 0, v.arrivals, 0.0), MAX_EXAMPLES
        )
        examples = [node for node, _ in outside]
        notes.adjusted(
            "separate_groups",
            f"The nodes with arrivals fall into {counted(sums['groups'], 'group')} that no flow "
            "compares, so the ratio of strengths is defined only within a group (outside the "
            f"largest are e.g. {listing(examples)}). --groups writes each node's.",
            amount=sums["groups"],
            examples=examples,
        )
    engine.drop("group_size")


def _assign_one_component_if_sure(engine: Engine) -> bool:
    """Assign the components and return True, if so few pairs are absent that there is only one.

    Hall's condition fails only for sources and targets that no edge joins, and whose departures and
    arrivals add up to the total or more. What any one node is not joined to bounds each of the two.
    This spares a matrix of all pairs the maximum flow, which would take longer than its fit.
    """
    engine.sum_edges(lambda edge: {"capacity": edge("dst_arrivals")}, "src")
    engine.sum_edges(lambda edge: {"load": edge("src_departures")}, "dst")
    sums = engine.node_totals(
        lambda v: {
            "departures": v.departures,
            "arrivals": v.arrivals,
            "minus_capacity": Maximum(np.where(v.departures > 0, -v.capacity, -np.inf)),
            "minus_load": Maximum(np.where(v.arrivals > 0, -v.load, -np.inf)),
        }
    )
    total, joined = sums["arrivals"], -sums["minus_capacity"] - sums["minus_load"]
    is_balanced = abs(sums["departures"] - total) <= 1e-13 * total
    if is_sure := is_balanced and joined > total * (1 + 1e-9):
        engine.assign(
            lambda v: {
                "source_component": np.where(v.capacity > 0, 1.0, 0.0),
                "target_component": np.where(v.arrivals > 0, 1.0, 0.0),
            }
        )
    engine.drop("capacity", "load")
    return is_sure


def _count_empty_edges(engine: Engine) -> bool:
    """Tell whether any edge is empty, and if so assign `empty_in_edges`."""
    ends = engine.node_totals(
        lambda v: {
            "last": Maximum(v.target_component),
            "unused": np.where(v.target_component > 0, 0.0, v.in_degree),
        }
    )
    if ends["last"] > 1 or ends["unused"]:
        engine.sum_edges(lambda edge: {"empty_in_edges": model.is_empty(edge)}, "dst")
        if not engine.node_totals(lambda v: {"edges": v.empty_in_edges})["edges"]:
            engine.drop("empty_in_edges")
    return has_empty_edges(engine)


def components(src: Ints, dst: Ints, departures: Floats, arrivals: Floats) -> tuple[Ints, Ints]:
    """Return each node's component as a source and as a target. Flow stays within a component.

    Components are numbered from 1. A target that gets no flow has 0, and so has a source whose
    targets are all like that.
    """
    n = len(arrivals)
    component = np.zeros(2 * n, np.int64)  # of the sources, and then of the targets
    has_traffic = (departures > 0)[src] & (arrivals > 0)[dst]
    tails, heads = usable = src[has_traffic], dst[has_traffic]
    while len(tails):
        piece = connected_components(existence.arcs(tails, heads + n, 2 * n), directed=False)[1]
        sent, received = _balanced(piece, tails, heads, departures, arrivals)
        flow, noise = existence.maximum_flow(tails, heads, sent, received)
        residual = existence.residual_graph(tails, heads, flow > noise, n)
        is_blocked = np.zeros(2 * n, bool)
        unsent = sent - np.bincount(tails, flow, n)
        is_blocked[existence.reachable(residual, np.flatnonzero(unsent > noise))] = True
        is_cut = is_blocked[tails] != is_blocked[heads + n]
        is_split = np.isin(piece, piece[tails[is_cut]])

        strong = connected_components(residual, connection="strong")[1]
        is_done = ~is_split & (np.bincount(strong)[strong] > 1)
        component[is_done] = component.max() + 1 + strong[is_done]
        is_left = is_split[tails] & ~is_cut
        tails, heads = tails[is_left], heads[is_left]

    sources, targets = np.split(np.unique(np.r_[0, component], return_inverse=True)[1][1:], 2)
    # Traffic within the rounding of the rest has no flow of its own.
    while _join(targets, sources, *usable[::-1], departures) | _join(
        sources, targets, *usable, arrivals
    ):
        pass
    _join(sources, targets, src, dst, arrivals)  # the sources with no departures
    return sources, targets


def _balanced(
    piece: Ints, src: Ints, dst: Ints, departures: Floats, arrivals: Floats
) -> tuple[Floats, Floats]:
    """Return the traffic on these edges, with both sides of each connected piece made equal."""
    n = len(arrivals)
    sent = np.where(np.bincount(src, minlength=n) > 0, departures, 0.0)
    received = np.where(np.bincount(dst, minlength=n) > 0, arrivals, 0.0)
    out, into = np.bincount(piece[:n], sent, 2 * n), np.bincount(piece[n:], received, 2 * n)
    if np.array_equal(out, into) and existence.are_whole(sent, received):
        return sent, received  # for which the flow is exact
    # As shares, so that a quiet piece is not lost in the rounding of a busy one.
    return sent / np.maximum(out, 1e-300)[piece[:n]], received / np.maximum(into, 1e-300)[piece[n:]]


def _join(own: Ints, other: Ints, own_end: Ints, other_end: Ints, traffic: Floats) -> bool:
    """Give each node that has no component its busiest neighbour's, and tell if any got one."""
    edges = np.flatnonzero((own == 0)[own_end] & (other > 0)[other_end])
    edges = edges[np.argsort(traffic[other_end[edges]], kind="stable")]
    own[own_end[edges]] = other[other_end[edges]]
    return len(edges) > 0
