"""The operations on a table. They are lazy on Arrow as they are on Spark."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal

import pyarrow as pa

from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import Aggregate
from choicerank_spark.relations.expression import Expression, col, lit
from choicerank_spark.relations.types import common_type

Row = dict[str, Any]
JoinType = Literal["inner", "left", "full", "semi", "anti", "cross"]


class Relation(ABC):
    """A table whose columns are named by role. Two that are combined must be of one class.

    On Arrow the rows keep their order, and a group stands where its first row stood.
    """

    @property
    @abstractmethod
    def types(self) -> dict[str, str]:
        """Return Spark's name for the type of each column."""

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns."""
        return list(self.types)

    def select(self, *names: str, **computed: Expression) -> Relation:
        """Return these columns, and then the computed ones."""
        return self._project({**{name: col(name) for name in names}, **computed})

    def with_columns(self, **computed: Expression) -> Relation:
        """Replace columns in their places, and add new ones at the end."""
        return self.select(*self.columns, **computed) if computed else self

    def drop(self, *names: str) -> Relation:
        """Remove those of the columns that exist."""
        kept = [name for name in self.columns if name not in names]
        return self.select(*kept) if len(kept) < len(self.columns) else self

    def rename(self, **new_names: str) -> Relation:
        """Rename columns, from the keywords to their values."""
        return self._project({new_names.get(name, name): col(name) for name in self.columns})

    def with_names(self, names: Sequence[str]) -> Relation:
        """Give the columns these names, in order. Unlike roles they may be any text."""
        return self._project(dict(zip(names, map(col, self.columns), strict=True)))

    def distinct(self, *names: str) -> Relation:
        """Return the distinct values of these columns."""
        return self.group_by(*names, rows=aggregates.count()).select(*names)

    def count(self) -> int:
        """Count the rows."""
        return int(self.aggregate(rows=aggregates.count())["rows"])

    def first(self, name: str, count: int) -> list[Any]:
        """Return a column's first values."""
        return [row[name] for row in self.select(name).take(count)]

    def is_empty(self) -> bool:
        """Tell whether there is no row."""
        return not self.select(row=lit(1)).take(1)

    def repartition(self, *names: str) -> Relation:
        """Have Spark shuffle by these columns now, so that later steps by them need not."""
        return self

    def ranges(self, name: str, cuts: Sequence[int]) -> list[Relation]:
        """Return the rows in which a whole number lies from each cut up to the next."""
        return [self.where(col(name).between(a, b - 1)) for a, b in pairwise(cuts)]

    def join_by_number(self, other: Relation, number: str) -> Relation:
        """Add the columns of a table that has one row for each `number` of this one.

        The numbers must start near 0 and have few gaps. On Arrow only `other` is held in memory.
        """
        return self.join(other, [number], "inner")

    @abstractmethod
    def where(self, test: Expression) -> Relation:
        """Keep the rows for which a test is true."""

    @abstractmethod
    def group_by(self, *keys: str, **values: Aggregate) -> Relation:
        """Return a row for each distinct key, of which null is one."""

    @abstractmethod
    def aggregate(self, **values: Aggregate) -> Row:
        """Compute aggregates of all rows, in one pass."""

    @abstractmethod
    def join(
        self, other: Relation, on: Sequence[str], how: JoinType, hint: str | None = None
    ) -> Relation:
        """Join on equal keys, which come first in the result. `hint` is Spark's, for `other`."""

    @abstractmethod
    def stack(self, *projections: Mapping[str, Expression]) -> Relation:
        """Turn each row into several, one for each projection. They must have the same names."""

    @abstractmethod
    def split(self, name: str, separator: str) -> Relation:
        """Split a text column into a row for each item: its `position`, `item` and `following`.

        Empty items are left out.
        """

    @abstractmethod
    def with_row_number(self, name: str, keys: Sequence[str], *order: str) -> Relation:
        """Number the rows that have the same keys from 1, in the order of some columns."""

    @abstractmethod
    def with_running_total(self, name: str, key: str, order: str, values: str) -> Relation:
        """Add up a column over the rows of each key, up to each row in an order with no ties."""

    @abstractmethod
    def sort(self, *names: str, descending: str | None = None) -> Relation:
        """Order by the `descending` column and then by the others, in which nulls come first."""

    @abstractmethod
    def take(self, count: int) -> list[Row]:
        """Return the first rows."""

    @abstractmethod
    def collect(self) -> list[Row]:
        """Return all rows of a small table."""

    @abstractmethod
    def to_arrow(self) -> pa.Table:
        """Return all rows as Arrow."""

    @abstractmethod
    def _project(self, columns: Mapping[str, Expression]) -> Relation:
        """Return just these columns."""

    @abstractmethod
    def _append(self, others: Sequence[Relation]) -> Relation:
        """Add the rows of tables that have the same columns."""


def union(tables: Sequence[Relation]) -> Relation:
    """Concatenate tables, matching their columns by name and widening their types."""
    if len(tables) == 1:
        return tables[0]
    kinds: dict[str, set[str]] = {}
    for table in tables:
        for name, kind in table.types.items():
            kinds.setdefault(name, set()).add(kind)

    def column(table: Relation, name: str) -> Expression:
        own, kind = col(name) if name in table.types else lit(None), common_type(kinds[name])
        return own if table.types.get(name) == kind else own.cast(kind)

    first, *rest = (x.select(**{name: column(x, name) for name in kinds}) for x in tables)
    return first._append(rest)
