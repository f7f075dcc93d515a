"""The few queries that are run on a result's tables, wherever they are stored.

Ids are asked for as text, since the three id columns of a result may differ in type.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pyarrow as pa

from choicerank_spark.core.columns import ENDS, VISITS
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.sources.ids import cast_to
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import over, total
from choicerank_spark.relations.expression import Expression, any_of, coalesce, col, lit, when
from choicerank_spark.relations.relation import Relation, Row, union
from choicerank_spark.relations.types import INTEGERS, common_type

# A similar id scores 1 for each shared piece of text, less this for each character of difference.
LENGTH_PENALTY = 0.05
ROUNDING = 1e-9  # a difference below this share of the two counts is no change
NODE_POSITION = "place_asked"
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


@dataclass(frozen=True)
class IncidentEdges:
    """The edges into some nodes, or the edges out of them."""

    # Each node's busiest edges, in order. `NODE_POSITION` indexes the nodes that were asked for.
    edges: pa.Table
    # These two have an entry for each of those nodes, and cover all of its edges.
    totals: Sequence[float]
    degrees: Sequence[int]


@dataclass(frozen=True)
class ResultQueries:
    """The queries on a result. Every answer is bounded in size, however large the tables.

    If the vertices have names, edges and links come with `src_name` and `dst_name`.
    """

    vertices: Relation
    edges: Relation
    loads: Relation | None = None
    is_whole: bool = True  # whether the vertices' counts are of these edges, and not of more parts

    @property
    def has_changes(self) -> bool:
        """Tell whether the edges have a `change`, as after a prediction or a comparison."""
        return "change" in self.edges.columns

    def busiest_edges(self, count: int) -> pa.Table:
        """Return the busiest edges. Ties go by probability, and then by their ends."""
        return self._first(self.edges, self._amounts, count)

    def largest_changes(self, sign: int, node: str | None, count: int) -> pa.Table:
        """Return the edges, or those at a node, that gained most or with a sign of −1 lost most."""
        rows = _at_node(self.edges, node).with_columns(size=col("change") * sign)
        return self._first(rows.where(col("size") > 0), ["size"], count).drop_columns("size")

    def changed_nodes(self, node: str | None, count: int) -> list[Row]:
        """Return `dst`, `expected_count` and `change` for a node, or for the most changed."""
        edges = (
            self.edges if node is None else self.edges.where(_is_among(self.edges, "dst", [node]))
        )
        into = edges.group_by("dst", expected_count=total(self._amounts[0]), change=total("change"))
        rows = into.with_columns(size=abs(col("change")))
        rows = rows.where(col("size") > col("expected_count") * ROUNDING)
        return list(self._first(rows, ["size"], count).drop_columns("size").to_pylist())

    def busiest_links(self, node: str | None, count: int) -> tuple[list[Row], int]:
        """Return the links with the most load or change, perhaps at a node, and how many exist.

        Those of one route have their `position`, and come in its order.
        """
        if self.loads is None:
            return [], 0
        links, columns = _at_node(self.loads, node), self.loads.columns
        keys = key_roles(columns)
        is_one_route = "position" in columns and (not keys or links.distinct(*keys).count() == 1)
        sums = {name: total(name) for name in ("load", "before", "change") if name in columns}
        links = links.group_by(*ENDS, *(["position"] if is_one_route else []), **sums)
        links = links.with_columns(size=abs(col("change" if "change" in columns else "load")))
        found = self._first(links, ["size", "load"], count).drop_columns("size")
        return (found.sort_by("position") if is_one_route else found).to_pylist(), links.count()

    def compared_with(self, other: ResultQueries) -> tuple[ResultQueries, int]:
        """Return the queries on the edges of both, with `before` and `change`, and their number."""
        # The ends are text if a junction is, even where the nodes are numbers.
        ends = (x.edges.types[end] for x in (self, other) for end in ENDS)
        kind = common_type([self.vertices.types["id"], other.vertices.types["id"], *ends])
        ours, theirs = (cast_to(x.vertices, kind) for x in (self, other))
        if ours.join(theirs, ["id"], "semi").is_empty():
            raise InputError("The two outputs share no node. Check that they write ids alike.")
        kept = [x for x in ("id", "name", "traffic_in", "traffic_out") if x in ours.columns]
        vertices = union([ours.select(*kept), theirs.join(ours, ["id"], "anti")])
        now, before = (x.edges.rename(**{x._amounts[0]: self._amounts[0]}) for x in (self, other))
        edges = _difference(now, before, self._amounts[0], kind)
        loads = self.loads and other.loads and _difference(self.loads, other.loads, "load", kind)
        return ResultQueries(vertices, edges, loads), edges.count()

    def busiest_nodes(self, count: int) -> pa.Table:
        """Return the vertices with the most arrivals plus departures."""
        if self.is_whole:
            traffic = col("traffic_in").cast("double") + col("traffic_out")
            rows = self.vertices.with_columns(both=traffic)
        else:
            ends = ({"text": col(x).cast("string"), "flow": col("expected_count")} for x in ENDS)
            sums = self.edges.stack(*ends).group_by("text", both=total("flow"))
            rows = self.vertices.drop(*VISITS).with_columns(text=col("id").cast("string"))
            rows = rows.join(sums, ["text"], "left").drop("text")
        return rows.sort("id", descending="both").limit(count).drop("both").to_arrow()

    def incident_edges(self, end: str, ids: Sequence[str], each: int) -> IncidentEdges:
        """Return `each` of the busiest edges of each id, where `end` is `src` or `dst`."""
        rows = self.edges.where(_is_among(self.edges, end, ids))
        rows = rows.with_windows(
            rank=over(aggregates.row_number(), [end], *ENDS, descending=self._amounts),
            sum=over(aggregates.total(self._amounts[0]), [end]),
            degree=over(aggregates.count(), [end]),
        )
        rows = self.with_names(rows.where(col("rank") <= each))
        found = rows.with_columns(text=col(end).cast("string")).to_arrow()
        position_of = {text: k for k, text in enumerate(ids)}
        positions = np.array([position_of[x] for x in found["text"].to_pylist()], np.int64)
        totals, degrees = np.zeros(len(ids)), np.zeros(len(ids), np.int64)
        totals[positions], degrees[positions] = found["sum"].to_pylist(), found["degree"].to_numpy()
        edges = found.drop_columns(["rank", "sum", "degree", "text"])
        edges = edges.append_column(NODE_POSITION, [positions])
        order = np.lexsort((found["rank"].to_numpy(), positions))
        return IncidentEdges(edges.take(order), totals.tolist(), degrees.tolist())

    def nodes_called(self, text: str, count: int) -> list[Row]:
        """Return the vertex with this id, or those with this name, with any name and `VISITS`."""
        wanted = ("id", "name", *(VISITS if self.is_whole else ()))
        rows = self.vertices.select(*(x for x in wanted if x in self.vertices.columns))
        found = rows.where(_is_among(rows, "id", [text])).take(1)
        if found or "name" not in rows.columns:
            return found
        return rows.where(col("name").lower() == lit(text).lower()).sort("id").take(count)

    def similar_ids(self, ngrams: Sequence[str], length: int, count: int) -> list[str]:
        """Return the ids and names that have most of these lower-case n-grams, near this length."""
        own = (x for x in ("id", "name") if x in self.vertices.columns)
        rows = self.vertices.stack(*({"id": col(x).cast("string")} for x in own))
        rows, text = rows.select("id", text=col("id").lower()), col("text")
        shared = (when(text.contains(x), 1, 0) for x in ngrams)
        score = reduce(add, shared, abs(text.length() - length) * -LENGTH_PENALTY)
        ranked = rows.with_columns(score=score).sort("id", descending="score")
        return list(filter(None, ranked.first("id", count)))

    def _first(self, rows: Relation, descending: Sequence[str], count: int) -> pa.Table:
        """Return the rows that are first in an order, with any names. Ties go by their ends."""
        ends = [end for end in ENDS if end in rows.columns]
        first = rows.sort(*ends, descending=descending).limit(count)
        if "name" not in self.vertices.columns:
            return first.to_arrow()
        return self.with_names(first).sort(*ends, descending=descending).to_arrow()

    def with_names(self, rows: Relation) -> Relation:
        """Add `src_name` and `dst_name` after the ends, if the vertices have names."""
        if "name" not in self.vertices.columns:
            return rows
        ends, columns = [end for end in ENDS if end in rows.columns], rows.columns
        for end in ends:
            text = {"text": col("id").cast("string"), f"{end}_name": col("name")}
            rows = rows.with_columns(text=col(end).cast("string"))
            rows = rows.join(self.vertices.select(**text), ["text"], "left").drop("text")
        return rows.select(*ends, *(f"{end}_name" for end in ends), *columns)

    @property
    def _amounts(self) -> list[str]:
        """Return the columns that put the busiest edges first, and break ties by probability."""
        columns = self.edges.columns
        return [amount_column(columns), *({"probability"} & set(columns))]


def amount_column(columns: Collection[str]) -> str:
    """Return the column that has an edge's traffic. An output of `prepare` has true counts."""
    return "expected_count" if "expected_count" in columns else "count"


