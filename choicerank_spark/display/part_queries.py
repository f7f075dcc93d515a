"""The queries on the parts of `--by`, in the table `edges_by`, wherever it is stored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import ENDS
from choicerank_spark.display import part_keys
from choicerank_spark.display.part_axis import Key, PartAxis, axis_of
from choicerank_spark.display.queries import ResultQueries
from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.sources import ids, reader
from choicerank_spark.inputs.sources.schema import Schema, key_roles
from choicerank_spark.options.declare import Condition
from choicerank_spark.relations.aggregates import count, over, row_number, total
from choicerank_spark.relations.expression import Expression, all_of, coalesce, col, concat
from choicerank_spark.relations.relation import Relation, Row

_SEPARATOR = "\0"


class PartSize(NamedTuple):
    """A part of `--by` that has departures."""

    key: Key
    traffic: float
    edges: int


@dataclass(frozen=True)
class PartQueries:
    """The queries on some parts. Their table is opened only when it is first needed."""

    open_rows: Callable[[], Relation]
    names: Sequence[str]  # of the keys
    whole: ResultQueries

    def where(self, conditions: Sequence[Condition]) -> PartQueries:
        """Return the queries on the parts that have these keys."""
        texts, tests = ids.keys_as_text(self._rows), []
        for condition in conditions:
            role = self._role(condition)
            keys = self._rows.distinct(role).select(text=texts[role]).to_arrow()["text"]
            tests.append(texts[role].is_in(part_keys.matching(keys.to_pylist(), condition)))
        if (rows := self._rows.where(all_of(tests))).is_empty():
            some = self._rows.distinct(*key_roles(self._rows.columns))
            raise InputError(
                f"No part with departures has a key whose {reader.in_words(conditions)}. Write it "
                f"as the parts' keys are written, e.g. {ids.key_examples(some)}."
            )
        loads = self.whole.loads and self.whole.loads.where(all_of(tests))
        return PartQueries(lambda: rows, self.names, replace(self.whole, loads=loads))

    def summed(self) -> tuple[ResultQueries, int]:
        """Return the queries on the sum of the parts, and the number of its edges."""
        amounts = {x: total(x) for x in ("expected_count", "change") if x in self._rows.columns}
        sums = self._rows.group_by(*ENDS, **amounts)
        edges = sums.join(sums.group_by("src", sent=total("expected_count")), ["src"], "inner")
        share = coalesce(col("expected_count") / col("sent"), 0.0)
        edges = edges.select(*ENDS, probability=share, **{x: col(x) for x in amounts})
        return replace(self.whole, edges=edges, is_whole=False), sums.count()

    def key_named(self, name: str) -> str | None:
        """Return the key column that a name stands for, or None."""
        at = Schema("edges_by", ()).position(name, self.names)
        return None if at is None else self.names[at]

    @cached_property
    def sizes(self) -> list[PartSize]:
        """Return the parts, the busiest first."""
        # By their text, which two instants share when the clocks go back.
        texts = ids.keys_as_text(self._rows)
        named = self._rows.select("expected_count", **texts)
        sums = named.group_by(*texts, traffic=total("expected_count"), edges=count())
        rows = sums.sort(*texts, descending="traffic").to_arrow()
        found = zip(*(column.to_pylist() for column in rows.columns), strict=True)
        return [PartSize(tuple(key), traffic, edges) for *key, traffic, edges in found]

    @cached_property
    def axis(self) -> PartAxis:
        """Return the axis for those parts."""
        return axis_of([part.key for part in self.sizes], self.names)

    def busiest_edges(self, parts: int, each: int) -> list[list[Row]]:
        """Return `each` of the busiest edges of each of the busiest parts."""
        rank = over(row_number(), ["part"], *ENDS, descending=["expected_count"])
        rows = self._in_parts(self._rows, parts).with_windows(rank=rank)
        return self._by_part(rows.where(col("rank") <= each), parts, "rank")

    def links(self, parts: int) -> list[list[Row]]:
        """Return the links of each of the busiest parts. A route's come in its order."""
        if (loads := self.whole.loads) is None:
            return [[] for _ in range(parts)]
        order = ["position"] if "position" in loads.columns else ENDS
        return self._by_part(self._in_parts(loads, parts), parts, *order)

    def series(self, pairs: Sequence[tuple[str, str]]) -> csr_matrix:
        """Return a row for each edge, with its mean count in the parts of each point."""
        wanted = [_SEPARATOR.join(pair) for pair in pairs]
        rows = self._rows.with_columns(pair=_joined([col(end).cast("string") for end in ENDS]))
        rows = rows.where(col("pair").is_in(wanted))
        found = rows.select("pair", "expected_count", part=_part(rows)).to_arrow()
        pair, part = (
            pc.index_in(found[name], value_set=pa.array(texts, found[name].type)).to_numpy()
            for name, texts in (("pair", wanted), ("part", self._texts))
        )
        points = self.axis.points
        shares = found["expected_count"].to_numpy() / np.bincount(points)[points[part]]
        return csr_matrix((shares, (pair, points[part])), (len(pairs), len(self.axis.labels)))

    @cached_property
    def _rows(self) -> Relation:
        return self.open_rows()

    @cached_property
    def _texts(self) -> list[str]:
        return [_SEPARATOR.join(part.key) for part in self.sizes]

    def _in_parts(self, rows: Relation, parts: int) -> Relation:
        """Keep the rows of the busiest parts, and give them the text of their `part`."""
        rows = rows.with_columns(part=_part(rows)).drop(*key_roles(rows.columns))
        return rows.where(col("part").is_in(self._texts[:parts]))

    def _by_part(self, rows: Relation, parts: int, *order: str) -> list[list[Row]]:
        found: dict[str, list[Row]] = {text: [] for text in self._texts[:parts]}
        for row in self.whole.with_names(rows).sort(*order).to_arrow().to_pylist():
            found[row["part"]].append(row)
        return list(found.values())

    def _role(self, condition: Condition) -> str:
        if (name := self.key_named(condition.column)) is None:
            raise InputError(
                f"{condition.flag} picks a part by its keys, which are {listing(self.names)}; "
                f"got {condition.column!r}."
            )
        return f"key{self.names.index(name)}"


def _part(rows: Relation) -> Expression:
    return _joined(list(ids.keys_as_text(rows).values()))


def _joined(texts: Sequence[Expression]) -> Expression:
    return concat(texts[0], *(x for text in texts[1:] for x in (_SEPARATOR, text)))
