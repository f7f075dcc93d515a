"""Newton's step, on graphs where the Hessian's factor stays sparse.

A gradient method needs rounds in step with a graph's diameter, and Newton's method does not. Minus
the Hessian is diag(λD) − Pᵀ diag(c⁺) P. That is what is left of a Laplacian, with the flows between
targets and sources as its weights, once the sources are eliminated. The Laplacian is factorised,
since it has one entry an edge where the Hessian has a clique for each source.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Floats, Ints
from choicerank_spark.core.engine import NodesAtHand

MOST_EDGES = 5_000_000
EDGE_BYTES = 200  # to order the graph, and to build the matrix
ENTRY_BYTES = 24  # of the factor's two halves
# The products that a factor may take, by a bound that is some 50 times too high on a mesh.
LEAST_WORK = 1e8
WORK_AN_EDGE = 100_000
WORK_A_ROUND = 200  # more an edge, for each round spent without it
PEELINGS = 30
RIDGE = 1e-14  # of the diagonal: what keeps rounding from making a pivot negative


class Factor:
    """Bounds what a factor of this graph's Hessian costs, and makes one for each step."""

    def __init__(self, engine: NodesAtHand, edges: int) -> None:
        self._engine, self._edges = engine, edges

    def is_affordable(self, rounds: int) -> bool:
        """Tell, before any is made, whether factors pay after this many rounds without them."""
        spare = self._engine.spare_bytes() - EDGE_BYTES * self._edges
        if self._edges > MOST_EDGES or spare < 0:
            return False
        fronts = self._plan[1].astype(np.float64)
        work = LEAST_WORK + self._edges * (WORK_AN_EDGE + WORK_A_ROUND * rounds)
        return bool(ENTRY_BYTES * fronts.sum() <= spare and fronts @ fronts <= work)

    def assign_direction(self) -> None:
        """Assign `direction`, the damped Newton step from `strength`, `offer` and `slope`."""
        v, (src, dst, w) = Columns(self._engine.array), self._engine.edge_list()
        nodes, total = len(v.strength), np.maximum(v.offer + v.exit, 1e-300)
        # A source with no choice would add its flow only for it to cancel.
        sent = np.where((v.out_degree > 1) | (v.exit > 0), v.departures, 0.0)
        flows = sent[src] * (w * v.strength[dst] / total[src])
        # As in `model.curvature`, half the gradient keeps every step below 2.
        held = model.own_curvature(v) + np.abs(v.slope) / 2
        at_ends = np.r_[np.bincount(dst, flows, nodes) + held, sent] * (1 + RIDGE)
        scale = 1 / np.sqrt(np.where(at_ends > 0, at_ends, 1.0))
        links, (order, fronts) = flows * scale[dst] * scale[src + nodes], self._plan
        place = np.argsort(order)
        beside = _symmetric(links, place[dst], place[src + nodes], nodes)
        # Minimum degree does far better on a mesh, but takes long to order a hub.
        is_narrow = fronts @ fronts <= 100 * len(fronts)
        factor = splu(
            (sparse.identity(2 * nodes) - beside).tocsc(),
            permc_spec="NATURAL" if is_narrow else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        step = scale * factor.solve((scale * np.r_[v.slope, np.zeros(nodes)])[order])[place]
        self._engine.put(direction=step[:nodes].copy())

    @cached_property
    def _plan(self) -> tuple[Ints, Ints]:
        src, dst, _ = self._engine.edge_list()
        nodes = len(self._engine.array("next"))
        return elimination_order(_symmetric(np.ones(len(src)), dst, src + nodes, nodes))


def elimination_order(links: sparse.csr_matrix) -> tuple[Ints, Ints]:
    """Order a graph's nodes, and bound the entries below the diagonal in each column of its factor.

    Leaves go first and cause no fill. The rest are ordered in a band, which holds all of theirs.
    """
    is_left, leaves = np.ones(links.shape[0], bool), []
    for _ in range(PEELINGS):
        leaves.append(np.flatnonzero(is_left & (links @ is_left < 2)))
        is_left[leaves[-1]] = False
        if not len(leaves[-1]):
            break
    rest, fronts = np.flatnonzero(is_left), np.ones(len(is_left), np.int64)
    if size := len(rest):
        rest = rest[reverse_cuthill_mckee(links[rest][:, rest], symmetric_mode=True)]
        band = (links[rest][:, rest] + sparse.identity(size)).tocsr()
        begins = np.minimum.reduceat(band.indices, band.indptr[:-1])
        fronts[-size:] = np.cumsum(np.bincount(begins, minlength=size) - 1)
    return np.concatenate([*leaves, rest]), fronts


def _symmetric(values: Floats, left: Ints, right: Ints, nodes: int) -> sparse.csr_matrix:
    half = sparse.csr_matrix((values, (left, right)), shape=(2 * nodes, 2 * nodes))
    return half + half.T
