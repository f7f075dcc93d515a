"""Compute the edge features of `core/weights/structure` on arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse

from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.core.engine import EdgeArrays
from choicerank_spark.core.weights import structure

LOOKUPS_PER_BATCH = 200_000  # look-ups at once


def add_features(
    pieces: list[EdgeArrays],
    nodes: int,
    in_parallel: Callable[[Callable[[tuple[int, int]], None], Iterable[tuple[int, int]]], object],
) -> structure.NeighbourLimit:
    """Replace each piece of the edges by one that also has `overlap`, `returned` and `loop`."""
    # In a random order, so that the first few of a node's neighbours are a fair sample.
    label = np.random.default_rng(0).permutation(nodes).astype(np.int32)
    src, dst = (label[np.concatenate([piece[end] for piece in pieces])] for end in ("src", "dst"))
    sets = _Neighbours(src, dst, nodes)
    is_smaller = sets.size[src] <= sets.size[dst]
    # By the larger end, so that a batch searches a few sets and finds them in the cache.
    order = np.argsort(np.where(is_smaller, dst, src))
    small, large = (np.where(is_smaller, *ends)[order] for ends in ((src, dst), (dst, src)))
    del src, dst
    counts = np.bincount(sets.size[small])
    limit = structure.NeighbourLimit.within_budget(
        {int(k): counts[k] for k in np.flatnonzero(counts)}
    )
    features: EdgeArrays = {
        "overlap": np.empty(len(order)),
        "returned": np.empty(len(order), np.float32),
    }

    def describe(batch: tuple[int, int]) -> None:
        rows = slice(*batch)
        found = sets.compare(small[rows], large[rows], limit.limit)
        features["overlap"][order[rows]], features["returned"][order[rows]] = found

    work = np.cumsum(np.minimum(sets.size[small], limit.limit), dtype=np.int64)
    cuts = np.unique(
        np.r_[np.searchsorted(work, np.arange(0, work[-1], LOOKUPS_PER_BATCH)), len(order)]
    )
    del work
    in_parallel(describe, pairwise(cuts))
    starts = np.cumsum([0, *(len(piece["src"]) for piece in pieces)])
    for k, piece in enumerate(pieces):
        own = {name: values[starts[k] : starts[k + 1]] for name, values in features.items()}
        pieces[k] = {**piece, **own, "loop": (piece["src"] == piece["dst"]).astype(np.float32)}
    return limit


class _Neighbours:
    """The sorted set N(i) of each node, which is the node and its neighbours either way."""

    def __init__(self, src: Ints, dst: Ints, nodes: int) -> None:
        links = sparse.csr_matrix((np.ones(len(src), bool), (src, dst)), shape=(nodes, nodes))
        links = links.astype(np.int8)
        both = (links + links.T + sparse.identity(nodes, np.int8, "csr")).tocsr()
        both.sort_indices()
        self._starts, self._members, self._ways = both.indptr, both.indices, both.data
        self.size = np.diff(both.indptr)
        self._part = 1 / self.size
        self._whole = np.add.reduceat(self._part[both.indices], both.indptr[:-1])
        self._keys = np.repeat(np.arange(nodes, dtype=np.int64) * nodes, self.size)
        self._keys += both.indices

    def compare(self, small: Ints, large: Ints, limit: int) -> tuple[Floats, Floats]:
        """Return `overlap` and `returned` for edges that are sorted by their larger end."""
        searched = slice(self._starts[large[0]], self._starts[large[-1] + 1])
        keys, base = self._keys[searched], large.astype(np.int64) * len(self.size)
        lengths = np.minimum(self.size[small], limit)
        firsts = np.cumsum(lengths, dtype=np.int64) - lengths
        tried = np.arange(lengths.sum()) + np.repeat(self._starts[small] - firsts, lengths)
        members = self._members[tried]
        sought, parts = np.repeat(base, lengths) + members, self._part[members]
        is_found = keys.take(np.searchsorted(keys, sought), mode="clip") == sought
        is_loop = small == large
        overlap = structure.overlap(
            np.add.reduceat(parts * is_found, firsts),
            np.add.reduceat(parts, firsts),
            self._whole[small],
            self._part[small] + np.where(is_loop, 0.0, self._part[large]),
            limit,
        )
        ways = self._ways[searched][np.searchsorted(keys, base + small)]
        return overlap, np.where((ways == 2) & ~is_loop, 1.0, 0.0)
