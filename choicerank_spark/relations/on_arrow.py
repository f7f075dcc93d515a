"""`Relation` on Arrow, in this process.

Steps that work row by row take a batch at a time, so a table need not fit in memory to be filtered,
checked or written. Groups, joins and sorts hold their whole input.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Ints
from choicerank_spark.errors import NeedsSpark
from choicerank_spark.relations import grouping, kernels
from choicerank_spark.relations.aggregates import Aggregate
from choicerank_spark.relations.batch import Batch, decoded
from choicerank_spark.relations.expression import Expression
from choicerank_spark.relations.relation import JoinType, Relation, Row
from choicerank_spark.relations.types import TEXT, as_spark_reads, type_name
from choicerank_spark.spark.resources import core_count

S = TypeVar("S")
T = TypeVar("T")
Partition = Callable[[], Iterator[Batch]]
"""Some of a table's batches. A partition is the work of one thread, and is written as one file."""

BATCH_ROWS = 1 << 17
PARTITION_ROWS = 1 << 20
MAX_THREADS = 8


class ArrowRelation(Relation):
    """A relation whose partitions yield batches on demand.

    `empty` is a batch with the columns and no rows. A step that would hold more than `max_bytes`
    raises `NeedsSpark`.
    """

    def __init__(
        self, empty: Batch, partitions: Sequence[Partition], max_bytes: float = math.inf
    ) -> None:
        self.empty, self.partitions, self._max_bytes = empty, partitions, max_bytes

    @classmethod
    def of(cls, table: pa.Table, max_bytes: float = math.inf) -> ArrowRelation:
        """Wrap a table, giving its columns the types that Spark would."""

        def partition(first: int) -> Iterator[Batch]:
            for batch in table.slice(first, PARTITION_ROWS).to_batches(BATCH_ROWS):
                yield batch_of(dict(zip(table.column_names, batch.columns, strict=True)))

        partitions = [partial(partition, first) for first in range(0, len(table), PARTITION_ROWS)]
        return cls(empty_batch({x.name: x.type for x in table.schema}), partitions, max_bytes)

    @cached_property
    def types(self) -> dict[str, str]:
        return {name: type_name(self.empty.column(name).type) for name in self.columns}

    @property
    def columns(self) -> list[str]:
        return list(self.empty.columns)

    def map_batches(self, work: Callable[[Batch], T]) -> list[T]:
        """Return what a function makes of each batch, in order. The partitions run on threads."""

        def run(partition: Partition) -> list[T]:
            return [work(batch) for batch in partition() if batch.size]

        return [x for results in map_on_threads(run, self.partitions, MAX_THREADS) for x in results]

    def tables(self, least_rows: int) -> Iterator[pa.Table]:
        """Yield the rows in order, some at a time."""
        waiting: list[pa.Table] = []
        for batch in (
            batch for partition in self.partitions for batch in partition() if batch.size
        ):
            waiting.append(batch.table())
            if sum(map(len, waiting)) >= least_rows:
                yield pa.concat_tables(waiting)
                waiting = []
        if waiting:
            yield pa.concat_tables(waiting)

    def materialized(self) -> ArrowRelation:
        """Compute the rows now, and keep them in memory."""
        return self._holding(self._arrays())

    def where(self, test: Expression) -> Relation:
        def kept(batch: Batch) -> Batch:
            mask = batch.array(test.compute)
            size = pc.sum(mask, min_count=0).as_py()
            if size == batch.size:
                return batch
            return batch.mapped(size, lambda values: values.filter(mask))

        return self._each(kept)

    def group_by(self, *keys: str, **values: Aggregate) -> Relation:
        columns = self.select(*keys, **{f"{k} of": x.operand for k, x in values.items()})
        arrays = _on_arrow(columns)._arrays()
        groups, size = grouping.number_groups([arrays[key] for key in keys])
        firsts = grouping.first_rows(groups)
        found = {key: arrays.pop(key).take(firsts) for key in keys}
        for name, x in values.items():
            found[name] = x.reduce(decoded(arrays.pop(f"{name} of")), groups, size)
        return self._holding(found)

    def aggregate(self, **values: Aggregate) -> Row:
        def reduced(batch: Batch) -> Batch:
            arrays = {name: decoded(batch.array(x.operand.compute)) for name, x in values.items()}
            merged = {k: x.reduce(arrays[k], None, 1) for k, x in values.items() if x.merge}
            return Batch.of({**arrays, **merged})  # whose columns may differ in length

        found = self._each(reduced)._arrays()
        return {
            name: (x.merge or x.reduce)(found[name], None, 1)[0].as_py()
            for name, x in values.items()
        }

    def join(
        self, other: Relation, on: Sequence[str], how: JoinType, hint: str | None = None
    ) -> Relation:
        wanted = other.select(*on) if how in ("semi", "anti") else other
        left, right = self._arrays(), _on_arrow(wanted)._arrays()
        if how == "cross":
            ours, theirs = (len(next(iter(x.values()))) for x in (left, right))
            return self._taking(
                ours * theirs, lambda at: _taken(left, at // theirs) | _taken(right, at % theirs)
            )
        for key in (key for key in on if pa.types.is_timestamp(left[key].type)):
            right[key] = right[key].cast(left[key].type)  # instants may have different time zones
        rows, others = grouping.matches([left[k] for k in on], [right[k] for k in on], how)

        def joined(at: Ints) -> dict[str, Callable[[], pa.Array]]:
            ours, theirs = _taken(left, rows[at]), _taken(right, others[at])

            def either(key: str) -> pa.Array:
                return pc.coalesce(decoded(ours[key]()), decoded(theirs[key]()))

            keys = {key: partial(either, key) if how == "full" else ours[key] for key in on}
            return keys | {name: x for name, x in (ours | theirs).items() if name not in keys}

        return self._taking(len(rows), joined)

    def join_by_number(self, other: Relation, number: str) -> Relation:
        arrays = _on_arrow(other)._arrays()
        numbers = np.asarray(arrays.pop(number))
        row_of = np.zeros(numbers.max(initial=0) + 1, np.int64)
        row_of[numbers] = np.arange(len(numbers))

        def joined(batch: Batch) -> Batch:
            own = {name: partial(batch.column, name) for name in (number, *batch.columns)}
            return Batch(batch.size, own | _taken(arrays, row_of[np.asarray(own[number]())]))

        return self._each(joined)

    def ranges(self, name: str, cuts: Sequence[int]) -> list[Relation]:
        """Sort the rows once, where a filter would pass over them all for each range."""
        rows = _on_arrow(self.sort(name))._arrays()
        firsts = np.searchsorted(np.asarray(rows[name]), cuts).tolist()
        return [self._holding({k: x[a:b] for k, x in rows.items()}) for a, b in pairwise(firsts)]

    def stack(self, *projections: Mapping[str, Expression]) -> Relation:
        first, *rest = map(self._project, projections)
        return first._append(rest)

    def split(self, name: str, separator: str) -> Relation:
        def items(batch: Batch) -> Batch:
            lists = pc.split_pattern(decoded(batch.column(name)), separator)
            found, rows = pc.list_flatten(lists), pc.list_parent_indices(lists)
            is_filled = pc.greater(pc.binary_length(found), 0)
            found, rows = found.filter(is_filled), np.asarray(rows.filter(is_filled))
            positions = np.arange(len(found))
            following = pa.array(positions + 1, mask=np.diff(rows, append=-1) != 0)
            position = pa.array(positions - np.searchsorted(rows, rows), pa.int32())
            return Batch.of(
                {"position": position, "item": found, "following": found.take(following)}
            )

        return self._each(items)

    def with_row_number(self, name: str, keys: Sequence[str], *order: str) -> Relation:
        arrays = self._arrays()
        within, by = ([arrays[x] for x in names] for names in (keys, order))
        groups = grouping.number_groups(within)[0] if keys else np.zeros(len(by[0]), np.int32)
        return self._holding({**arrays, name: pa.array(grouping.row_numbers(groups, by))})

    def with_running_total(self, name: str, key: str, order: str, values: str) -> Relation:
        arrays = _on_arrow(self.sort(key, order))._arrays()
        groups, terms = grouping.number_groups([arrays[key]])[0], np.asarray(arrays[values])
        sums = np.cumsum(terms)
        before = (sums - terms)[grouping.first_rows(groups)]
        return self._holding({**arrays, name: pa.array(sums - before[groups])})

    def sort(self, *names: str, descending: str | None = None) -> Relation:
        arrays, keys = self._arrays(), {}
        if descending:
            keys["first"] = pc.negate(arrays[descending])
        for name in names:
            keys |= {f"has {name}": arrays[name].is_valid(), name: decoded(arrays[name])}
        order = np.asarray(pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]))
        return self._taking(len(order), lambda at: _taken(arrays, order[at].astype(np.int64)))

    def take(self, count: int) -> list[Row]:
        rows: list[Row] = []
        for batch in (
            batch for partition in self.partitions for batch in partition() if batch.size
        ):
            wanted = min(count - len(rows), batch.size)
            rows += batch.mapped(wanted, partial(pa.Array.slice, length=wanted)).table().to_pylist()
            if len(rows) == count:
                break
        return rows

    def collect(self) -> list[Row]:
        return list(self.to_arrow().to_pylist())

    def to_arrow(self) -> pa.Table:
        return Batch.of(self._arrays()).table()

    def _project(self, columns: Mapping[str, Expression]) -> Relation:
        return self._each(
            lambda batch: Batch(
                batch.size, {name: partial(batch.array, x.compute) for name, x in columns.items()}
            )
        )

    def _append(self, others: Sequence[Relation]) -> Relation:
        partitions = [
            partition for rows in (self, *others) for partition in _on_arrow(rows).partitions
        ]
        return ArrowRelation(self.empty, partitions, self._max_bytes)

    def _each(self, change: Callable[[Batch], Batch]) -> ArrowRelation:
        def changed(partition: Partition) -> Iterator[Batch]:
            return (change(batch) for batch in partition() if batch.size)

        partitions = [partial(changed, partition) for partition in self.partitions]
        return ArrowRelation(change(self.empty), partitions, self._max_bytes)

    def _arrays(self) -> dict[str, pa.Array]:
        """Compute each column whole."""
        sizes: list[int] = []

        def computed(batch: Batch) -> dict[str, pa.Array]:
            arrays = {name: batch.column(name) for name in batch.columns}
            sizes.append(sum(x.nbytes for x in arrays.values()))
            if sum(sizes) > self._max_bytes:
                raise NeedsSpark("the input is too large to be grouped or joined in memory")
            return arrays

        batches = self.map_batches(computed) or [computed(self.empty)]
        return {name: _joined([x.pop(name) for x in batches]) for name in self.columns}

    def _holding(self, arrays: Mapping[str, pa.Array]) -> ArrowRelation:
        whole = Batch.of(arrays)
        return self._in_batches(whole.size, lambda a, b: whole.mapped(b - a, lambda x: x[a:b]))

    def _taking(
        self, size: int, columns: Callable[[Ints], Mapping[str, Callable[[], pa.Array]]]
    ) -> ArrowRelation:
        return self._in_batches(size, lambda a, b: Batch(b - a, columns(np.arange(a, b))))

    def _in_batches(self, size: int, between: Callable[[int, int], Batch]) -> ArrowRelation:
        def partition(first: int) -> Iterator[Batch]:
            for at in range(first, min(first + PARTITION_ROWS, size), BATCH_ROWS):
                yield between(at, min(at + BATCH_ROWS, size))

        partitions = [partial(partition, first) for first in range(0, size, PARTITION_ROWS)]
        return ArrowRelation(between(0, 0), partitions, self._max_bytes)


