"""Decide by maximum flow whether edge flows, and the maximum-likelihood estimate, exist."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from choicerank_spark.core.columns import Floats, Ints

_MAX_UNITS = 2**29  # SciPy's capacities are 32-bit, and it adds those of opposite arcs
_PRECISION = 1e-11


@dataclass(frozen=True)
class FlowAnalysis:
    """What the maximum flow shows about a graph and its traffic. Nodes are given by number."""

    unplaced: float  # departures or arrivals that no flow can carry
    # The blocked sources send more than the blocked targets, which are their only ones, receive.
    blocked_sources: Ints
    blocked_targets: Ints
    starved_targets: Ints  # these receive more than their sources can send
    groups: int  # the number of groups among the nodes that some edge leads to
    # The targets that the traffic never shows to be preferred to the rest of their group.
    incomparable_targets: Ints

    @property
    def has_flow(self) -> bool:
        """Tell whether some flow along the edges reproduces the traffic."""
        return self.unplaced == 0

    @property
    def has_maximum_likelihood(self) -> bool:
        """Tell whether such a flow exists and its comparison graph is strongly connected."""
        return self.has_flow and self.groups == 1 and not len(self.incomparable_targets)


def analyse(src: Ints, dst: Ints, departures: Floats, arrivals: Floats) -> FlowAnalysis:
    """Look for edge flows that reproduce the traffic, and test whether an estimate exists."""
    n = len(arrivals)
    flow, noise = _maximum_flow(src, dst, departures, arrivals)
    unsent = departures - np.bincount(src, flow, n)
    unmet = arrivals - np.bincount(dst, flow, n)
    unplaced = max(unsent[unsent > noise].sum(), unmet[unmet > noise].sum())
    # Sources are 0 to n − 1 and targets n to 2n − 1. More can go along any edge, and back along
    # one in use. Reversed, a path target → source → target is an edge of the comparison graph,
    # so its strong components are found without building the cliques.
    used = flow > noise * 1e-3
    tails, heads = np.r_[src, dst[used] + n], np.r_[dst + n, src[used]]
    residual = csr_matrix((np.ones(len(tails), bool), (tails, heads)), shape=(2 * n, 2 * n))
    blocked = _reachable(tails, heads, np.flatnonzero(unsent > noise), 2 * n)
    starved = _reachable(heads, tails, np.flatnonzero(unmet > noise) + n, 2 * n)
    targets = np.flatnonzero(np.bincount(dst, minlength=n))
    group = connected_components(residual, connection="weak")[1][targets + n]
    part = connected_components(residual, connection="strong")[1][targets + n]
    by_size = np.lexsort((arrivals[targets], np.bincount(part)[part]))
    main_part = np.zeros(2 * n, part.dtype)
    main_part[group[by_size]] = part[by_size]
    return FlowAnalysis(
        unplaced=float(unplaced),
        blocked_sources=_by_traffic(blocked[blocked < n], departures),
        blocked_targets=_by_traffic(blocked[blocked >= n] - n, arrivals),
        starved_targets=_by_traffic(starved[starved >= n] - n, arrivals),
        groups=len(np.unique(group)),
        incomparable_targets=targets[part != main_part[group]],
    )


def _maximum_flow(
    src: Ints, dst: Ints, departures: Floats, arrivals: Floats
) -> tuple[Floats, float]:
    """Return each edge's flow, and the amount below which a node's shortfall is rounding.

    SciPy solves for 32-bit whole numbers, so flow is sent in ever smaller units. Whole-numbered
    traffic ends at a unit of 1 and is exact.
    """
    n, flow = len(arrivals), np.zeros(len(src))
    most = max(departures.max(), arrivals.max())
    whole = most < 2**52 and not (departures % 1).any() and not (arrivals % 1).any()
    noise = 0.5 if whole else most * _PRECISION
    finest = 1.0 if whole else 2.0 ** np.floor(np.log2(most * 1e-15 + 1e-300))
    unit = max(finest, 2.0 ** np.ceil(np.log2(max(most, finest) / _MAX_UNITS)))
    nodes, source, sink = np.arange(n), 2 * n, 2 * n + 1
    tails = np.r_[np.full(n, source), nodes + n, src, dst + n]
    heads = np.r_[nodes, np.full(n, sink), dst + n, src]
    while True:
        unsent, unmet = departures - np.bincount(src, flow, n), arrivals - np.bincount(dst, flow, n)
        capacity = np.r_[unsent, unmet, np.full(len(src), np.inf), flow]
        units = np.clip(np.floor(capacity / unit), 0, _MAX_UNITS).astype(np.int32)
        network = csr_matrix((units, (tails, heads)), shape=(sink + 1, sink + 1))
        found = maximum_flow(network, source, sink, method="dinic")
        sent = np.asarray(csr_matrix(found.flow)[src, dst + n]).ravel()
        flow += sent * unit
        # A clipped capacity may have held flow back; if so, send more in the same unit.
        if np.abs(found.flow.data).max(initial=0) >= _MAX_UNITS:
            continue
        if unit == finest:
            return flow, noise
        unit = max(finest, unit / 2**12)


def _reachable(tails: Ints, heads: Ints, starts: Ints, size: int) -> Ints:
    """Return the nodes that can be reached from any of the `starts`, along these arcs."""
    if not len(starts):
        return starts
    tails, heads = np.r_[tails, np.full(len(starts), size)], np.r_[heads, starts]
    graph = csr_matrix((np.ones(len(tails), bool), (tails, heads)), shape=(size + 1, size + 1))
    return np.asarray(breadth_first_order(graph, size, return_predecessors=False)[1:])


def _by_traffic(nodes: Ints, traffic: Floats) -> Ints:
    return nodes[np.argsort(-traffic[nodes], kind="stable")]
