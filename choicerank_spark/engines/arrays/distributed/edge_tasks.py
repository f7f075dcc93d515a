"""What the executors do with a block of edges. They receive this module by value.

A block numbers its own distinct targets from 0, and its distinct sources after them. It is then a
small graph of its own, on which `edge_blocks` and `edge_formulas` work as they do on a whole one.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.engines.arrays import edge_blocks, edge_formulas
from choicerank_spark.engines.arrays.distributed.block_rows import Messages, Ranges

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Ints
    from choicerank_spark.core.engine import EdgeFormula, End
    from choicerank_spark.engines.arrays.distributed.block_rows import Array

    # The arrays of `LAYOUT`, perhaps `w`, the edges' `columns`, and as `at_src` and `at_dst` the
    # node columns that were sent, of which a constant one is a number.
    Edges = Mapping[str, Any]

# What every task needs of `build`. The cuts tell which range each source and target is in.
LAYOUT = {
    "src": "int32",
    "dst": "int32",
    **dict.fromkeys(("tiles", "src_cuts", "dst_cuts"), "int64"),
}


def build(_: range, ranges: Ranges, records: Array) -> dict[str, Array]:
    """Make a block of these edges, and list the numbers of its nodes in the whole graph."""
    edges = {name: records[name] for name in records.dtype.names or ()}
    found: dict[str, Array] = {}
    for end in ("src", "dst"):
        nodes, edges[end] = np.unique(edges[end], return_inverse=True)
        found |= {f"{end}_nodes": nodes, f"{end}_cuts": ranges.cuts(nodes)}
    block = edge_blocks.build([edges], 0, len(found["src_nodes"]), len(found["dst_nodes"]))
    found |= {"src": block["src"], "dst": block["dst"], "tiles": block["tiles"]}
    columns = {f"edge_{name}": values for name, values in block["columns"].items()}
    return {**found, **columns, "repeats": np.array([block["repeats"]])}


def run_phases(_: range, edges: Edges, with_hessian: bool) -> dict[str, Messages]:
    """Run both phases. If the sources were sent their `normaliser`, γ is computed from that."""
    block, sources = _block(edges), edges["at_src"]
    targets = block["first"]
    own = edge_blocks.gather(block, _column(edges["at_dst"]["strength"], targets))
    normaliser = sources.get("normaliser", own)
    messages = model.gamma_messages(
        sources["departures"], normaliser, sources["exit"], with_hessian
    )
    names = ["gamma_sum", *(["hessian_term"] if with_hessian else [])]
    sums = {name: np.zeros(targets) for name in names}
    edge_blocks.scatter(block, messages, sums)
    return _to_nodes(edges, "src", {"normaliser": own}) | _to_nodes(edges, "dst", sums)


def sum_edges(
    _: range, edges: Edges, formula: EdgeFormula, names: Iterable[str], end: End
) -> dict[str, Messages]:
    """Send the nodes at one end the sums of a formula over their edges here."""
    block = _block(edges)
    sums = {name: np.zeros(block["last"]) for name in names}
    edge_formulas.add_to_node_sums(block, formula, _nodes(edges), end, sums)
    return _to_nodes(edges, end, {name: x[_of_end(block, end)] for name, x in sums.items()})


def max_by_source(_: range, edges: Edges, formula: EdgeFormula) -> dict[str, Messages]:
    """Send the sources the maxima of a formula over their edges here."""
    block = _block(edges)
    values = edge_formulas.results(block, formula, _nodes(edges))
    maxima = {name: edge_blocks.max_by_source(block, x, -np.inf) for name, x in values.items()}
    return _to_nodes(edges, "src", maxima)


def totals(_: range, edges: Edges, formula: EdgeFormula) -> dict[str, Floats]:
    """Return the sum of each of a formula's values."""
    sums = edge_formulas.totals(_block(edges), formula, _nodes(edges))
    return {name: np.array([total]) for name, total in sums.items()}


def results(_: range, edges: Edges, formula: EdgeFormula) -> dict[str, Array]:
    """Return a formula's values for each edge."""
    return edge_formulas.results(_block(edges), formula, _nodes(edges))


def numbered(
    nodes: range, edges: Edges, formula: EdgeFormula, sources: Ints, targets: Ints
) -> dict[str, Array]:
    """Return a formula's values, and the numbers that the edges' ends have in the whole graph."""
    ends = {"src": sources[edges["src"]], "dst": targets[edges["dst"]]}
    return ends | results(nodes, edges, formula)


def merge_groups(_: range, edges: Edges) -> dict[str, Messages]:
    """Send each target the highest `group` among those that the edges here join to its own."""
    groups, ranks = np.unique(-edges["at_dst"]["group"], return_inverse=True)
    merged = edge_blocks.merge_target_groups(_block(edges), ranks.astype(np.int32))
    return _to_nodes(edges, "dst", {"merged_group": -groups[merged]})


def group_links(_: range, edges: Edges) -> dict[str, Ints]:
    """Return the pairs of a source's `target_group` and a different `group` of a target of it."""
    a, b = edges["at_src"]["target_group"][edges["src"]], edges["at_dst"]["group"][edges["dst"]]
    is_link = (a != b) & (edges.get("w", 1.0) > 0)
    return {"a": a[is_link].astype(np.int64), "b": b[is_link].astype(np.int64)}


def _block(edges: Edges) -> edge_blocks.Block:
    targets, sources = int(edges["dst_cuts"][-1]), int(edges["src_cuts"][-1])
    return cast("edge_blocks.Block", {**edges, "first": targets, "last": targets + sources})


def _of_end(block: edge_blocks.Block, end: str) -> slice:
    return slice(block["first"], block["last"]) if end == "src" else slice(block["first"])


def _nodes(edges: Edges) -> dict[str, Floats]:
    """Return the node columns by the block's own numbers. An end that was not sent is not read."""
    block, columns = _block(edges), {}
    for end in ("src", "dst"):
        for name, values in edges[f"at_{end}"].items():
            if name not in columns:
                columns[name] = np.empty(block["last"]) if np.ndim(values) else np.array(values)
            if np.ndim(values):
                columns[name][_of_end(block, end)] = values
    return columns


def _column(values: Floats | float, size: int) -> Floats:
    return np.full(size, values) if isinstance(values, float) else values


def _to_nodes(edges: Edges, end: str, columns: Mapping[str, Floats]) -> dict[str, Messages]:
    return {name: Messages(values, edges[f"{end}_cuts"]) for name, values in columns.items()}
