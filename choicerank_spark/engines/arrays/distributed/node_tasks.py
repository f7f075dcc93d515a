"""What the executors do with a range of nodes. They receive this module by value.

Each function takes the range first. `positions` are the places, within the range, of the nodes that
other blocks have asked for. Values are sent to those blocks, and come back, in that order.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from choicerank_spark.engines.arrays.distributed.block_rows import Messages, Ranges
from choicerank_spark.engines.arrays.distributed.traced_formulas import evaluate, evaluate_chunks

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Ints
    from choicerank_spark.engines.arrays.distributed.block_rows import Array
    from choicerank_spark.engines.arrays.distributed.traced_formulas import Program


# These make a column, for `Traced`.


def stored(nodes: range, values: Floats) -> Floats:
    """Return a column that is stored as it is."""
    return values


def numbers(nodes: range) -> Floats:
    """Return the nodes' numbers, which a double holds exactly up to 2⁵³."""
    return np.arange(nodes.start, nodes.stop, dtype=np.float64)


def field(nodes: range, records: Array, name: str) -> Floats:
    """Return a field of records that have each `node` once."""
    values = np.empty(len(nodes))
    values[records["node"] - nodes.start] = records[name]
    return values


def taken(nodes: range, values: Floats, places: Ints) -> Floats:
    """Return the value at each node's place."""
    return values[places]


def summed(nodes: range, values: Floats, positions: Ints) -> Floats:
    """Return the sum of the values that each node received."""
    return np.bincount(positions, values, len(nodes)).astype(np.float64, copy=False)


def largest(nodes: range, values: Floats, positions: Ints) -> Floats:
    """Return the largest value that each node received, or 0 if it has none above −∞."""
    maxima = np.full(len(nodes), -np.inf)
    np.maximum.at(maxima, positions, values)
    return np.where(maxima > -np.inf, maxima, 0.0)


# These are tasks, for `BlockStore`.


def numbered(nodes: range, program: Program) -> dict[str, Array]:
    """Return the program's columns, and each `node`."""
    return {"node": np.arange(nodes.start, nodes.stop, dtype=np.int64), **evaluate(nodes, program)}


def totals(nodes: range, program: Program, maxima: Collection[str]) -> dict[str, Floats]:
    """Return the sum of each of the program's columns, or for some their maximum."""
    reductions = {name: np.max if name in maxima else np.sum for name in program["results"]}
    parts = [
        {name: reductions[name](values) for name, values in results.items()}
        for _, results in evaluate_chunks(nodes, program)
    ]
    if not parts:
        return {}
    return {k: np.array([reduce([x[k] for x in parts])]) for k, reduce in reductions.items()}


def histogram(nodes: range, program: Program) -> dict[str, Array]:
    """Return each `bin` that the program gives, and the sum of its `mass`."""
    columns = evaluate(nodes, program)
    bins, places = np.unique(columns["bin"], return_inverse=True)
    return {"bin": bins, "mass": np.bincount(places, columns["mass"])}


def top_nodes(nodes: range, program: Program, count: int) -> dict[str, Array]:
    """Return the nodes whose `score` is positive and among the largest."""
    scores = evaluate(nodes, program)["score"]
    rows = np.flatnonzero(scores > 0)
    rows = rows[np.argsort(-scores[rows], kind="stable")[:count]]
    return {"node": rows.astype(np.int64) + nodes.start, "score": scores[rows]}


def ask_for(nodes: range, ranges: Ranges, wanted: Mapping[str, Ints]) -> dict[str, Messages]:
    """Send the positions of some sorted nodes to the blocks that have them."""
    return {name: Messages(x % ranges.length, ranges.cuts(x)) for name, x in wanted.items()}


def store_and_send(
    nodes: range,
    program: Program,
    changed: Collection[str],
    asked: Mapping[str, tuple[str, Ints, Ints]],
) -> dict[str, Floats | Messages]:
    """Return the `changed` columns, and messages that are given by column, positions and cuts."""
    columns = evaluate(nodes, program)
    messages = {key: Messages(columns[name][at], cuts) for key, (name, at, cuts) in asked.items()}
    return {**{name: columns[name] for name in changed}, **messages}


def index_groups(nodes: range, ranges: Ranges, program: Program) -> dict[str, Ints]:
    """Return the range's distinct `groups`, their `cuts`, and each node's place among them."""
    named_by = evaluate(nodes, program)["group"].astype(np.int64)
    groups, places = np.unique(named_by, return_inverse=True)
    return {"groups": groups, "cuts": ranges.cuts(groups), "places": places}


def send_group_sums(
    nodes: range, program: Program, places: Ints, cuts: Ints
) -> dict[str, Messages]:
    """Send the range's sums for each group to the node that the group is named by."""
    columns = evaluate(nodes, program)
    return {name: Messages(np.bincount(places, x), cuts) for name, x in columns.items()}


def return_group_totals(
    nodes: range, sums: Mapping[str, Floats], positions: Ints, cuts: Ints
) -> dict[str, Messages]:
    """Add up the sums for each group, and send the total to each block that sent a sum."""
    return {k: Messages(summed(nodes, x, positions)[positions], cuts) for k, x in sums.items()}
