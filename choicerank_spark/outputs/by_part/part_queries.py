"""`PartQueries` on the table `edges_by`, written once for Arrow and for Spark."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import ENDS
from choicerank_spark.display.arrow_queries import ArrowQueries, ChunkedTable
from choicerank_spark.display.queries import PartAxis, ResultQueries
from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.sources import keys, row_filter
from choicerank_spark.inputs.sources.schema import Schema, key_fields, key_roles
from choicerank_spark.options.declare import Condition
from choicerank_spark.outputs.by_part.part_axis import axis_of
from choicerank_spark.relations import grouping
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import all_of, col, concat
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.on_spark import frame_of
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.typed_tables import TypedTable
from choicerank_spark.summary import Summary

_SEPARATOR = "\0"


@dataclass(frozen=True)
class TablePartQueries:
    """Answers the `PartQueries` from a table, which is opened only when it is first needed."""

    open_table: Callable[[], TypedTable]
    names: Sequence[str]  # of its key columns

    @classmethod
    def of(cls, summary: Summary, open_table: Callable[[], TypedTable]) -> TablePartQueries | None:
        """Return the queries for the result with this summary, or None if it has no parts."""
        return cls(open_table, summary["parts"]["by"]) if "parts" in summary else None

    def select(
        self, whole: ResultQueries, conditions: Sequence[Condition]
    ) -> tuple[ResultQueries, int]:
        texts = keys.as_texts(self._rows)
        spelled = (
            replace(x, wanted=_spellings(x.wanted), unwanted=_spellings(x.unwanted))
            for x in conditions
        )
        tests = (row_filter.meets(texts[self._role(x.column)], x) for x in spelled)
        sums = self._rows.where(all_of(tests)).group_by(
            *ENDS, expected_count=total("expected_count")
        )
        if not (count := sums.count()):
            asked = row_filter.in_words(conditions)
            some = self._rows.distinct(*key_roles(self._rows.columns))
            raise InputError(
                f"No part with departures has a key whose {asked}. Write it as the parts' keys "
                f"are written, e.g. {keys.examples(some)}."
            )
        edges = sums.join(sums.group_by("src", sent=total("expected_count")), ["src"], "inner")
        share = col("expected_count") / col("sent")
        edges = edges.select(*ENDS, probability=share, expected_count=col("expected_count"))
        if isinstance(whole, ArrowQueries):
            return replace(whole, edges=ChunkedTable.of_table(edges.to_arrow())), count
        from choicerank_spark.outputs.spark_queries import SparkQueries

        assert isinstance(whole, SparkQueries)
        return replace(whole, edges=frame_of(edges)), count

    def series(self, pairs: Sequence[tuple[str, str]]) -> tuple[PartAxis, csr_matrix]:
        wanted, rows = [_SEPARATOR.join(pair) for pair in pairs], self._rows
        pair = concat(col("src").cast("string"), _SEPARATOR, col("dst").cast("string"))
        rows = rows.with_columns(pair=pair).where(col("pair").is_in(wanted))
        texts = keys.as_texts(rows)
        found = ArrowRelation.of(
            rows.select("pair", "expected_count", **texts).to_arrow()
        ).to_arrow()
        columns = [pa.concat_arrays(found[key].chunks) for key in texts]
        part, _ = grouping.number_groups(columns)
        firsts = grouping.first_rows(part)
        distinct = list(zip(*(x.take(firsts).to_pylist() for x in columns), strict=True))
        axis, positions = axis_of(distinct, self.names)
        at = pc.index_in(found["pair"], value_set=pa.array(wanted, found["pair"].type)).to_numpy()
        amounts = found["expected_count"].to_numpy()
        counts = csr_matrix((amounts, (at, positions[part])), (len(pairs), len(axis.labels)))
        return axis, counts

    @cached_property
    def _rows(self) -> Relation:
        table = self.open_table()
        names = {x.role: x.given for x in key_fields(self.names)}
        names |= {name: name for name in (*ENDS, "expected_count")}
        return table.select({role: table.names.index(str(x)) for role, x in names.items()})

    def _role(self, name: str) -> str:
        if (at := Schema("edges_by", ()).position(name, self.names)) is None:
            raise InputError(
                f"--edges-where picks a part by its keys, which are {listing(self.names)}; "
                f"got {name!r}."
            )
        return f"key{at}"


def _spellings(values: Sequence[str]) -> list[str]:
    """Return the values, and also any truth value or shortened time as a key's text has it."""
    found = [*values, *(value.lower() for value in values if value in ("True", "False"))]
    for value in values:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d(:\d\d){0,2})", value):
            found.append(value.replace("T", " ") + ":00:00"[len(value) - 13 :])
    return found
