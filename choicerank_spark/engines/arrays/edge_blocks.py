"""Blocks of edges, with the messages and the formulas on them, shared by `local` and `blocks`.

A block holds every edge of a range of sources. Its edges are sorted by *tile* (a range of targets
that fits the processor's cache), then by source. Row by row, as in CSR, nearly every edge of a
large graph would miss the cache. The order is also what finds repeated edges.

Executors receive this module by value and keep blocks as plain dicts, so they need NumPy and SciPy
but not this package.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypedDict, TypeVar

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from choicerank_spark.core import model

try:  # The routine behind `coo_matrix @ x`. Called directly, it adds in place.
    from scipy.sparse._sparsetools import coo_matvec
except ImportError:

    def coo_matvec(_: int, rows: Ints, cols: Ints, weights: Floats, x: Floats, out: Floats) -> None:
        """Do the same through SciPy's public interface, more slowly."""
        out += coo_matrix((weights, (rows, cols)), shape=(len(out), len(x))) @ x


if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Ints, Values
    from choicerank_spark.core.engine import EdgeArrays, EdgeFold
    from choicerank_spark.core.uncertainty.moments import RunningMoments

    class _Weights(TypedDict, total=False):
        w: Floats  # what messages are multiplied by; see `with_weights`
        max_log_weight: Floats  # one for each source

    class Block(_Weights):
        """The edges of the sources from `first` up to `last`."""

        first: int
        last: int
        src: Ints  # counted from `first`
        dst: Ints
        tiles: Ints  # where the edges of each tile begin
        repeats: int
        columns: EdgeArrays  # those of `Engine.edge_columns`


BLOCK_EDGES = 4_000_000
MAX_BLOCKS = 60_000  # `split` sorts block numbers as 16 bits
# Edges handled at once, so that their indices are still cached for the second sum.
CHUNK_EDGES = 32_768
if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats
    from choicerank_spark.core.engine import EdgeArrays, EdgeFormula, EdgeView, End, LogWeight

    Nodes = Mapping[str, Floats]  # columns of the node table; a constant one has no dimension
    T = TypeVar("T")


def block_count(nodes: int, edges: int, workers: int) -> int:
    """Return a number of blocks that the workers can share evenly.

    Each block walks over all the targets, so no block may be small.
    """
    size = min(max(BLOCK_EDGES, 1.5 * nodes), 40_000_000)
    return min(workers * int(np.ceil(edges / (size * workers))), MAX_BLOCKS)


def cut_points(out_degree: Floats | Ints, blocks: int) -> Ints:
    """Cut the sources into at most this many ranges with about as many edges each."""
    ends = np.cumsum(out_degree)
    inner = np.searchsorted(ends, np.linspace(0, ends[-1], blocks + 1)[1:-1]) + 1
    return np.unique(np.concatenate([[0], inner, [len(out_degree)]])).astype(np.int64)


def split(edges: EdgeArrays, cuts: Ints) -> Iterator[tuple[int, EdgeArrays]]:
    """Yield the number of each block with those of the edges whose sources it has."""
    block = (np.searchsorted(cuts, edges["src"], side="right") - 1).astype(np.uint16)
    order = np.argsort(block, kind="stable")
    ends = np.cumsum(np.bincount(block, minlength=len(cuts) - 1))
    for number, rows in enumerate(np.split(order, ends[:-1])):
        if len(rows):
            yield number, {name: values[rows] for name, values in edges.items()}


def tile_bits(nodes: int) -> int:
    """Return log₂ of a tile's size, which fits the cache and leaves tiles for every thread."""
    return min(14, max(0, nodes.bit_length() - 6))


def build(pieces: Iterable[EdgeArrays], first: int, last: int, nodes: int) -> Block:
    """Make the block of the sources from `first` up to `last`."""
    pieces = list(pieces)
    edges = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    low, middle = tile_bits(nodes), (last - first).bit_length()
    src, dst = edges.pop("src").astype(np.int64) - first, edges.pop("dst").astype(np.int64)
    key = ((dst >> low) << (low + middle)) | (src << low) | (dst & ((1 << low) - 1))
    if edges:
        order = np.argsort(key)
        key, edges = key[order], {name: values[order] for name, values in edges.items()}
    else:
        key.sort()
    tile = key >> (low + middle)
    return {
        "first": first,
        "last": last,
        "src": ((key >> low) & ((1 << middle) - 1)).astype(np.int32),
        "dst": ((tile << low) | (key & ((1 << low) - 1))).astype(np.int32),
        "tiles": np.searchsorted(tile, np.arange(((nodes - 1) >> low) + 2)),
        "repeats": int(np.count_nonzero(key[1:] == key[:-1])),
        "columns": edges,
    }


