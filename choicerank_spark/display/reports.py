"""The HTML reports.

A fit's has the answer, its reliability, a node search, a map and the convergence, for as many of
the busiest edges and nodes as fit. That of `evaluate` has the paper's two figures, and its errors.
"""

from __future__ import annotations

import base64
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from html import escape
from itertools import chain
from typing import TYPE_CHECKING, Any, cast

from choicerank_spark import plots
from choicerank_spark.core.traffic import changed_shares
from choicerank_spark.display import formatting, lookup, wording
from choicerank_spark.display.formatting import (
    Chapter,
    Section,
    as_html,
    html_section,
    printable,
    script_data,
)
from choicerank_spark.display.names import with_labels
from choicerank_spark.display.queries import (
    NODE_POSITION,
    PartQueries,
    ResultQueries,
    Row,
    Tables,
    amount_column,
)
from choicerank_spark.errors import amount, counted
from choicerank_spark.plots import above_zero
from choicerank_spark.summary import Round, Sizes, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.sparse import csr_matrix

MAX_BYTES = 4_900_000
SERIES_BYTES = 1_200_000  # of those, for the flows across the parts of `--by`
LEADING, LISTED, MAPPED = 5, 100, 300  # of the busiest edges
MAX_POINTS = 400  # the convergence curve is thinned to this many points
MAX_ADJUSTMENTS, LONGEST_TEXT = 30, 1000
_SPARE_BYTES = 10_000  # for the parts that tell of the excerpt, and so are written after it

_SEARCH = """<section id="explore"><h2>Where a node's traffic comes from, and where it goes</h2>
<noscript><p>The search and the pictures need a browser that runs scripts.</p></noscript>
<input id="search" type="search" placeholder="Find a node" aria-label="Find a node"
 autocomplete="off" autocapitalize="off" spellcheck="false">
<div id="matches" aria-live="polite"></div><p class="aside">{scope}</p>
<h3 id="node"></h3><p id="about"></p><div id="diagram" class="chart"></div>
<div class="pair"><div id="sources" class="rows"></div><div id="targets" class="rows"></div></div>
</section>"""
_ACROSS_PARTS = """<section id="parts"><h2>The same node by {keys}</h2><p id="parts-about"></p>
<div id="parts-in" class="chart"></div><div id="parts-out" class="chart"></div></section>"""
_MAP = """<section id="places"><h2>Map</h2><p id="legend"></p>
<div class="buttons"><button id="everywhere">Busiest edges</button>
<button id="closer" aria-label="Zoom in">+</button>
<button id="further" aria-label="Zoom out">−</button></div>
<div id="map" class="chart"></div></section>"""
MAX_NODES = 10_000
EDGES_PER_DIRECTION = 80_000  # shared among the nodes, each of which gets from 10 to 100
LONGEST_NAME = 200
SERIES_PER_DIRECTION = 5  # a node's busiest edges, which are drawn across the parts
MAX_SERIES, MAX_SERIES_ROWS = 4000, 2_000_000  # asked of `edges_by`; a series has a row a part
_TITLES = {"prepare": "Observed flows", "predict": "Predicted flows"}
_STATISTICS = {
    "mean": "Mean",
    "p05": "5%",
    "p25": "25%",
    "median": "Median",
    "p75": "75%",
    "p95": "95%",
}


