"""Binomial thinning: keep each of a pair's transitions with some probability, by a seeded hash."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import pyarrow as pa

from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.relations.expression import Expression, call, col, lit
from choicerank_spark.relations.hashing import row_hashes, xxhash64
from choicerank_spark.relations.types import TEXT

EXACT_MEAN = 50  # past this, a binomial count is drawn as a normal one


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
