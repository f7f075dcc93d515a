"""`Relation` on a Spark DataFrame, classic or Connect."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import pyarrow as pa

from choicerank_spark.relations.aggregates import Aggregate
from choicerank_spark.relations.expression import Expression, col, lit
from choicerank_spark.relations.relation import JoinType, Relation, Row
from choicerank_spark.relations.types import arrow_type
from choicerank_spark.spark.arrow import release_arrow, to_arrow

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class SparkRelation(Relation):
    """A relation on a DataFrame. Rows reach the driver only when a method returns them."""

    def __init__(self, frame: DataFrame) -> None:
        self.frame = frame

    @cached_property
    def types(self) -> dict[str, str]:
        return dict(self.frame.dtypes)

    def count(self) -> int:
        return self.frame.count()

    def slices(self, key: str, count: int) -> Iterator[pa.Table]:
        """Collect the rows in this many jobs, by a hash of a column."""
        for number in range(count):
            chosen = self.frame.where(f"pmod(hash(`{key}`), {count}) = {number}")
            if (table := to_arrow(chosen if count > 1 else self.frame)) is not None:
                yield table
            del table
            release_arrow()

    def with_names(self, names: Sequence[str]) -> Relation:
        return SparkRelation(self.frame.toDF(*names))

    def repartition(self, *names: str) -> Relation:
        return SparkRelation(self.frame.repartition(*names))

    def where(self, test: Expression) -> Relation:
        return SparkRelation(self.frame.where(test.sql))

    def group_by(self, *keys: str, **values: Aggregate) -> Relation:
        from pyspark.sql.functions import expr

        return SparkRelation(self.frame.groupBy(*keys).agg(*map(expr, _named(values))))

    def aggregate(self, **values: Aggregate) -> Row:
        return self.frame.selectExpr(*_named(values)).collect()[0].asDict()

    def join(
        self, other: Relation, on: Sequence[str], how: JoinType, hint: str | None = None
    ) -> Relation:
        right = frame_of(other).hint(hint) if hint else frame_of(other)
        if how == "cross":
            return SparkRelation(self.frame.crossJoin(right))
        return SparkRelation(self.frame.join(right, list(on), how))

    def stack(self, *projections: Mapping[str, Expression]) -> Relation:
        values = ", ".join(x.sql for projection in projections for x in projection.values())
        names = ", ".join(f"`{name}`" for name in projections[0])
        return SparkRelation(
            self.frame.selectExpr(f"stack({len(projections)}, {values}) AS ({names})")
        )

    def split(self, name: str, separator: str) -> Relation:
        items = f"array_remove(split(`{name}`, {lit(separator).sql}), '') AS items"
        steps = "posexplode(arrays_zip(items, slice(items, 2, size(items)))) AS (position, step)"
        rows = self.frame.selectExpr(items).where("size(items) > 0").selectExpr(steps)
        return SparkRelation(
            rows.select("position", "step.*").toDF("position", "item", "following")
        )

    def with_row_number(self, name: str, keys: Sequence[str], *order: str) -> Relation:
        within, by = (", ".join(col(x).sql for x in names) for names in (keys, order))
        window = f"PARTITION BY {within} ORDER BY {by}" if keys else f"ORDER BY {by}"
        return SparkRelation(
            self.frame.selectExpr("*", f"row_number() OVER ({window}) AS `{name}`")
        )

    def with_running_total(self, name: str, key: str, order: str, values: str) -> Relation:
        window = f"PARTITION BY {col(key).sql} ORDER BY {col(order).sql}"
        running = f"sum({col(values).sql}) OVER ({window}) AS `{name}`"
        return SparkRelation(self.frame.selectExpr("*", running))

    def sort(self, *names: str, descending: str | None = None) -> Relation:
        keys = [descending, *names] if descending else list(names)
        return SparkRelation(self.frame.sort(*keys, ascending=[x != descending for x in keys]))

    def take(self, count: int) -> list[Row]:
        return [row.asDict() for row in self.frame.take(count)]

    def collect(self) -> list[Row]:
        return [row.asDict() for row in self.frame.collect()]

    def to_arrow(self) -> pa.Table:
        if (table := to_arrow(self.frame)) is not None:
            return table
        return pa.table({name: pa.array([], arrow_type(x)) for name, x in self.types.items()})

    def _project(self, columns: Mapping[str, Expression]) -> Relation:
        return SparkRelation(self.frame.selectExpr(*_named(columns)))

    def _append(self, others: Sequence[Relation]) -> Relation:
        return SparkRelation(reduce(lambda a, b: a.union(b), map(frame_of, others), self.frame))


def frame_of(rows: Relation) -> DataFrame:
    """Return the DataFrame of a table that is on Spark."""
    assert isinstance(rows, SparkRelation)
    return rows.frame


def _named(values: Mapping[str, Expression] | Mapping[str, Aggregate]) -> list[str]:
    return [f"{x.sql} AS `{name}`" for name, x in values.items()]
