"""Decide by maximum flow whether flows and the maximum-likelihood estimate exist, and say why."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components

from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.summary import Summary

_MAX_UNITS = 2**29  # SciPy's capacities are 32-bit, and it adds those of opposite arcs
_PRECISION = 1e-11
MAX_FLOW_BYTES_PER_EDGE = 250  # the flow network and SciPy's copies of it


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


def analyse_flow(src: Ints, dst: Ints, departures: Floats, arrivals: Floats) -> FlowAnalysis:
    """Look for edge flows that reproduce the traffic, and test whether an estimate exists."""
    n = len(arrivals)
    flow, noise = maximum_flow(src, dst, departures, arrivals)
    unsent = departures - np.bincount(src, flow, n)
    unmet = arrivals - np.bincount(dst, flow, n)
    unplaced = max(unsent[unsent > noise].sum(), unmet[unmet > noise].sum())
    # Reversed, a path target → source → target is an edge of the comparison graph, so its strong
    # components are found without building the cliques.
    residual = residual_graph(src, dst, flow > noise * 1e-3, n)
    blocked = reachable(residual, np.flatnonzero(unsent > noise))
    starved = reachable(residual.T, np.flatnonzero(unmet > noise) + n)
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


def maximum_flow(
    src: Ints, dst: Ints, departures: Floats, arrivals: Floats
) -> tuple[Floats, float]:
    """Return each edge's flow, and the amount below which a node's shortfall is rounding.

    SciPy solves for 32-bit whole numbers, so flow is sent in ever smaller units. Whole-numbered
    traffic ends at a unit of 1 and is exact.
    """
    n, flow = len(arrivals), np.zeros(len(src))
    most, whole = max(departures.max(), arrivals.max()), are_whole(departures, arrivals)
    noise = 0.5 if whole else most * _PRECISION
    finest = 1.0 if whole else 2.0 ** np.floor(np.log2(most * 1e-15 + 1e-300))
    nodes, source, sink = np.arange(n), 2 * n, 2 * n + 1
    tails = np.r_[np.full(n, source), nodes + n, src, dst + n]
    heads = np.r_[nodes, np.full(n, sink), dst + n, src]
    unit, unsent, unmet = np.inf, departures, arrivals
    while unit > finest:
        most = max(unsent.max(), unmet.max(), finest)
        unit = max(finest, min(unit / 2**12, 2.0 ** np.ceil(np.log2(most / _MAX_UNITS))))
        is_clipped = True
        while is_clipped:  # a clipped capacity may have held flow back
            capacity = np.r_[unsent, unmet, np.full(len(src), np.inf), flow]
            units = np.clip(np.floor(capacity / unit), 0, _MAX_UNITS).astype(np.int32)
            network = csr_matrix((units, (tails, heads)), shape=(sink + 1, sink + 1))
            found = csgraph.maximum_flow(network, source, sink, method="dinic")
            flow += np.asarray(csr_matrix(found.flow)[src, dst + n]).ravel() * unit
            unsent = departures - np.bincount(src, flow, n)
            unmet = arrivals - np.bincount(dst, flow, n)
            is_clipped = np.abs(found.flow.data).max(initial=0) >= _MAX_UNITS
    return flow, noise


def are_whole(*traffic: Floats) -> bool:
    """Tell whether all counts are whole numbers that doubles hold exactly."""
    return all(x.max() < 2**52 and not (x % 1).any() for x in traffic)


def residual_graph(src: Ints, dst: Ints, is_used: NDArray[np.bool_], n: int) -> csr_matrix:
    """Return where more can go: along any edge, and back along one in use.

    Sources are 0 to n − 1, and targets n to 2n − 1.
    """
    return arcs(np.r_[src, dst[is_used] + n], np.r_[dst + n, src[is_used]], 2 * n)


def arcs(tails: Ints, heads: Ints, size: int) -> csr_matrix:
    """Return a graph as SciPy's searches take it."""
    return csr_matrix((np.ones(len(tails), bool), (tails, heads)), shape=(size, size))


