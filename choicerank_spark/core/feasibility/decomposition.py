"""Split a graph into the components on which iterative proportional fitting (IPF) has its flows.

A node takes part twice, as a source and as a target. If some flow meets the traffic, IPF tends to 0
on exactly the edges that no such flow uses. Those join different strongly connected components of a
maximum flow's residual graph, and within each component finite strengths exist.

If no flow meets the traffic, IPF's flows still have a limit in which the departures are met. The
sources that have too many departures keep their targets to themselves, and each side of that
minimum cut is fitted on its own traffic, with further cuts where they are needed.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.core.feasibility import max_flow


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
        piece = connected_components(max_flow.arcs(tails, heads + n, 2 * n), directed=False)[1]
        sent, received = _balanced(piece, tails, heads, departures, arrivals)
        flow, noise = max_flow.maximum_flow(tails, heads, sent, received)
        residual = max_flow.residual_graph(tails, heads, flow > noise, n)
        is_blocked = np.zeros(2 * n, bool)
        unsent = sent - np.bincount(tails, flow, n)
        is_blocked[max_flow.reachable(residual, np.flatnonzero(unsent > noise))] = True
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
    if np.array_equal(out, into) and max_flow.are_whole(sent, received):
        return sent, received  # for which the flow is exact
    # As shares, so that a quiet piece is not lost in the rounding of a busy one.
    return sent / np.maximum(out, 1e-300)[piece[:n]], received / np.maximum(into, 1e-300)[piece[n:]]


def _join(own: Ints, other: Ints, own_end: Ints, other_end: Ints, traffic: Floats) -> bool:
    """Give each node that has no component its busiest neighbour's, and tell if any got one."""
    edges = np.flatnonzero((own == 0)[own_end] & (other > 0)[other_end])
    edges = edges[np.argsort(traffic[other_end[edges]], kind="stable")]
    own[own_end[edges]] = other[other_end[edges]]
    return len(edges) > 0
