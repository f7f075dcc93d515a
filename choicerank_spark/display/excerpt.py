"""Choose the part of a result that fits in a report: the busiest edges, and the busiest nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from choicerank_spark.display.formatting import printable
from choicerank_spark.display.pages import script_data
from choicerank_spark.display.queries import (
    NODE_POSITION,
    PartQueries,
    ResultQueries,
    Row,
    amount_column,
)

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
        """Return the counts in each part of the busiest edges, of as many nodes as fit.

        A series is its edge's position in `edges`, and then a point and a count by turns.
        """
        most = min(max(MAX_SERIES_ROWS // parts, 2 * SERIES_PER_DIRECTION), MAX_SERIES)
        by_node, wanted = [], dict[int, int]()
        for own in self._busiest_edges_by_node():
            if len(wanted) + len(new := [k for k in own if k not in wanted]) > most:
                break
            wanted |= {k: len(wanted) + at for at, k in enumerate(new)}
            by_node.append(new)
        ids = list(self._numbers)
        ends = [self.edges[k][:2] for k in wanted]
        axis, counts = queries.series([(ids[int(a or 0)], ids[int(b or 0)]) for a, b in ends])

        # Times keep every point, so that a quiet hour shows. Other parts are named only if drawn.
        labels = dict(enumerate(map(shortened, axis.labels))) if axis.are_times else {}
        series, nodes, spare_bytes = list[list[float]](), 0, spare_bytes - _size(labels)
        for new in by_node:
            rows = [counts[wanted[k]] for k in new]
            added = [
                [
                    k,
                    *(
                        x
                        for at in zip(
                            row.indices.tolist(), map(_rounded, row.data.tolist()), strict=True
                        )
                        for x in at
                    ),
                ]
                for k, row in zip(new, rows, strict=True)
            ]
            points = {at for row in rows for at in row.indices.tolist()} - labels.keys()
            named = {at: shortened(axis.labels[at]) for at in points}
            if (spare_bytes := spare_bytes - _size([added, named])) < 0:
                break
            series, labels, nodes = series + added, labels | named, nodes + 1
        found = {"labels": labels, "series": series, "nodes": nodes, "each": SERIES_PER_DIRECTION}
        return found | {"times": axis.are_times, "unit": axis.unit}

    @property
    def has_coordinates(self) -> bool:
        """Tell whether there is anything to put on a map."""
        return sum(len(node) > 5 for node in self.nodes) > 1

    def data(self) -> dict[str, object]:
        """Return the excerpt as JSON values."""
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def _busiest_edges_by_node(self) -> Iterator[list[int]]:
        """Yield the positions of each node's busiest edges in and out."""
        at_end = defaultdict(list)
        for k in sorted(range(len(self.edges)), key=lambda k: -(self.edges[k][2] or 0)):
            for end in (0, 1):
                at_end[end, self.edges[k][end]].append(k)
        for node, *_ in self.nodes:
            own = (k for end in (0, 1) for k in at_end[end, node][:SERIES_PER_DIRECTION])
            yield list(dict.fromkeys(own))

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


def _rounded(count: float) -> float:
    return round(count) if 100 <= count < 1e15 or count == int(count) else float(f"{count:.4g}")


def _size(value: object) -> int:
    return len(script_data(value).encode())
