"""The functions that the executors run for the `blocks` engine. They receive them by value."""

from __future__ import annotations

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from choicerank_spark.core import model
from choicerank_spark.engines.arrays import edge_blocks

PACKED_EDGES = 4_000_000
PART_NODES = 131_072  # Spark passes values of a megabyte faster than huge ones

if TYPE_CHECKING:
    from pyspark import Broadcast

    from choicerank_spark.core.columns import Floats, Ints
    from choicerank_spark.core.engine import EdgeArrays, EdgeFormula, End

    # A sum's name, its range of nodes, where in that range, and the values.
    PartialSum = tuple[str, int, int, slice | Ints, Floats]
    KeyedSum = tuple[int, PartialSum]


def partition_by_block(cuts: Ints, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Pack edges by block, so that the shuffle moves a few large values and not every row."""
    waiting, rows = [], 0
    for batch in batches:
        waiting.append(batch)
        rows += batch.num_rows
        if rows >= PACKED_EDGES:
            yield from _packed_by_block(waiting, cuts)
            waiting, rows = [], 0
    if rows:
        yield from _packed_by_block(waiting, cuts)


def build(
    cuts: Ints, nodes: int, pieces: Iterable[tuple[int, bytes]]
) -> Iterator[edge_blocks.Block]:
    """Build a partition's blocks."""
    by_block = defaultdict(list)
    for number, piece in pieces:
        by_block[number].append(pickle.loads(piece))
    for number in sorted(by_block):
        yield edge_blocks.build(
            by_block.pop(number), int(cuts[number]), int(cuts[number + 1]), nodes
        )


def run_phases(
    strength: Broadcast[Floats],
    departures: Broadcast[Floats],
    with_hessian: bool,
    workers: int,
    blocks: Iterable[edge_blocks.Block],
) -> Iterator[KeyedSum]:
    """Run both phases over a partition's blocks, and yield their partial sums."""
    nodes = len(strength.value)
    sums: dict[str, Floats] = defaultdict(lambda: np.zeros(nodes))
    for block in blocks:
        first, last = block["first"], block["last"]
        normaliser = edge_blocks.gather(block, strength.value)
        sent = departures.value[first:last] if departures.value.ndim else departures.value
        degrees = np.bincount(block["src"], minlength=last - first) if with_hessian else None
        with np.errstate(all="ignore"):
            edge_blocks.scatter(block, model.gamma_messages(sent, normaliser, degrees), sums)
        yield from _parts("normaliser", first, normaliser, PART_NODES)
    if "owner" in sums:
        # Complex numbers are ordered by their real part, so a maximum keeps the two together.
        sums["owner"] = sums.pop("owner_gamma") + 1j * sums["owner"]
    yield from _all_parts(sums, workers)


def sum_edges(
    formula: EdgeFormula,
    columns: Broadcast[dict[str, Floats]],
    end: End,
    nodes: int,
    workers: int,
    blocks: Iterable[edge_blocks.Block],
) -> Iterator[KeyedSum]:
    """Yield the partial sums of a formula at one end of a partition's edges."""
    sums: dict[str, Floats] = defaultdict(lambda: np.zeros(nodes))
    for block in blocks:
        edge_blocks.add_to_node_sums(block, formula, columns.value, end, sums)
    yield from _all_parts(sums, workers)


def combine(parts: Iterable[KeyedSum]) -> Iterator[KeyedSum]:
    """Add up the partial sums for the same nodes, so that the driver gets each number once."""
    sums: dict[tuple[str, int, int], Floats] = {}
    for _, (name, first, last, where, values) in parts:
        if (name, first, last) not in sums:
            sums[name, first, last] = np.zeros(last - first, values.dtype)
        _merge(sums[name, first, last], where, values)
    for (name, first, _), values in sums.items():
        yield first, _part(name, first, values)


def add(part: PartialSum, sums: dict[str, Floats]) -> None:
    """Add a partial sum into the sums for all nodes."""
    name, first, last, where, values = part
    _merge(sums[name][first:last], where, values)


def find_groups(
    nodes: int, traffic: Floats | None, blocks: Iterable[edge_blocks.Block]
) -> Iterator[Ints]:
    """Yield the groups that a partition's edges make."""
    groups = np.arange(nodes, dtype=np.int32)
    for block in blocks:
        groups = edge_blocks.merge_target_groups(block, groups, traffic)
    yield groups


def pack(columns: EdgeArrays) -> bytes:
    """Turn arrays into one value of a binary column."""
    return pickle.dumps(columns, protocol=5)


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Turn the values that `pack` made back into rows."""
    for batch in batches:
        for piece in batch.column(0):
            yield pa.RecordBatch.from_pydict(pickle.loads(piece.as_py()))


def _merge(sums: Floats, where: slice | Ints, values: Floats) -> None:
    """Add values into sums. Of the owners, which are complex, keep the largest."""
    if np.iscomplexobj(values):
        sums[where] = np.maximum(sums[where], values)
    else:
        sums[where] += values


def _packed_by_block(batches: list[pa.RecordBatch], cuts: Ints) -> Iterator[pa.RecordBatch]:
    table = pa.Table.from_batches(batches)
    edges = {name: table[name].to_numpy() for name in table.column_names}
    edges.update({end: edges[end].astype(np.int32) for end in ("src", "dst")})
    for number, piece in edge_blocks.split(edges, cuts):
        columns = [pa.array([number], pa.int32()), pa.array([pack(piece)], pa.binary())]
        yield pa.RecordBatch.from_arrays(columns, ["block", "piece"])


def _all_parts(sums: dict[str, Floats], workers: int) -> Iterator[KeyedSum]:
    for name, values in sums.items():
        yield from _parts(name, 0, values, min(PART_NODES, -(-len(values) // workers)))


def _parts(name: str, first: int, values: Floats, length: int) -> Iterator[KeyedSum]:
    """Cut sums into numbered parts. The number decides which task combines a part."""
    for at in range(0, len(values), length):
        yield (first + at) // length, _part(name, first + at, values[at : at + length])


def _part(name: str, first: int, values: Floats) -> PartialSum:
    """Return a partial sum, with only its nonzero entries if that is smaller."""
    if np.count_nonzero(values) > len(values) / 3:
        return name, first, first + len(values), slice(None), values
    where = np.flatnonzero(values).astype(np.int32)
    return name, first, first + len(values), where, values[where]
