"""Find the node whose id someone typed, or suggest which they may have meant."""

from __future__ import annotations

import difflib
import re

from choicerank_spark.display.queries import ResultQueries
from choicerank_spark.errors import MAX_EXAMPLES, InputError, listing

CANDIDATES = 2000  # difflib is too slow for a whole graph, so the tables pick these for it
MAX_NGRAMS = 8
LONGEST_COMPARED = 200
MIN_SIMILARITY = 0.6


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
