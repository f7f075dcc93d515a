"""Evaluate formulas on a block's edges, a chunk at a time. Executors receive this by value."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.engines.arrays import edge_blocks

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats
    from choicerank_spark.core.engine import EdgeArrays, EdgeFormula, EdgeView, End, LogWeight

    Nodes = Mapping[str, Floats]  # columns of the node table; a constant one has no dimension
    T = TypeVar("T")


def probe(formula: Callable[[EdgeView], T]) -> tuple[T, list[str]]:
    """Evaluate a formula on no edges. Return its result, and the columns that it reads."""
    read: dict[str, Floats] = {}
    return formula(lambda name: read.setdefault(name, np.zeros(0))), list(read)


def with_weights(
    block: edge_blocks.Block, log_weight: LogWeight, nodes: Nodes
) -> edge_blocks.Block:
    """Return a copy of the block that has new weights `w`, and its sources' `max_log_weight`."""
    logs = results(block, lambda edge: {"log": log_weight(edge)}, nodes)["log"]
    maxima = edge_blocks.max_by_source(block, logs)
    weighted: edge_blocks.Block = {
        **block,
        "max_log_weight": maxima,
        "w": model.edge_weight(logs, maxima[block["src"]]),
    }
    if list(block["columns"]) == ["weight"]:
        weighted["columns"] = {"weight": weighted["w"]}  # which saves holding both
    return weighted


def results(block: edge_blocks.Block, formula: EdgeFormula, nodes: Nodes) -> EdgeArrays:
    """Return the formula's values, in the order of the block's edges."""
    columns: EdgeArrays = defaultdict(lambda: np.empty(len(block["src"])))
    for run, values in _evaluated(block, formula, nodes):
        for name, x in values.items():
            columns[name][run] = x
    return dict(columns)


def totals(block: edge_blocks.Block, formula: EdgeFormula, nodes: Nodes) -> dict[str, float]:
    """Return the sum of each of the formula's values over the block's edges."""
    sums: dict[str, float] = defaultdict(float)
    for _, values in _evaluated(block, formula, nodes):
        for name, x in values.items():
            sums[name] += float(x.sum())
    return dict(sums)


def add_to_node_sums(
    block: edge_blocks.Block,
    formula: EdgeFormula,
    nodes: Nodes,
    end: End,
    sums: Mapping[str, Floats],
    tiles: tuple[int, int] = (0, -1),
) -> None:
    """Add the formula's values into `sums` at one end of the edges, for a range of tiles."""
    column, one = np.zeros(edge_blocks.CHUNK_EDGES, np.int32), np.ones(1)
    for run, values in _evaluated(block, formula, nodes, tiles):
        at = block[end][run] + np.int32(block["first"] if end == "src" else 0)
        for name, x in values.items():
            edge_blocks.coo_matvec(len(at), at, column[: len(at)], x.copy(), one, sums[name])


def _evaluated(
    block: edge_blocks.Block, formula: EdgeFormula, nodes: Nodes, tiles: tuple[int, int] = (0, -1)
) -> Iterator[tuple[slice, dict[str, Floats]]]:
    for run, _, _, w in edge_blocks.chunks(
        block, block["tiles"][tiles[0]], block["tiles"][tiles[1]]
    ):
        with np.errstate(all="ignore"):
            values = formula(_view(block, run, w, nodes))
        yield run, {name: np.broadcast_to(x, w.shape) for name, x in values.items()}


def _view(block: edge_blocks.Block, run: slice, w: Floats, nodes: Nodes) -> EdgeView:
    known = {"weight": np.float64(1), "w": w, **{k: x[run] for k, x in block["columns"].items()}}

    def edge(name: str) -> Floats:
        if name not in known:
            end, _, column = name.partition("_")
            rows = block["src"][run] + block["first"] if end == "src" else block["dst"][run]
            known[name] = x[rows] if (x := nodes[column]).ndim else x
        return np.asarray(known[name])

    return edge
