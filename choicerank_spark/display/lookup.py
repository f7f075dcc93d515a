"""The busiest edges of a result, or those into and out of the node whose id someone typed."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from choicerank_spark.display import formatting, wording
from choicerank_spark.display.formatting import Chapter, Section
from choicerank_spark.display.queries import (
    NODE_POSITION,
    IncidentEdges,
    ResultQueries,
    Row,
    amount_column,
)
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.options.declare import checked_count
from choicerank_spark.summary import Summary

CANDIDATES = 2000  # difflib is too slow for a whole graph, so the tables pick these for it
MAX_NGRAMS = 8
LONGEST_COMPARED = 200
MIN_SIMILARITY = 0.6


@dataclass(frozen=True, repr=False)
class Lookup:
    """The busiest edges of a result or of one node, as dicts. It prints as tables.

    Without a node it has `edges`. With one it has `sources`, the edges into the node, and
    `targets`, those out of it.
    """

    node: str | None
    edges: list[Row]
    sources: list[Row]
    targets: list[Row]
    _chapters: Sequence[Chapter] = field(compare=False)

    def __repr__(self) -> str:
        return formatting.as_text(self._chapters)

    def _repr_html_(self) -> str:
        # The classes keep Jupyter from reading the dollar signs in ids as mathematics.
        html = formatting.as_html(self._chapters, "h4")
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


class Selection(NamedTuple):
    """The edges to look into: all of a result's, or those of some of its parts."""

    queries: ResultQueries
    summary: Summary
    size: int  # the number of these edges
    scope: str = ""  # ends each title, as in ", in hour=8"


def look_up(selection: Selection, node: object, top: int) -> Lookup:
    """Return the `top` busiest edges, or as many edges into a node and out of it."""
    queries, summary, size, scope = selection
    # Spark reserves memory for as many rows as are asked for.
    top = min(checked_count("top", top), size)
    if node is None:
        edges = queries.busiest_edges(top).to_pylist()
        chapters = [
            *_within(scope, busiest_chapter(edges, size, summary)),
            *wording.trust_chapters(summary),
        ]
        return Lookup(None, edges, [], [], chapters)
    text = node_text(queries, node)
    into, out = (queries.incident_edges(end, [text], top) for end in ("dst", "src"))
    chapters = [
        *_within(
            scope,
            _side_chapter(f"Into {formatting.printable(text)}", "src", into, summary),
            _side_chapter(f"Out of {formatting.printable(text)}", "dst", out, summary),
        ),
        *wording.trust_in_brief(summary),
    ]
    return Lookup(text, [], rows_of(into), rows_of(out), chapters)


def rows_of(incident: IncidentEdges) -> list[Row]:
    """Return incident edges as dicts with the columns of the output."""
    return [
        {k: x for k, x in row.items() if k != NODE_POSITION} for row in incident.edges.to_pylist()
    ]


def busiest_chapter(edges: list[Row], size: int, summary: Summary) -> Chapter:
    """Make the table of the busiest of `size` edges."""
    which = f"The busiest {len(edges):,} of" if len(edges) < size else "All"
    title = f"{which} {counted(size, 'edge')}"
    columns: _Columns = {"From": lambda x: x["src"], "To": lambda x: x["dst"]}
    columns |= _counts(edges, summary) | _shares("Share of From", edges, summary)
    return Chapter(title, [_section(columns, edges, names=2)])


def format_count(count: float) -> str:
    """Return an edge's traffic as text, with no more digits than an estimate justifies."""
    return f"{count:,.0f}" if 9.95 <= count < 1e15 else f"{count:.2g}"


_Columns = dict[str, Callable[[Row], object]]
_AMOUNT_HEADINGS = {"count": "Count", "expected_count": "Expected"}


def _within(scope: str, *chapters: Chapter) -> list[Chapter]:
    return [chapter._replace(title=chapter.title + scope) for chapter in chapters]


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


def _counts(edges: list[Row], summary: Summary) -> _Columns:
    amount = amount_column(edges[0])
    columns: _Columns = {_AMOUNT_HEADINGS[amount]: lambda x: format_count(x[amount])}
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
    return Section("", [*columns], [[cell(x) for cell in columns.values()] for x in edges], names)


def node_text(queries: ResultQueries, node: object) -> str:
    """Return a node's id as text, or refuse it with suggestions."""
    text = str(node)
    # A terminal in another encoding gives surrogates, which no id has and no library takes.
    text = text.encode(errors="replace").decode()
    if queries.has_node(text):
        return text
    if close := suggestions(queries, text):
        hint = f"Did you mean {listing(close)}?"
    else:
        hint = f"The busiest are {listing(queries.busiest_nodes(MAX_EXAMPLES)['id'].to_pylist())}."
    raise InputError(f"There is no node {text!r}. {hint}")


def suggestions(queries: ResultQueries, text: str) -> list[str]:
    """Return the ids most like a text, the likeliest first."""
    wanted = _plain(text)
    size = 1 if len(wanted) < 5 else 2 if len(wanted) < 9 else 3
    words = wanted.split()
    ngrams = list(dict.fromkeys(x[k : k + size] for x in words for k in range(len(x) - size + 1)))
    spread = ngrams[:: -(-len(ngrams) // MAX_NGRAMS) or 1]
    matcher, scores = difflib.SequenceMatcher(b=wanted, autojunk=False), {}
    for candidate in queries.similar_ids(spread, len(text), CANDIDATES):
        other = _plain(candidate)
        matcher.set_seq1(other)
        # A part of a long name, or a whole URL where the id is its path.
        is_part = min(len(wanted), len(other)) >= 3 and (wanted in other or other in wanted)
        if is_part:
            scores[candidate] = MIN_SIMILARITY + (1 - MIN_SIMILARITY) * matcher.real_quick_ratio()
        elif (letters := matcher.quick_ratio()) >= MIN_SIMILARITY:
            scores[candidate] = matcher.ratio() + (letters - 1) / 100  # swapped letters win ties
    ranked = sorted(scores, key=lambda x: -scores[x])[:MAX_EXAMPLES]
    return [x for x in ranked if scores[x] >= max(MIN_SIMILARITY, scores[ranked[0]] - 0.2)]


def _plain(text: str) -> str:
    return re.sub(r"[\s_]+", " ", text[-LONGEST_COMPARED:].lower()).strip()