def change_between(before: Expression, now: Expression) -> Expression:
    """Return the difference of two counts, which is exactly 0 if it is only rounding."""
    return when(abs(now - before) > (now + before) * ROUNDING, now - before, 0.0)


def _difference(now: Relation, before: Relation, amount: str, kind: str) -> Relation:
    """Return each pair's amount, what that was `before`, and its `change`. A lacking pair has 0."""
    now, before = (
        cast_to(rows, kind).group_by(*ENDS, **{name: total(col(amount).cast("double"))})
        for name, rows in ((amount, now), ("before", before))
    )
    both = now.join(before, ENDS, "full")
    both = both.with_columns(**{x: coalesce(col(x), 0.0) for x in (amount, "before")})
    return both.with_columns(change=change_between(col("before"), col(amount)))


def _at_node(rows: Relation, node: str | None) -> Relation:
    return rows if node is None else rows.where(any_of(_is_among(rows, x, [node]) for x in ENDS))


def _is_among(rows: Relation, name: str, texts: Sequence[str]) -> Expression:
    """Test ids by their text. Integers are compared as they are, which lets Parquet skip rows."""
    if rows.types[name] in INTEGERS:
        return col(name).is_in(int(x) for x in texts if _INTEGER.fullmatch(x))
    return col(name).cast("string").is_in(texts)
