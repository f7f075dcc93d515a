"""Choose the part of a result that fits in a report: the busiest edges, and the busiest nodes."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, cast

from choicerank_spark.display.formatting import printable
from choicerank_spark.display.pages import script_data
from choicerank_spark.display.queries import (
    NODE_POSITION,
    PartQueries,
    ResultQueries,
    Row,
    amount_column,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MAX_NODES = 10_000
EDGES_PER_DIRECTION = 80_000  # shared among the nodes, each of which gets from 10 to 100
LONGEST_NAME = 200
SERIES_PER_DIRECTION = 5  # a node's busiest edges, which are drawn across the parts
MAX_SERIES, MAX_SERIES_ROWS = 4000, 2_000_000  # asked of `edges_by`; a series has a row a part


@dataclass
class Excerpt:
    """The data that report.js reads. A node is given by its position in `names`."""

    each: int  # a node's list is whole this far; past it, it has only what other nodes brought
    names: list[str] = field(default_factory=list)
    edges: list[list[float | None]] = field(default_factory=list)  # see `_add_edge`
    nodes: list[list[float]] = field(default_factory=list)  # see `_add_node`
    _numbers: dict[str, int] = field(default_factory=dict)
    _pairs: set[tuple[int, int]] = field(default_factory=set)

    @classmethod
    def of(cls, queries: ResultQueries, busiest: list[Row], spare_bytes: int) -> Excerpt:
        """Take the busiest edges, and then nodes until the data would pass `spare_bytes`."""
        nodes = queries.busiest_nodes(MAX_NODES).to_pylist()
        ids = [str(node["id"]) for node in nodes]
        excerpt = cls(each=min(max(EDGES_PER_DIRECTION // len(ids), 10), 100))
        sides = [queries.incident_edges(end, ids, excerpt.each) for end in ("dst", "src")]
        edges_at = defaultdict(list)
        for edge in (edge for incident in sides for edge in incident.edges.to_pylist()):
            edges_at[edge[NODE_POSITION]].append(edge)
        for edge in busiest:
            excerpt._add_edge(edge)
        lists: list[list[Any]] = [excerpt.names, excerpt.edges, excerpt.nodes]
        spare_bytes -= _size(lists)
        for position, node in enumerate(nodes):
            before = [len(x) for x in lists]
            sums = [
                x
                for incident in sides
                for x in (incident.totals[position], incident.degrees[position])
            ]
            excerpt._add_node(node, sums)
            for edge in edges_at[position]:
                excerpt._add_edge(edge)
            spare_bytes -= _size([x[at:] for x, at in zip(lists, before, strict=True)])
            if spare_bytes < 0:
                for rows, at in zip(lists, before, strict=True):
                    del rows[at:]
                break
        return excerpt

    def across_parts(self, queries: PartQueries, parts: int, spare_bytes: int) -> dict[str, object]:
        """Return the counts in each part of the busiest edges, of as many nodes as fit."""
        most = min(max(MAX_SERIES_ROWS // parts, 2 * SERIES_PER_DIRECTION), MAX_SERIES)
        by_node, ids = self._new_edges_by_node(most), list(self._numbers)
        ends = (cast("list[int]", self.edges[edge][:2]) for edges in by_node for edge in edges)
        axis, counts = queries.series([(ids[src], ids[dst]) for src, dst in ends])

        # Times keep every point, so that a quiet hour shows. Other parts are named only if drawn.
        labels = dict(enumerate(map(shortened, axis.labels))) if axis.are_times else {}
        series, nodes, rows = list[list[float]](), 0, iter(counts)
        spare_bytes -= _size(labels)
        for edges in by_node:
            added = [_series(edge, next(rows)) for edge in edges]
            points = {int(point) for x in added for point in x[1::2]} - labels.keys()
            named = {point: shortened(axis.labels[point]) for point in points}
            if (spare_bytes := spare_bytes - _size([added, named])) < 0:
                break
            series += added
            labels |= named
            nodes += 1
        found = {"labels": labels, "series": series, "nodes": nodes, "each": SERIES_PER_DIRECTION}
        return found | {"times": axis.are_times, "unit": axis.unit}

    @property
    def has_coordinates(self) -> bool:
        """Tell whether there is anything to put on a map."""
        return sum(len(node) > 5 for node in self.nodes) > 1

    def data(self) -> dict[str, object]:
        """Return the excerpt as JSON values."""
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def _new_edges_by_node(self, most: int) -> list[list[int]]:
        """Return the positions of each node's busiest edges that no node before it has."""
        at_end = defaultdict(list)
        for edge in sorted(range(len(self.edges)), key=lambda k: -(self.edges[k][2] or 0)):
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

    def _number(self, node: object) -> int:
        number = self._numbers.setdefault(str(node), len(self.names))
        if number == len(self.names):
            self.names.append(shortened(node))
        return number

    def _add_node(self, node: Row, sums: list[float]) -> None:
        """Add [node, traffic in, edges in, traffic out, edges out, latitude, longitude]."""
        north, east = node.get("latitude"), node.get("longitude")
        is_placed = north is not None and east is not None and abs(north) <= 90 and abs(east) <= 360
        position = [round(x, 5) for x in (north or 0, east or 0) if is_placed]
        self.nodes.append([self._number(node["id"]), *map(_rounded, sums), *position])

    def _add_edge(self, edge: Row) -> None:
        """Add [src, dst, traffic, probability, the traffic's low and high], each once."""
        pair = self._number(edge["src"]), self._number(edge["dst"])
        if pair not in self._pairs:
            self._pairs.add(pair)
            share = round(edge["probability"], 4) if "probability" in edge else None
            ends = [_rounded(edge[x]) for x in ("count_low", "count_high") if x in edge]
            self.edges.append([*pair, _rounded(edge[amount_column(edge)]), share, *ends])


def shortened(value: object, longest: int = LONGEST_NAME) -> str:
    """Return a text with its middle cut out if it is long, since URLs differ at their ends."""
    text, half = printable(value), longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[-half:]}"


def _series(edge: int, counts: csr_matrix) -> list[float]:
    """Return an edge's position in `edges`, and then a point and its count by turns."""
    pairs = zip(counts.indices.tolist(), map(_rounded, counts.data.tolist()), strict=True)
    return [edge, *chain.from_iterable(pairs)]


def _rounded(count: float) -> float:
    return round(count) if 100 <= count < 1e15 or count == int(count) else float(f"{count:.4g}")


def _size(value: object) -> int:
    return len(script_data(value).encode())
