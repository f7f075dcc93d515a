"""The report of a fit: the answer, its reliability, a node search, a map, and convergence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from html import escape

from choicerank_spark.display import lookup, pages, trust, wording
from choicerank_spark.display.excerpt import Excerpt, shortened
from choicerank_spark.display.formatting import Chapter, Section, as_html, html_section
from choicerank_spark.display.queries import PartQueries, ResultQueries, Row, amount_column
from choicerank_spark.errors import counted
from choicerank_spark.plots import above_zero
from choicerank_spark.summary import Round, Sizes, Summary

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


def page(queries: ResultQueries, parts: PartQueries | None, summary: Summary) -> str:
    """Return the report of a fit, as the text of one HTML file."""
    busiest = queries.busiest_edges(MAPPED).to_pylist()
    listed = [
        {**x, "src": shortened(x["src"]), "dst": shortened(x["dst"])} for x in busiest[:LISTED]
    ]
    title = "Observed flows" if summary["command"] == "prepare" else "Estimated flows"
    opening = [
        _section("answer", _answer(listed, summary)),
        _section("trust", as_html(_shortened_chapters(trust.chapters(summary)))),
    ]
    closing = [
        _section(
            "busiest", as_html([lookup.busiest_chapter(listed, summary["sizes"]["edges"], summary)])
        ),
        *_method(summary),
        f'<p class="aside">Computed by choicerank-spark {escape(summary["version"])}. Charts by '
        "Apache ECharts.</p>",
    ]
    scripts = pages.asset("echarts", "echarts.min.js"), pages.asset("report.js")
    data: dict[str, object] = {
        "busiest": len(busiest),
        "amount": "Count" if amount_column(busiest[0]) == "count" else "Expected",
        "level": summary["count_intervals"]["level"] if "count_intervals" in summary else None,
        "tolerance": summary["parameters"].get("tol"),
        "history": _curve_points(summary.get("history", [])),
    }
    fixed = pages.document(title, [*opening, *closing, pages.script_data(data)], scripts)
    spare_bytes = MAX_BYTES - _SPARE_BYTES - len(fixed.encode()) - (SERIES_BYTES if parts else 0)
    excerpt = Excerpt.of(queries, busiest, spare_bytes)
    if parts:
        data["parts"] = excerpt.across_parts(parts, summary["parts"]["count"], SERIES_BYTES)
    held = pages.script_data(data | excerpt.data())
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
    return pages.document(title, sections, scripts)


def _answer(busiest: list[Row], summary: Summary) -> str:
    sizes = summary["sizes"]
    graph = f"{counted(sizes['edges'], 'edge')} between {counted(sizes['nodes'], 'node')}"
    if summary["command"] == "prepare":
        lead = f"{lookup.format_count(sizes['transitions'])} transitions were counted on {graph}."
    else:
        lead = (
            f"{lookup.format_count(sizes['departures'])} departures were spread over {graph}. Each "
            "node's traffic was given; the traffic on each edge is an estimate."
        )
    (table,) = lookup.busiest_chapter(
        busiest[:LEADING], summary["sizes"]["edges"], summary
    ).sections
    return html_section(table._replace(sentence=f"{lead} These edges carry the most:"))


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
    is_fit = summary["command"] != "prepare"
    chapters = [
        *(wording.learnt_chapters(summary) if is_fit else []),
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
