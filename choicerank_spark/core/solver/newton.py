"""Compute Newton's direction by a sparse factorisation, on graphs where that is cheap.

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
from choicerank_spark.core.columns import Floats, Ints, NodeColumns
from choicerank_spark.core.engine import DriverEngine

MAX_EDGES = 5_000_000
SETUP_BYTES_PER_EDGE = 200  # to order the graph, and to build the matrix
BYTES_PER_FACTOR_ENTRY = 24  # each entry is held in both triangular factors
# The products that a factor may take, by a bound that is some 50 times too high on a mesh.
MIN_WORK = 1e8
WORK_PER_EDGE = 100_000
WORK_PER_ROUND = 200  # added to `WORK_PER_EDGE` for each round that has already run
MAX_LEAF_PASSES = 30
RIDGE = 1e-14  # this share of the diagonal is added, so that rounding makes no pivot negative


class NewtonDirection:
    """Estimates the cost of factorising this graph's Hessian, and does so for each step."""

    def __init__(self, engine: DriverEngine, edges: int) -> None:
        self._engine, self._edges = engine, edges

    def is_affordable(self, rounds: int) -> bool:
        """Tell whether a factorisation fits in memory and is worth it after this many rounds."""
        spare = self._engine.spare_bytes() - SETUP_BYTES_PER_EDGE * self._edges
        if self._edges > MAX_EDGES or spare < 0:
            return False
        fill = self._elimination[1].astype(np.float64)
        work = MIN_WORK + self._edges * (WORK_PER_EDGE + WORK_PER_ROUND * rounds)
        return bool(BYTES_PER_FACTOR_ENTRY * fill.sum() <= spare and fill @ fill <= work)

    def assign_direction(self) -> None:
        """Assign `direction`, the damped Newton step from the point that was just tried."""
        v, (src, dst, w) = NodeColumns(self._engine.array), self._engine.edge_list()
        nodes, total = len(v.strength), np.maximum(v.normaliser, 1e-300)
        # A source with no choice would add its flow only for it to cancel.
        sent = np.where(v.out_degree > 1, v.departures, 0.0)
        flows = sent[src] * (w * v.strength[dst] / total[src])
        # As in `preconditioner`, half the gradient keeps every step below 2.
        own_curvature = model.prior_curvature(v) + np.abs(v.trial_gradient) / 2
        at_ends = np.r_[np.bincount(dst, flows, nodes) + own_curvature, sent] * (1 + RIDGE)
        scale = 1 / np.sqrt(np.where(at_ends > 0, at_ends, 1.0))
        links, (order, fill) = flows * scale[dst] * scale[src + nodes], self._elimination
        position = np.argsort(order)
        beside = _symmetric(links, position[dst], position[src + nodes], nodes)
        # Minimum degree does far better on a mesh, but takes long to order a hub.
        is_narrow = fill @ fill <= 100 * len(fill)
        factor = splu(
            (sparse.identity(2 * nodes) - beside).tocsc(),
            permc_spec="NATURAL" if is_narrow else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        step = (
            scale
            * factor.solve((scale * np.r_[v.trial_gradient, np.zeros(nodes)])[order])[position]
        )
        self._engine.set_columns(direction=step[:nodes].copy())

    @cached_property
    def _elimination(self) -> tuple[Ints, Ints]:
        src, dst, _ = self._engine.edge_list()
        nodes = len(self._engine.array("next_strength"))
        return elimination_order(_symmetric(np.ones(len(src)), dst, src + nodes, nodes))


def elimination_order(links: sparse.csr_matrix) -> tuple[Ints, Ints]:
    """Order a graph's nodes, and bound the entries below the diagonal in each column of its factor.

    Leaves go first and cause no fill. The rest are ordered in a band, which holds all of theirs.
    """
    is_left, leaves = np.ones(links.shape[0], bool), []
    for _ in range(MAX_LEAF_PASSES):
        leaves.append(np.flatnonzero(is_left & (links @ is_left < 2)))
        is_left[leaves[-1]] = False
        if not len(leaves[-1]):
            break
    rest, fill = np.flatnonzero(is_left), np.ones(len(is_left), np.int64)
    if size := len(rest):
        rest = rest[reverse_cuthill_mckee(links[rest][:, rest], symmetric_mode=True)]
        band = (links[rest][:, rest] + sparse.identity(size)).tocsr()
        begins = np.minimum.reduceat(band.indices, band.indptr[:-1])
        fill[-size:] = np.cumsum(np.bincount(begins, minlength=size) - 1)
    return np.concatenate([*leaves, rest]), fill


def _symmetric(values: Floats, left: Ints, right: Ints, nodes: int) -> sparse.csr_matrix:
    half = sparse.csr_matrix((values, (left, right)), shape=(2 * nodes, 2 * nodes))
    return half + half.T