def fit_page(tables: Tables) -> str:
    """Return the report of a fit, as the text of one HTML file."""
    queries, parts, summary = tables.queries(), tables.part_queries(), tables.summary
    busiest = queries.busiest_edges(MAPPED).to_pylist()
    listed, (links, link_count) = (
        _shortened_ends(busiest[:LISTED]),
        queries.busiest_links(None, LISTED),
    )
    loads = [lookup.links_chapter(_shortened_ends(links), link_count)] if links else []
    title = _TITLES.get(summary["command"], "Estimated flows")
    opening = [
        _section("answer", _answer(listed, summary)),
        _section("changes", as_html(_changes(queries))),
        _section("trust", as_html(_shortened_chapters(wording.trust_chapters(summary)))),
    ]
    closing = [
        _section("loads", as_html(loads)),
        _section(
            "busiest", as_html([lookup.busiest_chapter(listed, summary["sizes"]["edges"], summary)])
        ),
        *_method(summary),
        f'<p class="aside">Computed by choicerank-spark {escape(summary["version"])}. Charts by '
        "Apache ECharts.</p>",
    ]
    scripts = formatting.asset("echarts", "echarts.min.js"), formatting.asset("report.js")
    data: dict[str, object] = {
        "busiest": len(busiest),
        "amount": "Count" if amount_column(busiest[0]) == "count" else "Expected",
        "level": summary["count_intervals"]["level"] if "count_intervals" in summary else None,
        "tolerance": summary.get("parameters", {}).get("tol"),
        "history": _curve_points(summary.get("history", [])),
    }
    fixed = formatting.document(title, [*opening, *closing, formatting.script_data(data)], scripts)
    spare_bytes = MAX_BYTES - _SPARE_BYTES - len(fixed.encode()) - (SERIES_BYTES if parts else 0)
    excerpt = Excerpt.of(queries, busiest, spare_bytes)
    if parts:
        data["parts"] = excerpt.across_parts(parts, summary["parts"]["count"], SERIES_BYTES)
    held = formatting.script_data(data | excerpt.data())
    sections = [
        *opening,
        _SEARCH.format(scope=escape(_scope(excerpt, summary["sizes"]))),
        _ACROSS_PARTS.format(keys=escape(shortened(", ".join(summary["parts"]["by"]))))
        if parts
        else "",
        _MAP if excerpt.has_coordinates else "",
        *closing,
        f'<script id="data" type="application/json">{held}</script>',
    ]
    return formatting.document(title, sections, scripts)


def _changes(queries: ResultQueries) -> Iterator[Chapter]:
    if queries.has_changes:
        gained, lost = (queries.largest_changes(x, None, LEADING).to_pylist() for x in (1, -1))
        nodes = queries.changed_nodes(None, LEADING)
        yield from _shortened_chapters(lookup.change_chapters(gained, lost, nodes))


def _shortened_ends(rows: list[Row]) -> list[Row]:
    return [
        {**x, "src": shortened(x["src"]), "dst": shortened(x["dst"])} for x in with_labels(rows)
    ]


def _answer(busiest: list[Row], summary: Summary) -> str:
    sizes = summary["sizes"]
    graph = f"{counted(sizes['edges'], 'edge')} between {counted(sizes['nodes'], 'node')}"
    if summary["command"] == "prepare":
        lead = f"{lookup.format_count(sizes['transitions'])} transitions were counted on {graph}."
    elif summary["command"] == "predict":
        lead = f"{lookup.format_count(sizes['departures'])} departures were spread over {graph}, "
        lead += f"after a change that moved {lookup.format_count(summary['moved'])} of them."
    else:
        lead = (
            f"{lookup.format_count(sizes['departures'])} departures were spread over {graph}. Each "
            "node's traffic was given; the traffic on each edge is an estimate."
        )
        lead = " ".join(filter(None, [lead, changed_shares.sentence(summary["adjustments"])]))
    (table,) = lookup.busiest_chapter(
        busiest[:LEADING], summary["sizes"]["edges"], summary
    ).sections
    return html_section(
        table._replace(sentence=f"{shortened(lead, LONGEST_TEXT)} These edges carry the most:")
    )


def _scope(excerpt: Excerpt, sizes: Sizes) -> str:
    """Return the sentence that says how much of the graph the report holds."""
    kept, size = len(excerpt.nodes), sizes["nodes"]
    edges = f"up to {excerpt.each} edges in and {excerpt.each} out"
    if kept == size:
        return f"This file has all {counted(size, 'node')}, each with {edges}."
    return (
        f"To stay small, this file has the busiest {kept:,} of the {size:,} nodes, each with "
        f"{edges}. The command “choicerank show” looks up any node."
    )


def _method(summary: Summary) -> Iterator[str]:
    said = [item["message"] for item in summary.get("adjustments", []) + summary.get("dropped", [])]
    if len(said) > MAX_ADJUSTMENTS:
        said[MAX_ADJUSTMENTS:] = [f"The summary has {len(said) - MAX_ADJUSTMENTS:,} more."]
    is_fit = summary["command"] in ("fit", "invert")
    chapters = [
        *wording.learnt_chapters(summary),
        Chapter("Adjustments to the input", [Section(text) for text in said]),
    ]
    yield _section("method", as_html(_shortened_chapters(x for x in chapters if x.sections)))
    if is_fit:
        about = f"{wording.solver_outcome(summary)} Converging does not make the estimate true."
        text = as_html([Chapter("Convergence", [Section(about)])])
        yield _section("convergence", f'{text}<div id="rounds" class="chart"></div>')


