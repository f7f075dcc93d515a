"""Spark's `xxhash64`, as SQL and on Arrow.

Saved state knows its input by these hashes, so Arrow's must be Spark's to the bit. Each column's
hash is the seed of the next one's, which the libraries for XXH64 cannot do by the array.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.relations.batch import Batch, decoded
from choicerank_spark.relations.expression import Expression, call, col, lit
from choicerank_spark.relations.types import TEXT

Words = NDArray[np.uint64]

SEED = 42
ROWS_AT_ONCE = 32_768
_P1, _P2, _P3, _P4, _P5 = map(
    np.uint64,
    (
        0x9E3779B185EBCA87,
        0xC2B2AE3D27D4EB4F,
        0x165667B19E3779F9,
        0x85EBCA77C2B2AE63,
        0x27D4EB2F165667C5,
    ),
)
EXACT_MEAN = 50  # past this, a binomial count is drawn as a normal one


def xxhash64(*operands: Expression) -> Expression:
    """Hash integers, doubles and text."""

    def compute(batch: Batch) -> pa.Array:
        columns = [decoded(batch.array(x.compute)) for x in operands]
        return pa.array(row_hashes(columns).view(np.int64))

    return Expression(f"xxhash64({', '.join(x.sql for x in operands)})", compute)


def high_bits(hashes: Expression, count: int) -> Expression:
    """Return the first bits of hashes, with their sign."""
    shift = 64 - count
    return call(f"shiftright({{}}, {shift})", lambda x: pa.array(np.asarray(x) >> shift), hashes)


def row_hashes(columns: Sequence[pa.Array]) -> Words:
    """Hash each row. A null leaves the hash as it is."""
    hashes = np.full(len(columns[0]), SEED, np.uint64)
    for first in range(0, len(hashes), ROWS_AT_ONCE):  # so that the temporaries stay in the cache
        rows = slice(first, first + ROWS_AT_ONCE)
        for column in (x[rows] for x in columns):
            there = np.asarray(column.is_valid()) if column.null_count else slice(None)
            if column.null_count < len(column):
                hashes[rows][there] = _hashed(column.drop_null(), hashes[rows][there])
    return hashes


def _hashed(column: pa.Array, seed: Words) -> Words:
    if pa.types.is_decimal(column.type):
        column = _as_java_holds(column)
    if pa.types.is_floating(column.type):
        values = np.asarray(column) + 0.0  # Java has one zero here, and one NaN
        words = np.where(np.isnan(values), np.nan, values).view(np.uint64)
        state = _take8(seed + _P5 + np.uint64(8), words)
    elif column.type == pa.int64():
        state = _take8(seed + _P5 + np.uint64(8), np.asarray(column).view(np.uint64))
    elif pa.types.is_integer(column.type):
        state = _take4(seed + _P5 + np.uint64(4), np.asarray(column, np.int32).view(np.uint32))
    else:
        state = _of_text(column, seed)
    for shift, factor in ((33, _P2), (29, _P3)):
        state = (state ^ (state >> np.uint64(shift))) * factor
    return state ^ (state >> np.uint64(32))


def _as_java_holds(decimals: pa.Array) -> pa.Array:
    """Return a decimal's digits as a long, or if it may not fit, as the fewest signed bytes."""
    stored = np.frombuffer(decimals.buffers()[1], np.int8, 16 * len(decimals), 16 * decimals.offset)
    if decimals.type.precision <= 18:
        return pa.array(stored.view(np.int64)[::2])
    octets = stored.reshape(-1, 16)[:, ::-1]
    is_sign = np.logical_and.accumulate(octets[:, :-1] == octets[:, 1:] >> 7, axis=1)
    is_kept = np.column_stack([~is_sign, np.ones(len(octets), bool)])
    ends = np.append(0, np.cumsum(is_kept.sum(axis=1))).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(octets[is_kept])]
    return pa.Array.from_buffers(pa.binary(), len(octets), buffers)


