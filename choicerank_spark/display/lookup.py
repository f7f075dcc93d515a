"""The busiest edges and links of a result or of one node, and those that changed most."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from choicerank_spark.core.columns import VISITS
from choicerank_spark.display import formatting, wording
from choicerank_spark.display.formatting import Chapter, Section
from choicerank_spark.display.names import find_node, with_labels
from choicerank_spark.display.queries import (
    NODE_POSITION,
    IncidentEdges,
    ResultQueries,
    amount_column,
)
from choicerank_spark.display.selection import Selection
from choicerank_spark.errors import counted
from choicerank_spark.options.declare import checked_count
from choicerank_spark.relations.relation import Row
from choicerank_spark.summary import Summary


@dataclass(frozen=True, repr=False)
class Lookup:
    """The busiest edges of a result or of one node, as dicts. It prints as tables.

    Without a node it has `edges`. With one it has `sources`, the edges into the node, and
    `targets`, those out of it. `links` has the busiest links of a network or a route. After a
    prediction or a comparison, `gained` and `lost` have the edges that changed most.
    """

    node: str | None
    edges: list[Row]
    sources: list[Row]
    targets: list[Row]
    links: list[Row]
    gained: list[Row]
    lost: list[Row]
    _chapters: Sequence[Chapter] = field(compare=False)

    def __repr__(self) -> str:
        return formatting.as_text(self._chapters)

    def _repr_html_(self) -> str:
        # The classes keep Jupyter from reading the dollar signs in ids as mathematics.
        html = formatting.as_html(self._chapters, "h4")
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def look_up(selection: Selection, node: object, top: int) -> Lookup:
    """Return the `top` busiest edges, or as many edges into a node and out of it."""
    queries, summary, size, _, scope, is_comparison = selection
    top = checked_count("top", top)
    # Spark reserves memory for as many rows as are asked for.
    most_links = min(top, summary["loads"]["rows"] if "loads" in summary else 1)
    top = min(top, size)
    found = None if node is None else find_node(queries, node)
    text, chapters = str(found["id"]) if found else None, list[Chapter]()

    gained, lost = list[Row](), list[Row]()
    if queries.has_changes:
        gained, lost, chapters = changes(queries, text, top)

    edges, sources, targets = list[Row](), list[Row](), list[Row]()
    if found is None:
        edges = queries.busiest_edges(top).to_pylist()
        chapters += [] if is_comparison else [busiest_chapter(edges, size, summary)]
    else:
        into, out = (queries.incident_edges(end, [str(text)], top) for end in ("dst", "src"))
        sources, targets = rows_of(into), rows_of(out)
        called = formatting.printable(f"{found['name']} ({text})" if found.get("name") else text)
        chapters.append(_side_chapter(f"Into {called}", "src", into, summary))
        chapters.append(_side_chapter(f"Out of {called}", "dst", out, summary))
        if visits := [f"{format_count(found[x])} {x}" for x in VISITS if found.get(x) is not None]:
            chapters.append(Chapter(f"{called} had {', '.join(visits)}", []))

    links, link_count = queries.busiest_links(text, most_links)
    chapters += [links_chapter(links, link_count)] if links else []
    chapters = [chapter._replace(title=chapter.title + scope) for chapter in chapters]
    is_brief = found or is_comparison
    chapters += (wording.trust_in_brief if is_brief else wording.trust_chapters)(summary)
    return Lookup(text, edges, sources, targets, links, gained, lost, chapters)


def rows_of(incident: IncidentEdges) -> list[Row]:
    """Return incident edges as dicts with the columns of the output."""
    return [
        {k: x for k, x in row.items() if k != NODE_POSITION} for row in incident.edges.to_pylist()
    ]


def busiest_chapter(edges: list[Row], size: int, summary: Summary, noun: str = "edge") -> Chapter:
    """Make the table of the busiest of `size` edges."""
    which = f"The busiest {len(edges):,} of" if len(edges) < size else "All"
    title = f"{which} {counted(size, noun)}"
    columns = _ENDS | _counts(edges, summary) | _shares("Share of From", edges, summary)
    return Chapter(title, [_section(columns, edges, names=2)])


def links_chapter(links: list[Row], size: int) -> Chapter:
    """Make the table of the loads on some of `size` links."""
    title = f"The loads on {counted(size, 'link')}"
    if len(links) < size:
        most = "most changed" if "change" in links[0] else "busiest"
        title = f"The loads on the {most} {len(links):,} of {counted(size, 'link')}"
    title += ", in the order of the stops" if "position" in links[0] else ""
    return Chapter(title, [_section(_ENDS | _amounts("load", links), links, names=2)])


def format_count(count: float) -> str:
    """Return an edge's traffic as text, with no more digits than an estimate justifies."""
    return f"{count:,.0f}" if 9.95 <= count < 1e15 else f"{count:.2g}"