def map_on_threads(work: Callable[[S], T], items: Sequence[S], max_threads: int) -> list[T]:
    """Return the results of `each_on_threads` as a list."""
    return list(each_on_threads(work, items, max_threads))


def each_on_threads(work: Callable[[S], T], items: Sequence[S], max_threads: int) -> Iterator[T]:
    """Apply a function to each item on threads. After a failure, no further item is begun."""
    if len(items) == 1 or max_threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(min(core_count(), max_threads))
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def batch_of(columns: Mapping[str, pa.Array]) -> Batch:
    """Make a batch whose columns have the types that Spark would give them."""

    def converted(name: str) -> pa.Array:
        values = columns[name]
        if (
            isinstance(values, pa.DictionaryArray)
            and values.type.value_type == TEXT
            and len(values.dictionary) == 1
        ):
            return values  # a constant, such as the rows' file
        return kernels.cast(decoded(values), as_spark_reads(values.type))

    return Batch(Batch.of(columns).size, {name: partial(converted, name) for name in columns})


def empty_batch(types: Mapping[str, pa.DataType]) -> Batch:
    """Return a batch with no rows, whose columns have the types that Spark would give them."""
    return Batch.of({name: pa.nulls(0, as_spark_reads(kind)) for name, kind in types.items()})


def _on_arrow(rows: Relation) -> ArrowRelation:
    assert isinstance(rows, ArrowRelation)
    return rows


def _joined(arrays: list[pa.Array]) -> pa.Array:
    if len({x.type for x in arrays}) > 1:
        arrays = list(map(decoded, arrays))
    return arrays[0] if len(arrays) == 1 else pa.concat_arrays(arrays)


def _taken(arrays: Mapping[str, pa.Array], rows: Ints) -> dict[str, Callable[[], pa.Array]]:
    indices = pa.array(rows, mask=rows < 0)
    return {name: partial(values.take, indices) for name, values in arrays.items()}
