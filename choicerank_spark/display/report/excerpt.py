"""The data that a report's scripts read: as much of the result as fits in the file.

A node goes by its position in `ids`. A count that the scripts add up or divide is exact. Any other
number is rounded here to the digits that are shown, so that none is rounded twice.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from choicerank_spark.core.columns import ENDS, VISITS
from choicerank_spark.display.formatting import printable, script_data
from choicerank_spark.display.lookup import format_count
from choicerank_spark.display.part_queries import PartQueries
from choicerank_spark.display.queries import NODE_POSITION, ResultQueries, amount_column
from choicerank_spark.relations.relation import Row

T = TypeVar("T")
MAX_NODES = 10_000
EDGES_PER_DIRECTION = 80_000  # shared among the nodes, each of which gets from 10 to 100
LONGEST_NAME = 200
LISTED = 100  # the rows of a table, unless it is of a route
MAX_PART_ROWS, MIN_EDGES_PER_PART = 30_000, 20
SERIES_PER_DIRECTION = 5  # a node's busiest edges, which are drawn across the parts
MAX_SERIES, MAX_SERIES_ROWS = 4000, 2_000_000  # asked of `edges_by`; a series has a row a part


@dataclass
class Excerpt:
    """The nodes, edges, links and parts that a report holds."""

    each: int = 0  # a node's list is whole this far; past it, it has only what other nodes brought
    ids: list[str] = field(default_factory=list)
    names: list[list[int | str]] = field(default_factory=list)  # some nodes, each with its name
    nodes: list[list[float]] = field(default_factory=list)  # see `_add_node`
    places: list[list[float]] = field(default_factory=list)  # node, latitude, longitude
    visits: list[list[float | None]] = field(default_factory=list)  # node, and its `VISITS`
    edges: list[list[Any]] = field(default_factory=list)  # see `add_edge`
    links: list[list[float]] = field(default_factory=list)  # src, dst, load
    parts: list[list[Any]] = field(default_factory=list)  # key, traffic, size, edges, links
    has_every_row: bool = False  # of the parts, whose counts are then exact
    series: list[list[float]] = field(default_factory=list)  # see `_add_series`
    labels: list[list[int | str]] = field(default_factory=list)  # a point of those, and its label
    nodes_with_series: int = 0
    _numbers: dict[str, int] = field(default_factory=dict)
    _pairs: set[tuple[int, int]] = field(default_factory=set)

    def data(self) -> dict[str, Any]:
        """Return the excerpt as JSON values."""
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def add_edge(self, edge: Row) -> None:
        """Add [src, dst, traffic, probability in per cent, the range's two ends], each once."""
        src, dst = self._ends(edge)
        if (src, dst) not in self._pairs:
            self._pairs.add((src, dst))
            share = round(100 * edge["probability"], 1) if "probability" in edge else None
            ends = [_as_shown(edge[x]) for x in ("count_low", "count_high") if x in edge]
            self.edges.append([src, dst, edge[amount_column(edge)], share, *ends])

    def add_links(self, links: Sequence[Row], spare_bytes: int) -> None:
        """Add as many of the links as fit."""
        self._add_while_small(
            links, lambda x: self.links.extend(self._flows([x], _as_shown)), spare_bytes
        )

    def add_nodes(self, queries: ResultQueries, spare_bytes: int) -> None:
        """Add as many of the busiest nodes as fit, each with its busiest edges."""
        nodes = queries.busiest_nodes(MAX_NODES).to_pylist()
        ids = [str(node["id"]) for node in nodes]
        self.each = min(max(EDGES_PER_DIRECTION // len(ids), 10), 100)
        sides = [queries.incident_edges(end, ids, self.each) for end in ("dst", "src")]
        edges_at = defaultdict(list)
        for edge in (edge for incident in sides for edge in incident.edges.to_pylist()):
            edges_at[edge[NODE_POSITION]].append(edge)

        # The ends of the links and of the parts' edges are on the map, even if they get no page.
        known = set(self._numbers)
        ends = (node for node, text in zip(nodes, ids, strict=True) if text in known)
        self._add_while_small(ends, self._add_place, spare_bytes // 4)
        spare_bytes -= size_of(self.places)

        def add(at: int) -> None:
            if ids[at] not in known:
                self._add_place(nodes[at])
            self._add_node(nodes[at], [x for y in sides for x in (y.totals[at], y.degrees[at])])
            for edge in edges_at[at]:
                self.add_edge(edge)

        self._add_while_small(range(len(nodes)), add, spare_bytes)

    def add_parts(self, queries: PartQueries, link_rows: int, spare_bytes: int) -> None:
        """Add as many of the busiest parts as fit, each with its links and its busiest edges."""
        sizes = queries.sizes
        is_small = sum(x.edges for x in sizes) + link_rows <= MAX_PART_ROWS
        count, each = len(sizes), MAX_PART_ROWS
        if not is_small:
            # Parts that are cut short are never added up, and a rounded row is half as long.
            rows, links_each = 2 * MAX_PART_ROWS, link_rows // len(sizes)
            count = min(count, max(rows // (MIN_EDGES_PER_PART + links_each), 1))
            each = max(rows // count - links_each, MIN_EDGES_PER_PART)
            each = each if link_rows else min(each, LISTED)
        edges, links = queries.busiest_edges(count, each), queries.links(count)

        def add(at: int) -> None:
            key, traffic, size = sizes[at]
            flows = (self._flows(x[at], float if is_small else _as_shown) for x in (edges, links))
            self.parts.append([list(map(shortened_id, key)), traffic, size, *flows])

        added = self._add_while_small(range(count), add, spare_bytes)
        self.has_every_row = is_small and added == count

    def add_series(self, queries: PartQueries, spare_bytes: int) -> None:
        """Add the counts across the parts of the busiest edges, for as many nodes as fit."""
        axis, ids = queries.axis, list(self._numbers)
        most = min(max(MAX_SERIES_ROWS // len(queries.sizes), 2 * SERIES_PER_DIRECTION), MAX_SERIES)
        by_node = self._new_edges_by_node(most)
        ends = (self.edges[edge][:2] for edges in by_node for edge in edges)
        rows = iter(queries.series([(ids[src], ids[dst]) for src, dst in ends]))
        labelled = set[int]()

        def label(points: Iterable[int]) -> None:
            new = sorted(set(points) - labelled)
            labelled.update(new)
            self.labels.extend([point, shortened(axis.labels[point])] for point in new)

        def add(edges: list[int]) -> None:
            for edge in edges:
                counts = next(rows)
                label(counts.indices.tolist())
                self._add_series(edge, counts.indices.tolist(), counts.data.tolist())

        # A line keeps every time that has data, so that a quiet hour is 0 and not a gap.
        label(np.unique(axis.points).tolist() if axis.period else [])
        spare_bytes -= size_of(self.labels)
        self.nodes_with_series = self._add_while_small(by_node, add, spare_bytes)

    def _add_while_small(self, items: Iterable[T], add: Callable[[T], None], spare: int) -> int:
        """Add items until one would pass the spare bytes, and return how many were added."""
        lists, added = [x for x in vars(self).values() if isinstance(x, list)], 0
        for item in items:
            before = [len(x) for x in lists]
            add(item)
            spare -= sum(size_of(x[at:]) - 1 for x, at in zip(lists, before, strict=True) if x[at:])
            if spare < 0:
                for rows, at in zip(lists, before, strict=True):
                    del rows[at:]
                self._numbers = {x: at for x, at in self._numbers.items() if at < len(self.ids)}
                break
            added += 1
        return added

    def _new_edges_by_node(self, most: int) -> list[list[int]]:
        """Return the positions of each node's busiest edges that no node before it has."""
        at_end = defaultdict(list)
        for edge in sorted(range(len(self.edges)), key=lambda k: -self.edges[k][2]):
            for end in (0, 1):
                at_end[end, self.edges[edge][end]].append(edge)
        by_node, taken = [], set[int]()
        for node, *_ in self.nodes:
            own = {edge for end in (0, 1) for edge in at_end[end, node][:SERIES_PER_DIRECTION]}
            if len(taken) + len(new := sorted(own - taken)) > most:
                break
            by_node.append(new)
            taken |= own
        return by_node

    def _number(self, node: object, name: str | None) -> int:
        number = self._numbers.setdefault(str(node), len(self.ids))
        if number == len(self.ids):
            self.ids.append(shortened_id(node))
            self.names += [[number, shortened(name)]] if name else []
        return number

    def _ends(self, edge: Row) -> list[int]:
        return [self._number(edge[end], edge.get(f"{end}_name")) for end in ENDS]

    def _flows(self, rows: Iterable[Row], written: Callable[[float], float]) -> list[list[float]]:
        amounts = ((x, x["load" if "load" in x else "expected_count"]) for x in rows)
        return [[*self._ends(row), written(amount)] for row, amount in amounts]

    def _add_node(self, node: Row, sums: list[float]) -> None:
        """Add [node, traffic in, edges in, traffic out, edges out], and any visits."""
        number = self._number(node["id"], node.get("name"))
        self.nodes.append([number, *sums])
        if any(node.get(name) is not None for name in VISITS):
            self.visits.append([number, *(node.get(name) for name in VISITS)])

    def _add_place(self, node: Row) -> None:
        north, east = node.get("latitude"), node.get("longitude")
        if north is not None and east is not None and abs(north) <= 90 and abs(east) <= 360:
            number = self._number(node["id"], node.get("name"))
            self.places.append([number, round(north, 5), round(east, 5)])

    def _add_series(self, edge: int, points: list[int], counts: list[float]) -> None:
        """Add an edge's position in `edges`, and then a point and its count by turns."""
        pairs = zip(points, map(_as_shown, counts), strict=True)
        self.series.append([edge, *chain.from_iterable(pairs)])


def shortened(value: object, longest: int = LONGEST_NAME, middle: str = "…") -> str:
    """Return a text with its middle cut out if it is long, since URLs differ at their ends."""
    text, half = printable(value), longest // 2
    return text if len(text) <= longest else f"{text[:half]}{middle}{text[-half:]}"


def shortened_id(value: object) -> str:
    """Shorten an id or a key, with a checksum for its middle, since links go by these texts."""
    return shortened(value, middle=f"…{zlib.crc32(str(value).encode()):08x}…")


def size_of(value: object) -> int:
    """Return the bytes that a value takes in the file."""
    return len(script_data(value).encode())


def _as_shown(count: float) -> float:
    shown = float(format_count(count).replace(",", ""))
    return int(shown) if shown.is_integer() else shown
