"""Edge features from the graph alone: the neighbours that the ends share, and a link back.

N(i) is i and its neighbours in either direction. The resource-allocation index (Zhou, Lü and Zhang
2009) is RA_ij = Σ 1/|N(k)| over the k in both N(i) and N(j). Engines find it by looking each member
of the smaller set up in the larger, so a hub's own size costs nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from choicerank_spark.core.columns import Floats
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted
from choicerank_spark.summary import Structure

# The edges' columns, and the coefficients of `--structure`.
DEFAULT_COEFFICIENTS = {"overlap": 0.8, "returned": 0.4, "loop": 0.0}
FEATURE_NAMES = {"overlap": "log_shared_neighbours", "returned": "returned", "loop": "self_loop"}
# On `local`, at most: three columns, and the neighbours while they are searched.
STRUCTURE_BYTES_PER_EDGE = 90

BASE_LOOKUPS = 200_000_000
LOOKUPS_PER_EDGE = 24


@dataclass(frozen=True)
class NeighbourLimit:
    """How many neighbours are looked up for an edge, and how many edges have more than that."""

    limit: int
    bounded_edges: int

    @classmethod
    def within_budget(cls, edges_by_size: Mapping[int, int]) -> NeighbourLimit:
        """Return the highest affordable limit, given the edges by the size of their smaller set."""
        sizes, edges = np.array(sorted(edges_by_size.items()), dtype=float).T
        budget = BASE_LOOKUPS + LOOKUPS_PER_EDGE * edges.sum()
        # The work is linear in the limit from one size to the next.
        work = np.cumsum(sizes * edges) + sizes * (edges.sum() - np.cumsum(edges))
        limit = int(np.interp(budget, np.r_[0, work], np.r_[0, sizes]))
        return cls(limit, int(edges[sizes > limit].sum()))

    def report(self, notes: Notes) -> Structure:
        """Return the summary's `structure`, and record an adjustment if any edge was limited."""
        if self.bounded_edges:
            notes.adjusted(
                "structure_bounded",
                f"Estimated the shared neighbours of {counted(self.bounded_edges, 'edge')} from "
                f"{self.limit:,} neighbours each, to bound the work; both their ends have more.",
                amount=self.bounded_edges,
                limit=self.limit,
            )
        return {"bounded_edges": self.bounded_edges, "neighbour_limit": self.limit}


def overlap(found: Floats, tried: Floats, whole: Floats, own: Floats, limit: int) -> Floats:
    """Return log RA, from sums of 1/|N(k)|.

    They are over the members of the smaller set that were `found` in the larger, over those that
    were `tried`, over the `whole` set, and over the edge's `own` ends, which are always in both.
    """
    untried = (whole - tried) / (2 * limit)  # half a find more, since a few tries may find none
    return np.log(np.maximum(found / tried * whole + untried, own))