def gather(
    block: Block, values: Floats, how: str = "weighted", out: Floats | None = None
) -> Floats:
    """Return the weighted sum or the maximum of `values` over each source's targets.

    Sums are added into `out`, if it is given.
    """
    if how == "max":
        return max_by_source(block, values[block["dst"]])
    sums = np.zeros(block["last"] - block["first"]) if out is None else out
    for _, src, dst, w in chunks(block, 0, len(block["src"])):
        coo_matvec(len(src), src, dst, w, values, sums)
    return sums


def scatter(
    block: Block,
    messages: Mapping[str, Floats],
    sums: Mapping[str, Floats],
    tiles: tuple[int, int] = (0, -1),
) -> None:
    """Add the sources' `model.gamma_messages` into the sums of the targets in a range of tiles.

    A target's `owner_gamma` is no sum, but the largest that was sent. `owner` is who sent it.
    """
    for _, src, dst, w in chunks(block, block["tiles"][tiles[0]], block["tiles"][tiles[1]]):
        coo_matvec(len(src), dst, src, w, messages["gamma"], sums["gamma_sum"])
        if "gamma_over_z" in messages:
            squares = w * w if "w" in block else w
            coo_matvec(len(src), dst, src, squares, messages["gamma_over_z"], sums["hessian_term"])
            sent = messages["owner_gamma"].take(src)
            if "w" in block:
                sent *= w
            np.maximum.at(sums["owner_gamma"], dst, sent)
            largest = np.flatnonzero(sent == sums["owner_gamma"].take(dst))
            sums["owner"][dst.take(largest)] = src.take(largest) + block["first"]


def merge_target_groups(block: Block, groups: Ints, traffic: Floats | None = None) -> Ints:
    """Merge the groups of targets that share a source, and return each node's new group.

    With `traffic`, only sources that have some count. A group is named by its lowest node.
    """
    src, dst = block["src"], block["dst"]
    if "w" in block and not block["w"].all():
        src, dst = src[block["w"] > 0], dst[block["w"] > 0]
    if traffic is not None:
        busy = traffic[block["first"] : block["last"]][src] > 0
        src, dst = src[busy], dst[busy]
    one_target = np.zeros(block["last"] - block["first"], np.int32)
    one_target[src] = theirs = groups[dst]
    return merge_groups(groups, theirs, one_target[src])


def merge_groups(groups: Ints, left: Ints, right: Ints) -> Ints:
    """Merge each group in `left` with the one at the same position in `right`."""
    apart = left != right
    if not apart.any():
        return groups
    left, right, nodes = left[apart], right[apart], len(groups)
    links = coo_matrix((np.ones(len(left)), (left, right)), shape=(nodes, nodes))
    count, component = connected_components(links, directed=False)
    lowest = np.empty(count, np.int32)
    lowest[component[::-1]] = np.arange(nodes - 1, -1, -1, dtype=np.int32)
    return np.asarray(lowest[component][groups])


def fold(
    block: Block, value: RunningMoments | None, step: EdgeFold, shared: list[Floats]
) -> RunningMoments:
    """Return a block's running moments after one more `step`."""
    return step(value, shared, block["src"], block["dst"], block.get("w", 1.0))


def finish_fold(
    block: Block, value: RunningMoments, finish: Callable[[RunningMoments], EdgeArrays]
) -> EdgeArrays:
    """Return the ends of a block's edges, and what `finish` makes of its running moments."""
    return {**ends(block), **finish(value)}


def ends(block: Block) -> EdgeArrays:
    """Return the numbers of the nodes at both ends of a block's edges."""
    return {"src": block["src"] + np.int32(block["first"]), "dst": block["dst"]}


def edge_list(blocks: list[Block]) -> tuple[Ints, Ints, Values]:
    """Return the source, the target and `w` of all these blocks' edges."""
    src, dst = (np.concatenate([ends(block)[end] for block in blocks]) for end in ("src", "dst"))
    return src, dst, np.concatenate([block["w"] for block in blocks]) if "w" in blocks[0] else 1.0


