"""Carry a block's arrays in Spark's rows, and run a task on them. Executors receive this by value.

An array is cut into rows of a few kilobytes. Spark sizes its batches in rows, so longer rows would
leave a batch's memory unbounded. A row has the `block` that it is for, the number of its `array`,
its `bytes`, and a `position`, which holds the number of the block that sent it and then its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from choicerank_spark.core.columns import Ints

    Array = NDArray[Any]
    Runs = list[tuple[int, Array]]  # the first position and the bytes of each run of rows

SCHEMA = "block int, array int, position bigint, bytes binary"
NO_ARRAY = 0  # in an empty row for each block, so that every task has a file in every folder
ROW_BYTES = 2048
ROWS_PER_BATCH = 1024
RECORDS_AT_ONCE = 1_000_000
SENDER_SHIFT = 32


class Ranges(NamedTuple):
    """Node numbers cut into ranges of equal length, one for each block."""

    nodes: int
    blocks: int

    @property
    def length(self) -> int:
        """Return the length of a range. The last ones may be shorter, or empty."""
        return -(-self.nodes // self.blocks)

    def of_block(self, block: int) -> range:
        """Return the numbers of a block's nodes."""
        return range(block * self.length, min((block + 1) * self.length, self.nodes))

    def cuts(self, nodes: Ints) -> Ints:
        """Return where each block's nodes begin among some sorted nodes, and where they end."""
        return np.searchsorted(nodes, self.length * np.arange(self.blocks + 1, dtype=np.int64))


class Stored(NamedTuple):
    """Names an array that every block has. Among a task's arguments it stands for that array.

    An array that was sent is all that the block received, in the order of the senders.
    """

    number: int
    dtype: Any
    as_cuts: bool = False

    @property
    def cuts(self) -> Stored:
        """Return what stands for the places at which each sender's part of the array begins."""
        return self._replace(as_cuts=True)


class Messages(NamedTuple):
    """Values to send, of which block k gets those from `cuts[k]` up to `cuts[k + 1]`."""

    values: Array
    cuts: Ints


def substituted(arguments: Any, value_of: Callable[[Stored], object]) -> Any:
    """Return a copy of nested dicts, lists and plain tuples with a value for each `Stored`."""
    if isinstance(arguments, Stored):
        return value_of(arguments)
    if isinstance(arguments, dict):
        return {name: substituted(x, value_of) for name, x in arguments.items()}
    if type(arguments) in (list, tuple):
        return [substituted(x, value_of) for x in arguments]
    return arguments


