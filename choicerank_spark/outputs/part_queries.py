"""`PartQueries` on the table `edges_by`, wherever it is stored."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import ENDS, Ints
from choicerank_spark.display.queries import PartAxis, ResultQueries
from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.sources import ids, reader
from choicerank_spark.inputs.sources.schema import Schema, is_time_name, key_roles
from choicerank_spark.options.declare import Condition
from choicerank_spark.outputs import part_keys
from choicerank_spark.outputs.queries import TableQueries
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import all_of, coalesce, col, concat
from choicerank_spark.relations.relation import Relation

Point = tuple[str, list[int]]  # of a chart: its label, and the parts that it sums
_SEPARATOR = "\0"
MAX_POINTS = 400  # more times than this are summed by the day, and then in runs of equal length
MIN_DAYS = 14  # so few days would hide more than they show


@dataclass(frozen=True)
class TablePartQueries:
    """Answers the `PartQueries` from a table, which is opened only when it is first needed."""

    open_rows: Callable[[], Relation]
    names: Sequence[str]  # of its key columns

    def select(
        self, whole: ResultQueries, conditions: Sequence[Condition]
    ) -> tuple[ResultQueries, int]:
        texts, tests = ids.keys_as_text(self._rows), []
        for condition in conditions:
            role = self._role(condition)
            keys = self._rows.distinct(role).select(text=texts[role]).to_arrow()["text"]
            tests.append(texts[role].is_in(part_keys.matching(keys.to_pylist(), condition)))
        amounts = {x: total(x) for x in ("expected_count", "change") if x in self._rows.columns}
        sums = self._rows.where(all_of(tests)).group_by(*ENDS, **amounts)
        if not (count := sums.count()):
            asked = reader.in_words(conditions)
            some = self._rows.distinct(*key_roles(self._rows.columns))
            raise InputError(
                f"No part with departures has a key whose {asked}. Write it as the parts' keys "
                f"are written, e.g. {ids.key_examples(some)}."
            )
        edges = sums.join(sums.group_by("src", sent=total("expected_count")), ["src"], "inner")
        share = coalesce(col("expected_count") / col("sent"), 0.0)
        edges = edges.select(*ENDS, probability=share, **{x: col(x) for x in amounts})
        assert isinstance(whole, TableQueries)
        loads = whole.loads and whole.loads.where(all_of(tests))
        return replace(whole, edges=edges, loads=loads), count

    def key_named(self, name: str) -> str | None:
        at = Schema("edges_by", ()).position(name, self.names)
        return None if at is None else self.names[at]

    def series(self, pairs: Sequence[tuple[str, str]]) -> tuple[PartAxis, csr_matrix]:
        wanted, rows = [_SEPARATOR.join(pair) for pair in pairs], self._rows
        pair = concat(col("src").cast("string"), _SEPARATOR, col("dst").cast("string"))
        rows = rows.with_columns(pair=pair).where(col("pair").is_in(wanted))
        texts = ids.keys_as_text(rows)
        found = rows.select("pair", "expected_count", **texts).to_arrow()
        numbers: dict[tuple[str, ...], int] = {}
        keys = zip(*(found[key].to_pylist() for key in texts), strict=True)
        part, distinct = [numbers.setdefault(key, len(numbers)) for key in keys], list(numbers)
        axis, positions = axis_of(distinct, self.names)
        at = pc.index_in(found["pair"], value_set=pa.array(wanted, found["pair"].type)).to_numpy()
        amounts = found["expected_count"].to_numpy()
        counts = csr_matrix((amounts, (at, positions[part])), (len(pairs), len(axis.labels)))
        return axis, counts

    @cached_property
    def _rows(self) -> Relation:
        return self.open_rows()

    def _role(self, condition: Condition) -> str:
        if (name := self.key_named(condition.column)) is None:
            raise InputError(
                f"{condition.flag} picks a part by its keys, which are {listing(self.names)}; "
                f"got {condition.column!r}."
            )
        return f"key{self.names.index(name)}"


def axis_of(parts: Sequence[tuple[str, ...]], names: Sequence[str]) -> tuple[PartAxis, Ints]:
    """Return the axis for parts with these keys, and the position of each part's point on it."""
    texts = [list({key[k] for key in parts}) for k in range(len(names))]
    times = [dict(zip(x, part_keys.as_times(x), strict=False)) for x in texts]
    are_times = all(found or is_time_name(name) for found, name in zip(times, names, strict=True))

    def rank(at: int) -> list[datetime | list[str | int]]:
        return [
            found.get(x) or _natural_order(x) for found, x in zip(times, parts[at], strict=True)
        ]

    order = sorted(range(len(parts)), key=rank)
    points, unit = [(", ".join(parts[at]), [at]) for at in order], ""
    if are_times and len(points) > MAX_POINTS:
        points, unit = _fewer(points, [times[0][key[0]] for key in parts] if times[0] else [])
    positions = np.empty(len(parts), np.int64)
    for position, (_, some) in enumerate(points):
        positions[some] = position
    return PartAxis([label for label, _ in points], are_times, unit), positions


def _fewer(points: list[Point], times: list[datetime]) -> tuple[list[Point], str]:
    """Sum points by the day of their parts' `times`, and then in runs. Also return the unit."""
    unit, order = "", [at for _, some in points for at in some]
    days = groupby(order, lambda at: times[at].date()) if times else ()
    if len(by_day := [(str(day), list(some)) for day, some in days]) > MIN_DAYS:
        points, unit = by_day, "day"
    if (step := -(-len(points) // MAX_POINTS)) > 1:
        runs = (points[at : at + step] for at in range(0, len(points), step))
        points = [(run[0][0], [at for _, some in run for at in some]) for run in runs]
        unit = f"{step} {unit or 'part'}s"
    return points, unit


def _natural_order(text: str) -> list[str | int]:
    """Return a sort key under which `9` comes before `10`, also within a text."""
    return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"([0-9]{1,18})", text))]