def _shortened_chapters(chapters: Iterable[Chapter]) -> Iterator[Chapter]:
    """Shorten sentences and cells, which quote users' text of any length."""

    def bounded(section: Section) -> Section:
        rows = [[shortened(cell) for cell in row] for row in section.rows[:LISTED]]
        return section._replace(sentence=shortened(section.sentence, LONGEST_TEXT), rows=rows)

    return (Chapter(title, [bounded(x) for x in sections]) for title, sections in chapters)


def _curve_points(history: list[Round]) -> list[list[float | None]]:
    step = 1 + len(history) // MAX_POINTS
    kept = history[:-1][::step] + history[-1:]
    return [
        [x["round"], *(float(f"{above_zero(y):.3g}") for y in (x["l1_change"], x["residual"]))]
        for x in kept
    ]


def _section(name: str, html: str) -> str:
    return f'<section id="{name}">{html}</section>' if html else ""


@dataclass
class Excerpt:
    """The data that report.js reads. A node is given by its position in `ids`."""

    each: int  # a node's list is whole this far; past it, it has only what other nodes brought
    ids: list[str] = field(default_factory=list)
    names: list[list[int | str]] = field(default_factory=list)  # some nodes, each with its name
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
        lists: list[list[Any]] = [excerpt.ids, excerpt.names, excerpt.edges, excerpt.nodes]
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

    def _number(self, node: object, name: str | None) -> int:
        number = self._numbers.setdefault(str(node), len(self.ids))
        if number == len(self.ids):
            self.ids.append(shortened(node))
            self.names += [[number, shortened(name)]] if name else []
        return number

    def _add_node(self, node: Row, sums: list[float]) -> None:
        """Add [node, traffic in, edges in, traffic out, edges out, latitude, longitude]."""
        north, east = node.get("latitude"), node.get("longitude")
        is_placed = north is not None and east is not None and abs(north) <= 90 and abs(east) <= 360
        position = [round(x, 5) for x in (north or 0, east or 0) if is_placed]
        number = self._number(node["id"], node.get("name"))
        self.nodes.append([number, *map(_rounded, sums), *position])

    def _add_edge(self, edge: Row) -> None:
        """Add [src, dst, traffic, probability, the traffic's low and high], each once."""
        src, dst = (self._number(edge[end], edge.get(f"{end}_name")) for end in ("src", "dst"))
        pair = src, dst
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


def evaluation_page(summary: Summary) -> str:
    """Return the report of an evaluation, as the text of one HTML file."""
    scored = summary["scored"]
    lead = Section(
        f"Errors of the estimated transition probabilities at {scored['sources']:,} sources "
        f"with two or more out-edges, weighted by their {amount(scored['departures'])} "
        "departures. Lower is better."
    )
    parts = [html_section(lead)]
    if plots.available():
        boxes = "Boxes span the quartiles, whiskers the 5th to 95th percentile; dots are means."
        parts += [
            as_html([Chapter("Errors by method", [Section(boxes)])]),
            _image(plots.errors(summary), "Box plots of both errors by method"),
            as_html([Chapter("KL divergence by out-degree", [])]),
            _image(plots.kl_by_degree(summary), "Mean KL divergence against out-degree"),
        ]
    chapters = []
    for error, title in plots.ERRORS.items():
        rows = [
            [plots.METHODS[method][0], *(f"{scores[error][k]:.4f}" for k in _STATISTICS)]
            for method, scores in summary["metrics"].items()
        ]
        chapters.append(Chapter(title, [Section("", ["Method", *_STATISTICS.values()], rows)]))
    shared = [[plots.METHODS[k][0], f"{x:.1%}"] for k, x in summary["common_part"].items()]
    chapters += [
        Chapter("Flows", [Section(wording.COMMON_PART, ["Method", "Common part"], shared)]),
        Chapter("Loads", list(wording.load_errors(summary))),
        Chapter("Ranges", list(wording.coverage(summary))),
        Chapter("Left out", list(wording.left_out_of_scores(summary))),
        Chapter("Warnings", [Section(text) for text in summary["warnings"]]),
    ]
    parts.append(as_html(chapter for chapter in chapters if chapter.sections))
    return formatting.document("ChoiceRank against true counts", parts)


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'