def _of_text(column: pa.Array, seed: Words) -> Words:
    width = np.int64 if pa.types.is_large_string(column.type) else np.int32
    ends = np.frombuffer(
        column.buffers()[1], width, len(column) + 1, column.offset * width().nbytes
    )
    data = bytes(memoryview(column.buffers()[2] or b"")[ends[0] : ends[-1]]) + bytes(8)
    # The eight bytes that start at each offset.
    words: Words = np.ndarray(len(data) - 7, "<u8", data, strides=1)
    at, left = (ends[:-1] - ends[0]).astype(np.int64), np.diff(ends).astype(np.int64)
    state = seed + _P5
    if len(long := np.flatnonzero(left >= 32)):
        state[long] = _stripes(words, at[long], left[long] // 32, seed[long])
    state += left.view(np.uint64)
    at, left = at + (left & ~31), left & 31
    while len(rows := np.flatnonzero(left >= 8)):
        some = slice(None) if len(rows) == len(left) else rows
        state[some] = _take8(state[some], words[at[some]])
        at[some] += 8
        left[some] -= 8
    rest = words[at]
    for size, take, has_more in (
        (4, _take4, left >= 4),
        *((1, _take1, left & 3 > k) for k in range(3)),
    ):
        if has_more.any():
            state = np.where(has_more, take(state, rest & np.uint64(256**size - 1)), state)
            rest >>= has_more * np.uint64(8 * size)
    return state


def _stripes(words: Words, at: NDArray[np.int64], counts: NDArray[np.int64], seed: Words) -> Words:
    lanes = [seed + _P1 + _P2, seed + _P2, seed.copy(), seed - _P1]
    rows = np.arange(len(at))
    for stripe in range(counts.max()):
        rows = rows[counts[rows] > stripe]
        for k, lane in enumerate(lanes):
            lane[rows] = (
                _rotate_left(lane[rows] + words[at[rows] + 32 * stripe + 8 * k] * _P2, 31) * _P1
            )
    state: Words = np.add.reduce([*map(_rotate_left, lanes, (1, 7, 12, 18))])
    for lane in lanes:
        state = (state ^ _rotate_left(lane * _P2, 31) * _P1) * _P1 + _P4
    return state


def _take8(state: Words, words: Words) -> Words:
    return _rotate_left(state ^ _rotate_left(words * _P2, 31) * _P1, 27) * _P1 + _P4


def _take4(state: Words, words: NDArray[Any]) -> Words:
    return _rotate_left(state ^ words.astype(np.uint64) * _P1, 23) * _P2 + _P3


def _take1(state: Words, words: Words) -> Words:
    return _rotate_left(state ^ words * _P5, 11) * _P1


def _rotate_left(words: Words, bits: int) -> Words:
    return (words << np.uint64(bits)) | (words >> np.uint64(64 - bits))


def thinned(count: str, share: float, seed: str) -> Expression:
    """Draw how many of a row's `count` are kept, by a hash of its `src` and `dst`."""
    if share == 1:
        return col(count)
    pair = xxhash64(col("src").cast("string"), col("dst").cast("string"))
    return call(_sql(share, seed), partial(_drawn, share=share, seed=seed), col(count), pair)


def _sql(share: float, seed: str) -> str:
    def uniform(k: str) -> str:
        bits = f"shiftrightunsigned(xxhash64({{1}}, {lit(seed).sql}, {k}), 11)"
        return f"(({bits} + 0.5D) / {2**53}D)"

    mean = f"({{0}} * {share!r}D)"
    normal = f"sqrt(-2 * ln({uniform('0')})) * cos(2 * pi() * {uniform('1')})"
    rounded = f"round({mean} + sqrt({mean} * {1 - share!r}D) * {normal})"
    # The gaps between the transitions that are kept are geometric.
    at = f"state.at + ceil(ln({uniform('k')}) / log1p({-share!r}D))"
    exact = (
        f"aggregate(sequence(0, int(least({{0}}, {mean} + 6 * sqrt({mean}) + 6))), "
        "named_struct('at', 0D, 'kept', 0D), "
        f"(state, k) -> named_struct('at', {at}, 'kept', state.kept + double({at} <= {{0}}))).kept"
    )
    return f"if({mean} > {EXACT_MEAN}, greatest(0D, least({{0}}, {rounded})), {exact})"


def _drawn(counts: pa.Array, pairs: pa.Array, share: float, seed: str) -> pa.Array:
    def uniform(rows: Ints, k: int) -> Floats:
        constants = pa.scalar(seed, TEXT), pa.scalar(k, pa.int32())
        hashes = row_hashes([pairs.take(rows), *(pa.repeat(x, len(rows)) for x in constants)])
        return ((hashes >> np.uint64(11)) + 0.5) / 2.0**53

    n = np.asarray(counts, np.float64)
    mean, kept, at = n * share, np.zeros(len(n)), np.zeros(len(n))
    large = np.flatnonzero(mean > EXACT_MEAN)
    normal = np.sqrt(-2 * np.log(uniform(large, 0))) * np.cos(2 * np.pi * uniform(large, 1))
    rounded = np.round(mean[large] + np.sqrt(mean[large] * (1 - share)) * normal)
    kept[large] = np.clip(rounded, 0, n[large])
    rows, k = np.flatnonzero(mean <= EXACT_MEAN), 0
    last = np.minimum(n, mean + 6 * np.sqrt(mean) + 6)
    while len(rows := rows[(k <= last[rows]) & (at[rows] <= n[rows])]):
        at[rows] += np.ceil(np.log(uniform(rows, k)) / math.log1p(-share))
        kept[rows] += at[rows] <= n[rows]
        k += 1
    return pa.array(kept)
