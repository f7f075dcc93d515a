"""Find the node whose id or name someone typed, and choose how nodes are shown."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from urllib.parse import unquote

from choicerank_spark.core.columns import ENDS
from choicerank_spark.display.queries import ResultQueries
from choicerank_spark.errors import MAX_EXAMPLES, InputError, listing
from choicerank_spark.relations.relation import Row

CANDIDATES = 2000  # difflib is too slow for a whole graph, so the tables pick these for it
MAX_NGRAMS = 8
LONGEST_COMPARED = 200
MIN_SIMILARITY = 0.6


def with_labels(edges: list[Row]) -> list[Row]:
    """Put names in place of the ends' ids. A name that several nodes have here keeps its id."""
    names = {x[end]: name for x in edges for end in ENDS if (name := x.get(f"{end}_name"))}
    bearers = Counter(names.values())
    labels = {node: x if bearers[x] == 1 else f"{x} ({node})" for node, x in names.items()}
    return [
        {k: labels.get(x, x) if k in ENDS else x for k, x in row.items() if not k.endswith("_name")}
        for row in edges
    ]


def find_node(queries: ResultQueries, node: object) -> Row:
    """Return the row of the node that is called so, or refuse with suggestions."""
    # A terminal in another encoding gives surrogates, which no id has and no library takes.
    text = str(node).encode(errors="replace").decode()
    found = queries.nodes_called(text, MAX_EXAMPLES)
    if len(found) == 1:
        return found[0]
    if found:
        ids = listing(row["id"] for row in found)
        raise InputError(f"Several nodes are called {text!r}. Give one of their ids: {ids}.")
    if close := suggestions(queries, text):
        hint = f"Did you mean {listing(close)}?"
    else:
        busiest = queries.busiest_nodes(MAX_EXAMPLES).to_pylist()
        hint = f"The busiest are {listing(row.get('name') or row['id'] for row in busiest)}."
    raise InputError(f"There is no node {text!r}. {hint}")


def suggestions(queries: ResultQueries, text: str) -> list[str]:
    """Return the ids and names most like a text, the likeliest first."""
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
    return re.sub(r"[\s_]+", " ", unquote(text[-LONGEST_COMPARED:]).lower()).strip()
