"""Find the shortest ways through a network, and send flows along them.

Equal ways share a flow evenly, as in Brandes's betweenness. From one source, the links on shortest
ways form an acyclic graph with the matrix T. The numbers of ways σ then solve σ = Tᵀσ + e, where e
is 1 at the source. With x = Tx + flow / σ, the link from i to j carries σ_i x_j.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from choicerank_spark.core.columns import Floats, Ints

# Both are shares of the median cost. Ways are equal if they differ only by rounding. A link counts
# as costing at least more than that, so that no cycle lies on a shortest way.
TIE, LEAST_COST = 1e-9, 1e-6
MAX_COST = 1e8  # over the median; beyond it a sum would round the least cost away
SOURCES_AT_ONCE = 256


@dataclass(frozen=True)
class Network:
    """Links between nodes that are numbered from 0. No two have the same ends."""

    size: int
    src: Ints
    dst: Ints
    cost: Floats

    @cached_property
    def median_cost(self) -> float:
        """Return the median of the costs above 0, or 1 if there are none."""
        positive = self.cost[self.cost > 0]
        return float(np.median(positive)) if len(positive) else 1.0

    def costs_between(self, nodes: Ints) -> Floats:
        """Return the matrix of the least costs between these nodes, with ∞ where no way exists."""
        matrix = self._matrix(self.cost)
        batches = np.split(nodes, range(SOURCES_AT_ONCE, len(nodes), SOURCES_AT_ONCE))
        return np.vstack([dijkstra(matrix, indices=sources)[:, nodes] for sources in batches])

    def add_loads(self, loads: Floats, part: Ints, src: Ints, dst: Ints, flow: Floats) -> None:
        """Add flows to `loads`, which has a row for each part and a column for each link."""
        cost = np.maximum(self.cost, LEAST_COST * self.median_cost)
        matrix, order = self._matrix(cost), np.argsort(src)
        for rows in np.split(order, np.flatnonzero(np.diff(src[order])) + 1):
            distance = dijkstra(matrix, indices=src[rows[0]])
            reach = distance[self.src] + cost
            is_tight = reach <= distance[self.dst] + TIE * self.median_cost
            links = np.flatnonzero(is_tight & np.isfinite(reach))
            # In the order of their distance the nodes make T triangular, and the source is first.
            rank = np.argsort(np.argsort(distance))
            parts, column = np.unique(part[rows], return_inverse=True)
            demand = np.zeros((self.size, len(parts)))
            np.add.at(demand, (rank[dst[rows]], column), flow[rows])
            loads[np.ix_(parts, links)] += _carried(
                rank[self.src[links]], rank[self.dst[links]], demand
            )

    def _matrix(self, cost: Floats) -> sparse.csr_matrix:
        return sparse.csr_matrix((cost, (self.src, self.dst)), shape=(self.size, self.size))


def _carried(src: Ints, dst: Ints, demand: Floats) -> Floats:
    """Return what acyclic links carry from node 0, with a row for each column of the demand."""
    size = len(demand)
    steps = sparse.csc_matrix((np.ones(len(src)), (src, dst)), shape=(size, size))
    system = splu(sparse.identity(size, format="csc") - steps, "NATURAL", diag_pivot_thresh=0)
    ways = system.solve(np.eye(1, size)[0], trans="T")
    onward = system.solve(demand / np.maximum(ways, 1.0)[:, None])
    carried: Floats = ways[src] * onward[dst].T
    return carried
