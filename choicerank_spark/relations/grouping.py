"""Group and join Arrow columns by numbering their keys.

pyarrow's own joins and groups lose the rows' order.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Ints
from choicerank_spark.relations.batch import decoded
from choicerank_spark.relations.relation import JoinType


def number_groups(keys: Sequence[pa.Array]) -> tuple[Ints, int]:
    """Number the distinct keys in the order of their first rows. Also return how many there are."""
    groups, size = _numbered(keys[0])
    for key in keys[1:]:
        own, count = _numbered(key)
        if count > 1:
            pairs = groups.astype(np.int64) * count + own
            if size * count > len(own):  # where most differ, sorting is faster than hashing
                pairs = np.unique(pairs, return_inverse=True)[1]
            groups, size = _numbered_small(pairs)
    return groups, size


def first_rows(groups: Ints) -> Ints:
    """Return the first row of each group, given the groups from `number_groups`."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))


def row_numbers(groups: Ints, order: Sequence[pa.Array]) -> Ints:
    """Number each group's rows from 1, in the order of these columns."""
    rows = np.lexsort((*map(_ranks, reversed(order)), groups))
    counts, numbers = np.bincount(groups), np.empty(len(groups), np.int32)
    numbers[rows] = np.arange(1, len(groups) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
    return numbers


def matches(
    left: Sequence[pa.Array], right: Sequence[pa.Array], how: JoinType
) -> tuple[Ints, Ints]:
    """Return the left and the right row of each row of a join, with −1 where there is none."""
    keys = [pa.concat_arrays([decoded(a), decoded(b)]) for a, b in zip(left, right, strict=True)]
    if len(keys) == 1 and _can_index(keys[0]):
        groups, size = np.asarray(keys[0]), len(keys[0])
    else:
        groups, size = number_groups(keys)
    ours, theirs = groups[: len(left[0])], groups[len(left[0]) :]
    sizes = np.bincount(theirs, minlength=size)
    counts = sizes[ours]
    for key in left:
        counts[np.asarray(key.is_null())] = 0  # null equals nothing
    if how in ("semi", "anti"):
        rows = np.flatnonzero((counts > 0) == (how == "semi"))
        return rows, np.full(len(rows), -1)
    if how != "full" and sizes.max(initial=0) <= 1:  # as in most joins, no left row is repeated
        row_of = np.full(size, -1)
        row_of[theirs] = np.arange(len(theirs))
        rows = np.flatnonzero(counts) if how == "inner" else np.arange(len(ours))
        return rows, np.where(counts > 0, row_of[ours], -1)[rows]
    copies = counts if how == "inner" else np.maximum(counts, 1)
    rows = np.repeat(np.arange(len(ours)), copies)
    offsets = (np.cumsum(sizes) - sizes)[ours] - (np.cumsum(copies) - copies)
    by_key = np.append(np.argsort(theirs, kind="stable"), -1)
    others = by_key[np.where(counts[rows] > 0, offsets[rows] + np.arange(len(rows)), -1)]
    if how == "full":
        unmatched = np.flatnonzero(np.bincount(others + 1, minlength=len(theirs) + 1)[1:] == 0)
        rows, others = np.append(rows, np.full(len(unmatched), -1)), np.append(others, unmatched)
    return rows, others


def _ranks(values: pa.Array) -> Ints:
    distinct, _ = _numbered(values)
    return np.argsort(pc.sort_indices(decoded(values.take(first_rows(distinct)))))[distinct]


def _numbered(values: pa.Array) -> tuple[Ints, int]:
    if isinstance(values, pa.DictionaryArray):  # whose values are distinct
        values = values.indices
    if _can_index(values):
        return _numbered_small(np.asarray(values))
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    return np.asarray(encoded.indices.fill_null(0)), len(encoded.dictionary)


def _can_index(values: pa.Array) -> bool:
    """Tell whether the values are positions in an array of their own length."""
    if not (pa.types.is_signed_integer(values.type) and len(values) > values.null_count == 0):
        return False
    numbers = np.asarray(values)
    return bool(numbers.min() >= 0 and numbers.max() < len(numbers))


def _numbered_small(numbers: Ints) -> tuple[Ints, int]:
    """Number integers that can index an array, which is faster than hashing them."""
    rows = np.arange(len(numbers))
    first_row = np.empty(len(numbers), np.int64)
    first_row[numbers[::-1]] = rows[::-1]  # of several values for one index, the last stays
    firsts = first_row[numbers]
    so_far = np.cumsum(firsts == rows, dtype=np.int32)
    return so_far[firsts] - 1, int(so_far[-1])