_Columns = dict[str, Callable[[Row], object]]
_ENDS: _Columns = {"From": lambda x: x["src"], "To": lambda x: x["dst"]}
_AMOUNT_HEADINGS = {"count": "Count", "expected_count": "Expected", "load": "Load"}


def changes(
    queries: ResultQueries, node: str | None, top: int
) -> tuple[list[Row], list[Row], list[Chapter]]:
    """Return the edges that gained and lost most, and the tables of those and of the arrivals."""
    gained, lost = (queries.largest_changes(sign, node, top).to_pylist() for sign in (1, -1))
    return gained, lost, list(_change_chapters(gained, lost, queries.changed_nodes(node, top)))


def _change_chapters(gained: list[Row], lost: list[Row], nodes: list[Row]) -> Iterator[Chapter]:
    for verb, edges in (("gained", gained), ("lost", lost)):
        if edges:
            columns = _ENDS | _amounts(amount_column(edges[0]), edges)
            yield Chapter(f"The edges that {verb} most", [_section(columns, edges, names=2)])
        else:
            yield Chapter(f"No edge {verb} traffic", [])
    if nodes:
        columns = {"Node": _ENDS["To"]} | _amounts("expected_count", nodes)
        yield Chapter("The arrivals that changed most", [_section(columns, nodes, names=1)])


def _side_chapter(title: str, other: str, incident: IncidentEdges, summary: Summary) -> Chapter:
    edges, (total,), (degree,) = rows_of(incident), incident.totals, incident.degrees
    if not edges:
        return Chapter(f"{title}: no edge", [])
    amount = amount_column(edges[0])
    heading = "From" if other == "src" else "To"
    columns: _Columns = {heading: lambda x: x[other]}
    columns |= _counts(edges, summary)
    if other == "dst" and "probability" in edges[0]:
        columns |= _shares("Share", edges, summary)
    else:
        columns["Share"] = lambda x: f"{x[amount] / total:.1%}" if total else ""
    section = _section(columns, edges, names=1)
    if more := degree - len(edges):
        rest = max(total - sum(x[amount] for x in edges), 0)
        cells = {
            heading: f"({more:,} more)",
            _AMOUNT_HEADINGS[amount]: format_count(rest),
            "Share": f"{rest / total:.1%}" if total else "",
        }
        others = [cells.get(name, "") for name in columns]
        section = section._replace(rows=[*section.rows, others])
    return Chapter(f"{title}: {format_count(total)} on {counted(degree, 'edge')}", [section])


def _amounts(name: str, rows: list[Row]) -> _Columns:
    """Return the column of the rows' traffic, between what it was and its change if it has one."""
    now: _Columns = {_AMOUNT_HEADINGS[name]: lambda x: format_count(x[name])}
    if "change" not in rows[0]:
        return now
    return {
        "Before": lambda x: format_count(max(x[name] - x["change"], 0)),
        **now,
        "Change": lambda x: (
            "+" * (x["change"] > 0) + "-" * (x["change"] < 0) + format_count(abs(x["change"]))
        ),
    }


def _counts(edges: list[Row], summary: Summary) -> _Columns:
    columns = _amounts(amount_column(edges[0]), edges)
    if "count_low" in edges[0]:
        name = f"{summary['count_intervals']['level']:.0%} range"
        columns[name] = lambda x: (
            f"{format_count(x['count_low'])} to {format_count(x['count_high'])}"
        )
    return columns


def _shares(title: str, edges: list[Row], summary: Summary) -> _Columns:
    columns: _Columns = {}
    if "probability" in edges[0]:
        columns[title] = lambda x: f"{x['probability']:.1%}"
    if "probability_low" in edges[0]:
        name = f"{summary['intervals']['level']:.0%} interval"
        columns[name] = lambda x: f"{x['probability_low']:.1%} to {x['probability_high']:.1%}"
    return columns


def _section(columns: _Columns, edges: list[Row], names: int) -> Section:
    rows = [[cell(row) for cell in columns.values()] for row in with_labels(edges)]
    return Section("", [*columns], rows, names)
