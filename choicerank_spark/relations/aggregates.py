"""Aggregates of a column's values. All but `count` ignore nulls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Ints
from choicerank_spark.relations.expression import Expression, col, lit

Reduction = Callable[[pa.Array, Ints | None, int], pa.Array]
"""From values, each one's group or None if all are one group, and the number of groups."""


@dataclass(frozen=True)
class Aggregate:
    """An aggregate as Spark SQL, and on Arrow."""

    sql: str
    operand: Expression
    reduce: Reduction
    merge: Reduction | None  # for the results of several batches; None if it needs all values


def count() -> Aggregate:
    """Count the rows."""
    return Aggregate("count(*)", lit(True), _count, _SUM)


def count_if(test: Expression) -> Aggregate:
    """Count the rows that pass a test."""
    return Aggregate(f"count_if({test.sql})", test, partial(_by_arrow, "sum", min_count=0), _SUM)


def count_distinct(values: Expression | str) -> Aggregate:
    """Count the distinct values."""
    return _of("count(DISTINCT {})", values, _count_distinct)


def approx_count_distinct(values: Expression | str) -> Aggregate:
    """Count the distinct values, on Spark only to within about a tenth and with no shuffle."""
    return _of("approx_count_distinct({}, 0.1)", values, _count_distinct)


def total(values: Expression | str) -> Aggregate:
    """Add the values up. The total of none is null."""
    return _of("sum({})", values, _sum, _SUM)


def least(values: Expression | str) -> Aggregate:
    """Return the minimum."""
    return _of("min({})", values, *[partial(_by_arrow, "min")] * 2)


def greatest(values: Expression | str) -> Aggregate:
    """Return the maximum."""
    return _of("max({})", values, *[partial(_by_arrow, "max")] * 2)


def mean(values: Expression | str) -> Aggregate:
    """Return the mean."""
    return _of("avg({})", values, partial(_by_arrow, "mean"))


def median(values: Expression | str) -> Aggregate:
    """Return the middle value, or the lower of two. Spark's is approximate for large groups."""
    return _of("percentile_approx({}, 0.5)", values, _median)


def bit_xor(values: Expression) -> Aggregate:
    """Combine 64-bit integers by exclusive or."""
    return _of("bit_xor({})", values, _bit_xor, _bit_xor)


def _of(
    template: str, values: Expression | str, reduce: Reduction, merge: Reduction | None = None
) -> Aggregate:
    operand = col(values) if isinstance(values, str) else values
    return Aggregate(template.format(operand.sql), operand, reduce, merge)


def _by_arrow(name: str, values: pa.Array, groups: Ints | None, _: int, **options: int) -> pa.Array:
    if groups is None:
        return pa.repeat(getattr(pc, name)(values, **options), 1)
    wanted = ("x", name, *([pc.ScalarAggregateOptions(**options)] if options else []))
    found = pa.table({"group": groups, "x": values}).group_by("group").aggregate([wanted])
    result = found[f"x_{name}"].take(pc.sort_indices(found["group"]))
    return pa.concat_arrays([pa.array([], result.type), *result.chunks])


def _sum(values: pa.Array, groups: Ints | None, size: int) -> pa.Array:
    if groups is None or values.type != pa.float64() or values.null_count:
        return _SUM(values, groups, size)
    return pa.array(np.bincount(groups, np.asarray(values), size), pa.float64())  # far faster


def _count(values: pa.Array, groups: Ints | None, size: int) -> pa.Array:
    counts = [len(values)] if groups is None else np.bincount(groups, minlength=size)
    return pa.array(counts, pa.int64())


def _count_distinct(values: pa.Array, groups: Ints | None, size: int) -> pa.Array:
    if groups is not None or values.type != pa.int64():
        return _by_arrow("count_distinct", values, groups, size)
    ordered = np.sort(np.asarray(values.drop_null()))  # several times faster than a hash table
    return pa.array([np.count_nonzero(np.diff(ordered)) + bool(len(ordered))])


def _median(values: pa.Array, groups: Ints | None, size: int) -> pa.Array:
    groups = np.zeros(len(values), np.int64) if groups is None else groups
    numbers, groups = np.asarray(values.drop_null()), groups[np.asarray(values.is_valid())]
    counts = np.bincount(groups, minlength=size)
    middles = pa.array(np.cumsum(counts) - counts + (counts - 1) // 2, mask=counts == 0)
    return pa.array(numbers[np.lexsort((numbers, groups))]).take(middles)


def _bit_xor(values: pa.Array, groups: Ints | None, _: int) -> pa.Array:
    assert groups is None
    return pa.array([np.bitwise_xor.reduce(np.asarray(values))], pa.int64())


_SUM = partial(_by_arrow, "sum")