def reachable(graph: csr_matrix, starts: Ints) -> Ints:
    """Return the nodes that can be reached from any of the `starts`."""
    if not len(starts):
        return starts
    size, given = graph.shape[0], graph.tocoo()
    rooted = arcs(np.r_[given.row, np.full(len(starts), size)], np.r_[given.col, starts], size + 1)
    return np.asarray(breadth_first_order(rooted, size, return_predecessors=False)[1:])


def _by_traffic(nodes: Ints, traffic: Floats) -> Ints:
    return nodes[np.argsort(-traffic[nodes], kind="stable")]


def describe(engine: Engine) -> Summary:
    """Return the summary's `flow` and `maximum_likelihood` for the engine's adjusted traffic."""
    departures, arrivals = engine.array("departures"), engine.array("arrivals")
    src, dst, _ = engine.edge_list()
    found = analyse_flow(src, dst, departures, arrivals)
    sources, targets, starved, incomparable = (
        engine.ids_at(nodes[:MAX_EXAMPLES])
        for nodes in (
            found.blocked_sources,
            found.blocked_targets,
            found.starved_targets,
            found.incomparable_targets,
        )
    )
    if found.has_flow:
        flow = "Some flow along the edges reproduces the traffic."
    elif sources:
        flow = (
            f"No flow reproduces the traffic: {amount(departures[found.blocked_sources].sum())} "
            f"departures from {_some_nodes(found.blocked_sources, sources)} can only reach "
            f"{_some_nodes(found.blocked_targets, targets)} "
            f"with {amount(arrivals[found.blocked_targets].sum())} arrivals."
        )
    else:
        flow = (
            f"No flow reproduces the traffic: {amount(found.unplaced)} arrivals have no departures "
            f"to come from (e.g. at {listing(starved)})."
        )
    if not found.has_flow:
        why = "no flow reproduces the traffic"
    elif incomparable:
        why = (
            f"the traffic ranks {_some_nodes(found.incomparable_targets, incomparable)} "
            "wholly above or below the rest, so their strengths have no finite ratio"
        )
    else:
        why = f"the nodes fall into {found.groups:,} groups that no choice compares"
    exists = found.has_maximum_likelihood
    if found.has_flow:
        why += ". A fit without a prior still gives the flows"
    return {
        "flow": {
            "exists": found.has_flow,
            "message": flow,
            "unplaced": found.unplaced,
            "blocked_sources": sources,
            "blocked_targets": targets,
            "starved_targets": starved,
        },
        "maximum_likelihood": {
            "exists": exists,
            "exists_within_groups": found.has_flow and not incomparable,
            "message": "The maximum-likelihood estimate "
            + ("exists." if exists else f"does not exist: {why}."),
            "examples": incomparable if found.has_flow else [],
        },
    }


def refusal(engine: Engine, is_inversion: bool) -> InputError:
    """Return the error for a fit without a prior whose traffic no flow meets.

    An inversion is also refused if it would have an empty edge.
    """
    found = describe(engine)
    estimate, flow = found["maximum_likelihood"], found["flow"]
    if is_inversion:
        edge = f"some edges would need probability 0 (around {listing(estimate['examples'])})."
        return InputError(
            "No positive probabilities on these edges have this stationary distribution: "
            f"{edge if flow['exists'] else flow['message']} Add edges or self-loops there."
        )
    return InputError(
        f"The maximum-likelihood estimate does not exist. {flow['message']} Mend the traffic or "
        "the edges there. Keep the prior (--alpha above 1, such as 1.01, and --beta above 0) if "
        "the counts are only approximate."
    )


def report_empty_zones(count: int, examples: list[Hashable], notes: Notes) -> None:
    """Report that the edges of nodes with no traffic were left out of a fit with no prior."""
    message = f"Left out the edges of {counted(count, 'node')} with no traffic at all"
    notes.adjusted(
        "empty_zones", f"{message} (e.g. {listing(examples)}).", amount=count, examples=examples
    )


def _some_nodes(nodes: Ints, examples: list[Hashable]) -> str:
    return f"{counted(len(nodes), 'node')} (e.g. {listing(examples)})"
