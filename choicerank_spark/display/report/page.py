"""The report of a result: one HTML file for a reader who did not run the fit.

Its words and its tables of the busiest edges are in the HTML, for viewers that run no scripts.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from html import escape

import numpy as np

from choicerank_spark.core.columns import VISITS
from choicerank_spark.display import formatting, lookup, wording
from choicerank_spark.display.formatting import Chapter, Section, as_html, html_section
from choicerank_spark.display.open_tables import OpenTables
from choicerank_spark.display.part_queries import PartQueries
from choicerank_spark.display.queries import ResultQueries
from choicerank_spark.display.report import plain_words
from choicerank_spark.display.report.excerpt import (
    LISTED,
    SERIES_PER_DIRECTION,
    Excerpt,
    shortened,
    shortened_id,
    size_of,
)
from choicerank_spark.display.report.plain_words import Nouns
from choicerank_spark.display.selection import Selection, of_parts
from choicerank_spark.errors import counted
from choicerank_spark.plots import above_zero
from choicerank_spark.relations.relation import Row
from choicerank_spark.summary import Round, Summary

MAX_BYTES = 4_900_000
# Of the bytes that are left in turn, these shares may go to the links, the parts and the series.
LINK_SHARE, PART_SHARE, SERIES_SHARE = 0.2, 0.35, 0.3
LEADING, MAPPED = 5, 300  # of the busiest edges
MAX_LINKS = 5000
MAX_POINTS = 400  # the convergence curve is thinned to this many points
MAX_NOTES, LONGEST_TEXT = 30, 1000
SCRIPTS = ("text", "flows", "charts", "search", "node", "part", "across_parts", "map", "main")
_HEADINGS = {"Expected": "Estimate", "Share of From": "Share of those leaving"}


def of_result(tables: OpenTables) -> str:
    """Return the report of all parts of a result, as the text of one HTML file."""
    return of_selection(of_parts(tables))


def of_selection(selection: Selection) -> str:
    """Return the report of some edges, as the text of one HTML file."""
    queries, summary, size, parts, scope, _ = selection
    link_rows = queries.loads.count() if queries.loads else 0
    busiest = queries.busiest_edges(MAPPED).to_pylist()
    links, link_count = queries.busiest_links(None, min(link_rows, MAX_LINKS))
    nouns = plain_words.nouns_of(summary, any(x in queries.vertices.columns for x in VISITS))
    title = shortened(plain_words.title(summary, nouns, scope))

    listed = lookup.busiest_chapter(busiest[:LISTED], size, summary, nouns.edge)
    loads = [lookup.links_chapter(links[:LISTED], link_count)] if links else []
    trust = [Section(x) for x in plain_words.trust(summary, nouns) if x][:MAX_NOTES]
    sections = {
        "answer": _answer(selection, nouns, listed.sections[0]),
        "changes": _html(_changes(queries, summary)),
        "trust": _html([Chapter("How far to trust this", trust)] if trust else []),
        "loads": _html(loads),
        "busiest": _html([listed]),
        "method": _html(_method(summary)),
        "version": escape(summary["version"]),
        **{name: escape(noun) for name, noun in nouns._asdict().items()},
    }
    data = {
        "nouns": nouns._asdict(),
        "amount": "Count" if summary["command"] == "prepare" else "Estimate",
        "sizes": {"nodes": summary["sizes"]["nodes"], "edges": size, "links": link_count},
        "busiest": len(busiest),
        "areRoutes": "loads" in summary and summary["loads"]["of"] == "routes",
        "isOneRoute": bool(links) and "position" in links[0],
        "level": summary["count_intervals"]["level"] if "count_intervals" in summary else None,
        "tolerance": summary.get("parameters", {}).get("tol"),
        "history": _curve_points(summary.get("history", [])),
    }
    own = "".join(formatting.asset("report", f"{name}.js") for name in SCRIPTS)
    scripts = formatting.asset("echarts", "echarts.min.js"), f'"use strict";\n{{\n{own}}}'
    body = formatting.asset("report", "body.html").format(**sections)

    def document(held: object) -> str:
        script = (
            f'<script id="data" type="application/json">{formatting.script_data(held)}</script>'
        )
        return formatting.document(title, [body, script], scripts)

    spare_bytes = MAX_BYTES - len(document(data).encode())
    parts = parts if parts and len(parts.sizes) > 1 else None
    excerpt = _excerpt(queries, busiest, links, parts, link_rows, spare_bytes)
    return document(data | excerpt.data() | {"by": parts and _keys(parts, excerpt)})


def _excerpt(
    queries: ResultQueries,
    busiest: list[Row],
    links: list[Row],
    parts: PartQueries | None,
    link_rows: int,
    spare_bytes: int,
) -> Excerpt:
    """Share the spare bytes out. What the links and the parts leave goes to the nodes."""
    excerpt = Excerpt()

    def share_of_rest(share: float) -> int:
        return int(share * (spare_bytes - size_of(excerpt.data())))

    for edge in busiest:
        excerpt.add_edge(edge)
    excerpt.add_links(links, share_of_rest(LINK_SHARE))
    if parts:
        excerpt.add_parts(parts, link_rows, share_of_rest(PART_SHARE))
        spare_bytes -= size_of(_keys(parts, excerpt))
    excerpt.add_nodes(queries, share_of_rest(1 - SERIES_SHARE if parts else 1))
    if parts:
        excerpt.add_series(parts, share_of_rest(1))
    return excerpt


def _keys(parts: PartQueries, excerpt: Excerpt) -> dict[str, object]:
    """Describe the keys of `--by`, with the values that the excerpt's parts have, in order."""
    axis, held = parts.axis, [{x[0][k] for x in excerpt.parts} for k in range(len(parts.names))]
    values = zip(axis.values, held, strict=True)
    return {
        "names": list(map(shortened, parts.names)),
        "values": [[x for x in map(shortened_id, texts) if x in own] for texts, own in values],
        "count": len(parts.sizes),
        "areTimes": axis.period is not None,
        "mostInPoint": int(np.bincount(axis.points).max()),
        "each": SERIES_PER_DIRECTION,
    }


