"""A batch of a table's rows on Arrow, whose columns are computed only when they are needed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import pyarrow as pa

from choicerank_spark.relations.types import TEXT

Values: TypeAlias = "pa.Array | pa.Scalar"
Computation: TypeAlias = "Callable[[Batch], Values]"


class Batch:
    """Some rows of a table. It caches each column and each expression that has been computed."""

    def __init__(self, size: int, columns: Mapping[str, Callable[[], pa.Array]]) -> None:
        self.size, self.columns = size, columns
        self._known: dict[object, Values] = {}

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array]) -> Batch:
        """Return a batch of arrays that have one length."""
        size = len(next(iter(columns.values()), ()))
        return cls(size, {name: partial(columns.__getitem__, name) for name in columns})

    def column(self, name: str) -> pa.Array:
        """Return a column. One with few distinct texts, such as a row's file, may be encoded."""
        if name not in self._known:
            self._known[name] = self.columns[name]()
        return self._known[name]

    def value(self, computation: Computation) -> Values:
        """Return what a computation gives for these rows."""
        if computation not in self._known:
            self._known[computation] = computation(self)
        return self._known[computation]

    def array(self, computation: Computation) -> pa.Array:
        """Return what a computation gives for these rows, with a constant repeated for each."""
        values = self.value(computation)
        return repeated(values, self.size) if isinstance(values, pa.Scalar) else values

    def mapped(self, size: int, change: Callable[[pa.Array], pa.Array]) -> Batch:
        """Return the batch of `size` rows that results from changing each column alike."""

        def changed(name: str) -> pa.Array:
            return change(self.column(name))

        return Batch(size, {name: partial(changed, name) for name in self.columns})

    def table(self) -> pa.Table:
        """Return all columns, decoded."""
        return pa.table({name: decoded(self.column(name)) for name in self.columns})


def repeated(value: pa.Scalar, size: int) -> pa.Array:
    """Return a column of one value. Text is dictionary-encoded, so that it is stored once."""
    if value.type != TEXT or not value.is_valid:
        return pa.repeat(value, size)
    first = pa.repeat(pa.scalar(0, pa.int32()), size)
    return pa.DictionaryArray.from_arrays(first, pa.repeat(value, 1))


def decoded(values: Values) -> Values:
    """Replace a dictionary's indices by its values."""
    return values.dictionary_decode() if isinstance(values, pa.DictionaryArray) else values
