"""The few queries that are run on a result's tables, wherever they are stored.

Ids are asked for as text, since the three id columns of a result may differ in type.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import pyarrow as pa

from choicerank_spark.core.columns import Ints
from choicerank_spark.options.declare import Condition
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

NODE_POSITION = "place_asked"

Row = dict[str, Any]
"""A row of the vertices or the edges, by the names of the output's columns."""

Key = tuple[str, ...]
"""The text of each key of a part."""


@dataclass(frozen=True)
class IncidentEdges:
    """The edges into some nodes, or the edges out of them."""

    # Each node's busiest edges, in order. `NODE_POSITION` indexes the nodes that were asked for.
    edges: pa.Table
    # These two have an entry for each of those nodes, and cover all of its edges.
    totals: Sequence[float]
    degrees: Sequence[int]


class ResultQueries(Protocol):
    """The queries on a result. Every answer is bounded in size, however large the tables.

    If the vertices have names, edges and links come with `src_name` and `dst_name`.
    """

    @property
    def has_changes(self) -> bool:
        """Tell whether the edges have a `change`, as after a prediction or a comparison."""

    def busiest_edges(self, count: int) -> pa.Table:
        """Return the busiest edges. Ties go by probability, and then by their ends."""

    def busiest_nodes(self, count: int) -> pa.Table:
        """Return the vertices with the most arrivals plus departures."""

    def incident_edges(self, end: str, ids: Sequence[str], each: int) -> IncidentEdges:
        """Return `each` of the busiest edges of each id, where `end` is `src` or `dst`."""

    def largest_changes(self, sign: int, node: str | None, count: int) -> pa.Table:
        """Return the edges, or those at a node, that gained most or with a sign of −1 lost most."""

    def changed_nodes(self, node: str | None, count: int) -> list[Row]:
        """Return `dst`, `expected_count` and `change` for a node, or for the most changed."""

    def busiest_links(self, node: str | None, count: int) -> tuple[list[Row], int]:
        """Return the links with the most load or change, perhaps at a node, and how many exist.

        Those of one route have their `position`, and come in its order.
        """

    def compared_with(self, other: ResultQueries) -> tuple[ResultQueries, int]:
        """Return the queries on the edges of both, with `before` and `change`, and their number."""

    def nodes_called(self, text: str, count: int) -> list[Row]:
        """Return the vertex with this id, or those with this name, with any name and `VISITS`."""

    def similar_ids(self, ngrams: Sequence[str], length: int, count: int) -> list[str]:
        """Return the ids and names that have most of these lower-case n-grams, near this length."""


class PartSize(NamedTuple):
    """A part of `--by` that has departures."""

    key: Key
    traffic: float
    edges: int


class PartAxis(NamedTuple):
    """The points of a chart across the parts of `--by`, in their order."""

    labels: list[str]  # among times, a point with no part has an empty one
    points: Ints  # the point of each part, which several times may share
    values: list[list[str]]  # of each key, in their order
    period: tuple[str, str] | None = None  # the first part and the last, if the parts are times


class PartQueries(Protocol):
    """The queries on the `edges_by` of a fit with `--by`."""

    @property
    def names(self) -> Sequence[str]:
        """Return the names of the keys."""

    @property
    def sizes(self) -> list[PartSize]:
        """Return the parts, the busiest first."""

    @property
    def axis(self) -> PartAxis:
        """Return the axis for those parts."""

    def where(self, conditions: Sequence[Condition]) -> PartQueries:
        """Return the queries on the parts that have these keys."""

    def summed(self) -> tuple[ResultQueries, int]:
        """Return the queries on the sum of the parts, and the number of its edges."""

    def key_named(self, name: str) -> str | None:
        """Return the key column that a name stands for, or None."""

    def busiest_edges(self, parts: int, each: int) -> list[list[Row]]:
        """Return `each` of the busiest edges of each of the busiest parts."""

    def links(self, parts: int) -> list[list[Row]]:
        """Return the links of each of the busiest parts. A route's come in its order."""

    def series(self, pairs: Sequence[tuple[str, str]]) -> csr_matrix:
        """Return a row for each edge, with its mean count in the parts of each point."""


class Tables(Protocol):
    """The summary of a result, and the queries on its tables."""

    @property
    def summary(self) -> Summary:
        """Return the result's summary."""

    def queries(self) -> ResultQueries:
        """Return the queries on the sums over all parts."""

    def part_queries(self) -> PartQueries | None:
        """Return the queries on `edges_by`, or None if the result has no parts."""


def amount_column(columns: Collection[str]) -> str:
    """Return the column that has an edge's traffic. An output of `prepare` has true counts."""
    return "expected_count" if "expected_count" in columns else "count"
