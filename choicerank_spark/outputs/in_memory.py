"""Turn a solved node table into arrays and sparse matrices, as `tables` does into DataFrames."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from choicerank_spark.core import gibbs, model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.interface import Edges, NodesAtHand
from choicerank_spark.core.notes import Facts
from choicerank_spark.core.procedure import decay_of


@dataclass(frozen=True)
class MemoryResult:
    """Arrays in the order of `ids`, and CSR matrices with a row for each source."""

    ids: Sequence[Hashable] = field(repr=False)
    strengths: Floats
    probabilities: csr_matrix
    expected_counts: csr_matrix
    summary: Facts = field(repr=False)
    strength_interval: tuple[Floats, Floats] | None = None
    probability_interval: tuple[csr_matrix, csr_matrix] | None = None


def memory_result(
    ids: Sequence[Hashable],
    engine: NodesAtHand,
    edges: Edges,
    summary: Facts,
    intervals: pa.Table | None,
) -> MemoryResult:
    """Gather the result. The edges are sorted by source."""
    src, dst, shape = edges["src"], edges["dst"], (len(ids), len(ids))
    strengths = engine.array("strength").copy()
    ends = {"strength": dst, "offer": src, "top": src, "placed": src}
    flows = model.edge_flows(
        lambda name: engine.array(name)[ends[name]] if name in ends else edges[name],
        edges.keys(),
        decay_of(summary),
    )
    starts = np.concatenate([[0], np.cumsum(engine.array("out_degree"))]).astype(np.int64)
    probabilities, expected = (
        csr_matrix((values, dst, starts), shape=shape, copy=True) for values in flows.values()
    )
    if intervals is None:
        return MemoryResult(ids, strengths, probabilities, expected, summary)
    pairs = intervals["src"].to_numpy(), intervals["dst"].to_numpy()
    low, high = (
        csr_matrix((intervals[name].to_numpy(), pairs), shape=shape) for name in gibbs.EDGE_COLUMNS
    )
    bounds = engine.array("strength_low"), engine.array("strength_high")
    return MemoryResult(ids, strengths, probabilities, expected, summary, bounds, (low, high))
