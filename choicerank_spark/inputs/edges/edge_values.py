"""The rules for the edges' weights and costs, for tables and for arrays."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, col, formula, lit
from choicerank_spark.relations.relation import Relation

Pairs = Iterable[tuple[Hashable, Hashable]]

# The value that stands for no edge in each column, and the words for it.
NO_EDGE = {"weight": (0.0, "a weight of 0"), "cost": (math.inf, "an infinite cost")}


def without_absent_edges(edges: Relation, notes: Notes) -> Relation:
    """Leave out the rows that have a weight of 0 or an infinite cost, and report them."""
    tests = {
        words: (col(role) == value).is_true()
        for role, (value, words) in NO_EDGE.items()
        if role in edges.columns
    }
    return left_out(edges, tests, notes) if tests else edges


def left_out(edges: Relation, tests: Mapping[str, Expression], notes: Notes) -> Relation:
    """Leave out the rows that are no edge, and report each with the words of its first test."""
    sums, is_left = {}, lit(True)
    for k, test in enumerate(tests.values()):
        sums[f"absent{k}"], is_left = aggregates.count_if(is_left & test), is_left & ~test
    size, *counts = edges.aggregate(size=aggregates.count(), **sums).values()
    for (words, test), count in zip(tests.items(), counts, strict=True):
        if count:
            report_absent(count, size, _examples(edges.where(test)), words, notes)
            edges, size = edges.where(~test), size - count
    return edges


def report_absent(count: int, size: int, examples: Pairs, words: str, notes: Notes) -> None:
    """Report that so many of the pairs are no edges, or refuse them if none is left."""
    if count == size:
        raise InputError(f"The graph is empty: every pair has {words}, which means no edge.")
    pairs = [list(pair) for pair in examples]
    notes.adjusted(
        "no_edge",
        f"Left out {counted(count, 'pair')} with {words}, which means no edge "
        f"(e.g. {_shown(pairs)}).",
        amount=count,
        examples=pairs,
    )


def with_log_costs(edges: Relation) -> Relation:
    """Replace the costs by their logarithms, so that exp(−k × cost) is a power of the cost."""
    if count := (faulty := edges.where(col("cost") <= 0)).count():
        raise without_logarithm(count, _examples(faulty))
    return edges.with_columns(cost=formula(lambda column: np.log(column("cost"))))


def without_logarithm(count: int, examples: Pairs) -> InputError:
    """Return the error for so many costs that are not positive."""
    return InputError(
        f"--log-cost needs costs above 0, and finds 0 or less on {counted(count, 'edge')} "
        f"(e.g. {_shown(examples)}). Give them one, such as half the cost to the nearest other "
        "node, or leave them out."
    )


def _examples(edges: Relation) -> Pairs:
    return [(x["src"], x["dst"]) for x in edges.select(*ENDS).sort(*ENDS).take(MAX_EXAMPLES)]


def _shown(pairs: Iterable[Iterable[Hashable]]) -> str:
    return ", ".join(" → ".join(map(repr, pair)) for pair in pairs)
