"""Turn a solved node table into arrays and sparse matrices, as `tables` does into DataFrames."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import Floats
from choicerank_spark.core.flows import flows_from_input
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
    count_interval: tuple[csr_matrix, csr_matrix] | None = None


def memory_result(
    ids: Sequence[Hashable],
    engine: NodesAtHand,
    edges: Edges,
    summary: Facts,
    exported: Sequence[pa.Table],
) -> MemoryResult:
    """Gather the result from the edges, sorted by source, and any tables that the engine made."""
    shape, found = (len(ids), len(ids)), {}
    for table in exported:
        pairs = table["src"].to_numpy(), table["dst"].to_numpy()
        for name in table.column_names[2:]:
            found[name] = csr_matrix((table[name].to_numpy(), pairs), shape=shape)
    if "probability" not in found:

        def edge(name: str) -> Floats:
            return edges[name] if name in edges else engine.array(name[4:])[edges[name[:3]]]

        starts = np.concatenate([[0], np.cumsum(engine.array("out_degree"))]).astype(np.int64)
        for name, values in flows_from_input(edge, edges.keys(), decay_of(summary)).items():
            found[name] = csr_matrix((values, edges["dst"], starts), shape=shape, copy=True)
    if engine.has("strength_low"):
        found.update({name: engine.array(name) for name in ("strength_low", "strength_high")})
    intervals = {
        f"{name}_interval": (found[f"{name}_low"], found[f"{name}_high"])
        for name in ("strength", "probability", "count")
        if f"{name}_low" in found
    }
    flows = found["probability"], found["expected_count"]
    return MemoryResult(ids, engine.array("strength").copy(), *flows, summary, **intervals)