def chunks(block: Block, start: int, stop: int) -> Iterator[tuple[slice, Ints, Ints, Floats]]:
    """Yield some of a block's edges in chunks: each one's slice, `src`, `dst` and `w`."""
    ones = np.ones(min(CHUNK_EDGES, stop - start))
    for at in range(start, stop, CHUNK_EDGES):
        run = slice(at, min(at + CHUNK_EDGES, stop))
        w = block["w"][run] if "w" in block else ones[: run.stop - at]
        yield run, block["src"][run], block["dst"][run], w


def max_by_source(block: Block, values: Floats) -> Floats:
    """Return the largest value among each source's edges, or 0 if none is above −∞."""
    maxima = np.full(block["last"] - block["first"], -np.inf)
    np.maximum.at(maxima, block["src"], values)
    return np.where(maxima > -np.inf, maxima, 0.0)


def probe_formula(formula: Callable[[EdgeView], T]) -> tuple[T, list[str]]:
    """Evaluate a formula on no edges. Return its result, and the columns that it reads."""
    read: dict[str, Floats] = {}
    return formula(lambda name: read.setdefault(name, np.zeros(0))), list(read)


def with_weights(block: Block, log_weight: LogWeight, nodes: Nodes) -> Block:
    """Return a copy of the block that has new weights `w`, and its sources' `max_log_weight`."""
    logs = formula_values(block, lambda edge: {"log": log_weight(edge)}, nodes)["log"]
    maxima = max_by_source(block, logs)
    weighted: Block = {
        **block,
        "max_log_weight": maxima,
        "w": model.edge_weight(logs, maxima[block["src"]]),
    }
    if list(block["columns"]) == ["weight"]:
        weighted["columns"] = {"weight": weighted["w"]}  # which saves holding both
    return weighted


def formula_values(block: Block, formula: EdgeFormula, nodes: Nodes) -> EdgeArrays:
    """Return the formula's values, in the order of the block's edges."""
    columns: EdgeArrays = defaultdict(lambda: np.empty(len(block["src"])))
    for run, values in _evaluated(block, formula, nodes):
        for name, x in values.items():
            columns[name][run] = x
    return dict(columns)


def formula_totals(block: Block, formula: EdgeFormula, nodes: Nodes) -> dict[str, float]:
    """Return the sum of each of the formula's values over the block's edges."""
    sums: dict[str, float] = defaultdict(float)
    for _, values in _evaluated(block, formula, nodes):
        for name, x in values.items():
            sums[name] += float(x.sum())
    return dict(sums)


def add_to_node_sums(
    block: Block,
    formula: EdgeFormula,
    nodes: Nodes,
    end: End,
    sums: Mapping[str, Floats],
    tiles: tuple[int, int] = (0, -1),
) -> None:
    """Add the formula's values into `sums` at one end of the edges, for a range of tiles."""
    for run, values in _evaluated(block, formula, nodes, tiles):
        at = block[end][run] + np.int32(block["first"] if end == "src" else 0)
        for name, x in values.items():
            add_at(sums[name], at, x)


def add_at(sums: Floats, at: Ints, values: Floats) -> None:
    """Do what `np.add.at` does, which holds the GIL and before NumPy 1.25 is far slower."""
    coo_matvec(len(at), at, np.zeros_like(at), np.ascontiguousarray(values), np.ones(1), sums)


def _evaluated(
    block: Block, formula: EdgeFormula, nodes: Nodes, tiles: tuple[int, int] = (0, -1)
) -> Iterator[tuple[slice, dict[str, Floats]]]:
    for run, _, _, w in chunks(block, block["tiles"][tiles[0]], block["tiles"][tiles[1]]):
        with np.errstate(all="ignore"):
            values = formula(_view(block, run, w, nodes))
        yield run, {name: np.broadcast_to(x, w.shape) for name, x in values.items()}


def _view(block: Block, run: slice, w: Floats, nodes: Nodes) -> EdgeView:
    known = {"weight": np.float64(1), "w": w, **{k: x[run] for k, x in block["columns"].items()}}

    def edge(name: str) -> Floats:
        if name not in known:
            end, _, column = name.partition("_")
            rows = block["src"][run] + block["first"] if end == "src" else block["dst"][run]
            known[name] = x[rows] if (x := nodes[column]).ndim else x
        return np.asarray(known[name])

    return edge