def run_task(
    task: Callable[..., Mapping[str, Any]],
    arguments: tuple[Any, ...],
    ranges: Ranges,
    to_batches: Callable[[int, Mapping[str, Any]], Iterable[pa.RecordBatch]],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """Run a task on one block after another. The rows of a block must come together."""
    for block, runs in _runs_by_block(batches):
        given = substituted(arguments, partial(_array, runs, {}, ranges.blocks))
        runs.clear()
        with np.errstate(all="ignore"):  # formulas compute both sides of a `where`
            results = task(ranges.of_block(block), *given)
        del given
        yield from to_batches(block, results)
        del results


def as_columns(names: list[str], _: int, results: Mapping[str, Array]) -> Iterator[pa.RecordBatch]:
    """Yield a task's results as ordinary columns."""
    if results and len(results[names[0]]):
        yield from pa.table({name: results[name] for name in names}).to_batches(RECORDS_AT_ONCE)


def as_rows(
    outputs: Mapping[str, Stored], blocks: int, block: int, results: Mapping[str, Array | Messages]
) -> Iterator[pa.RecordBatch]:
    """Yield a task's results as rows. What is not `Messages` stays with the task's own block."""
    yield _batch(np.array([block]), NO_ARRAY, np.zeros(1), pa.array([b""]))
    for name, result in results.items():
        is_sent = isinstance(result, Messages)
        values, cuts = (
            result if is_sent else (result, (np.arange(blocks + 1) > block) * len(result))
        )
        values = np.ascontiguousarray(values, outputs[name].dtype)
        steps = np.arange(0, len(values), max(1, ROW_BYTES // values.itemsize))
        ends = np.union1d(cuts, steps)
        for first in range(0, len(ends) - 1, ROWS_PER_BATCH):
            some = ends[first : first + ROWS_PER_BATCH + 1]
            offsets = ((some - some[0]) * values.itemsize).astype(np.int32)
            data = values[some[0] : some[-1]].view(np.uint8)
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
            yield _batch(
                np.searchsorted(cuts, some[:-1], "right") - 1,
                outputs[name].number,
                (block << SENDER_SHIFT) + first + np.arange(len(some) - 1),
                pa.Array.from_buffers(pa.binary(), len(some) - 1, buffers),
            )


def records_as_rows(
    records: Stored, blocks: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Pack ordinary rows by their `block`, as records whose order is of no account."""
    for table in _in_tables(batches):
        block = table["block"].to_numpy()
        # NumPy sorts narrow integers in linear time.
        order = np.argsort(block.astype(np.min_scalar_type(blocks)), kind="stable")
        values = np.empty(len(table), records.dtype)
        for name in records.dtype.names:
            values[name] = table[name].to_numpy()[order]
        cuts = np.r_[0, np.cumsum(np.bincount(block, minlength=blocks))]
        yield from as_rows({"records": records}, blocks, 0, {"records": Messages(values, cuts)})


def _in_tables(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for batch in batches:
        waiting.append(batch)
        rows += batch.num_rows
        if rows >= RECORDS_AT_ONCE:
            yield pa.Table.from_batches(waiting)
            waiting, rows = [], 0
    if rows:
        yield pa.Table.from_batches(waiting)


def _batch(blocks: Array, array: int, positions: Array, data: pa.Array) -> pa.RecordBatch:
    keys = blocks.astype(np.int32), np.full(len(data), array, np.int32), positions.astype(np.int64)
    return pa.RecordBatch.from_arrays([*keys, data], ["block", "array", "position", "bytes"])


def _runs_by_block(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, dict[int, Runs]]]:
    """Yield each block's number, and by array the runs of rows whose positions are consecutive."""
    for block, found in groupby(chain.from_iterable(map(_runs, batches)), key=itemgetter(0)):
        runs = defaultdict(list)
        for _, array, position, data in found:
            runs[array].append((position, data))
        yield block, runs


def _runs(batch: pa.RecordBatch) -> Iterable[tuple[int, int, int, Array]]:
    blocks, arrays, positions = (column.to_numpy() for column in batch.columns[:3])
    data = batch.column(3)
    width = np.int64 if pa.types.is_large_binary(data.type) else np.int32
    offsets = np.frombuffer(data.buffers()[1], width, data.offset + len(data) + 1)[data.offset :]
    is_first = np.ones(len(data), bool)
    is_first[1:] = (np.diff(blocks) != 0) | (np.diff(arrays) != 0) | (np.diff(positions) != 1)
    content = np.frombuffer(data.buffers()[2] or b"", np.uint8)[: offsets[-1]]
    keys = (x[is_first].tolist() for x in (blocks, arrays, positions))
    return zip(*keys, np.split(content, offsets[:-1][is_first].tolist())[1:], strict=True)


def _array(runs: Mapping[int, Runs], made: dict[int, Array], blocks: int, stored: Stored) -> Array:
    ordered = sorted(runs[stored.number], key=itemgetter(0))
    if stored.as_cuts:
        sizes = np.zeros(blocks + 1, np.int64)
        for position, data in ordered:
            sizes[(position >> SENDER_SHIFT) + 1] += len(data)
        return np.cumsum(sizes) // int(stored.dtype.itemsize)
    if stored.number not in made:
        pieces = [np.zeros(0, np.uint8), *(data for _, data in ordered)]
        made[stored.number] = np.concatenate(pieces).view(stored.dtype)
    return made[stored.number]