def _answer(selection: Selection, nouns: Nouns, busiest: Section) -> str:
    about = plain_words.about(selection.summary, nouns, selection.size, selection.parts)
    lead = f"These {nouns.edge}s have the most {nouns.trip}s:"
    table = busiest._replace(sentence=lead, rows=busiest.rows[:LEADING])
    return "".join(html_section(_for_reader(x)) for x in (*map(Section, about), table))


def _changes(queries: ResultQueries, summary: Summary) -> Iterator[Chapter]:
    if queries.has_changes:
        yield from _notes("What was changed", summary)
        yield from lookup.changes(queries, None, LEADING)[2]


def _method(summary: Summary) -> Iterator[Chapter]:
    yield from wording.learnt_chapters(summary)
    if summary["command"] != "predict":
        yield from _notes("How the data was read and adjusted", summary)
    if summary.get("history"):
        ending = "settled" if summary["converged"] else "was stopped"
        said = (
            f"The estimate is refined in rounds, and {ending} after {summary['rounds']:,}. The "
            "lines show how much each round still changed it. Settling does not make it true."
        )
        yield Chapter("The calculation", [Section(said)])


def _notes(title: str, summary: Summary) -> list[Chapter]:
    messages = (x["message"] for x in summary.get("adjustments", []) + summary.get("dropped", []))
    said = list(filter(None, map(plain_words.without_advice, messages)))
    if len(said) > MAX_NOTES:
        said[MAX_NOTES:] = [f"The summary has {counted(len(said) - MAX_NOTES, 'more note')}."]
    return [Chapter(title, list(map(Section, said)))] if said else []


def _html(chapters: Iterable[Chapter]) -> str:
    return as_html(Chapter(title, list(map(_for_reader, sections))) for title, sections in chapters)


def _for_reader(section: Section) -> Section:
    """Use plain headings, and shorten sentences and cells, which quote users' text."""
    return section._replace(
        sentence=shortened(section.sentence, LONGEST_TEXT),
        header=[_HEADINGS.get(x, x) for x in section.header],
        rows=[[shortened(cell) for cell in row] for row in section.rows[:LISTED]],
    )


def _curve_points(history: list[Round]) -> list[list[float | None]]:
    step = 1 + len(history) // MAX_POINTS
    kept = history[:-1][::step] + history[-1:]
    return [
        [x["round"], *(float(f"{above_zero(y):.3g}") for y in (x["l1_change"], x["residual"]))]
        for x in kept
    ]
