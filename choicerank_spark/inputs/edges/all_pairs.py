"""`--all-pairs`: make an edge from each node to each other one, or do so within each part."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.adjustments import plain_spelling
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col, lit
from choicerank_spark.relations.relation import Relation

MAX_NODES = 5000  # 25 million edges
_FIX = "Check the table, or give --edges with the pairs that are possible."


def make(
    vertices: Relation, parts: Parts | None, round_trips: bool, reader: Reader
) -> tuple[Relation, Parts | None]:
    """Return the whole's edges, and the parts with their own if pairs are made within each."""
    notes = reader.notes
    listed = vertices.first("id", MAX_NODES + 1)
    _warn_of_spellings([x for x in listed if isinstance(x, str)], notes)
    if parts and (parts.are_routes or len(listed) > MAX_NODES):
        return _within_parts(parts, round_trips, reader)
    nodes = len(listed) if len(listed) <= MAX_NODES else vertices.count()
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(
            f"--all-pairs takes 2 to {MAX_NODES:,} nodes, and the table has {nodes:,}. {_FIX}"
        )
    count, itself = nodes * (nodes - (not round_trips)), " and to itself" if round_trips else ""
    message = f"Made {count:,} edges, from each node to each other{itself}."
    notes.adjusted("all_pairs", message, amount=count)
    sources, targets = vertices.select(src=col("id")), vertices.select(dst=col("id"))
    pairs = sources.join(targets, [], "cross", "broadcast")
    return pairs if round_trips else pairs.where(col("src") != col("dst")), parts


def _within_parts(parts: Parts, round_trips: bool, reader: Reader) -> tuple[Relation, Parts]:
    """Pair the nodes that have rows in the same part. Along a route, pairs run forwards only."""
    backend, traffic = reader.backend, parts.traffic
    sizes = traffic.group_by("part", nodes=aggregates.count())
    if too_large := sizes.where(col("nodes") > MAX_NODES).sort("part").take(1):
        (row,) = too_large
        key = ids.key_examples(parts.keys.where(col("part") == row["part"]))
        raise InputError(
            f"--all-pairs takes up to {MAX_NODES:,} nodes in a part, and {key} has "
            f"{row['nodes']:,}. {_FIX}"
        )
    of_visit = ("visit", "sequence") if parts.are_routes else ()
    sources, targets = (
        traffic.select(
            edge_set=col("part"), **{end: col("id")}, **{f"{end}_{x}": col(x) for x in of_visit}
        )
        for end in ENDS
    )
    if parts.are_routes:
        is_pair, is_own = (
            col("src_sequence") < col("dst_sequence"),
            col("src_visit") == col("dst_visit"),
        )
    else:
        is_pair, is_own = col("src") != col("dst"), col("src") == col("dst")
    pairs = sources.join(targets, ["edge_set"], "inner").where(
        is_pair | is_own if round_trips else is_pair
    )
    pairs = pairs.drop("src_sequence", "dst_sequence").with_columns(weight=lit(1.0))
    pairs = backend.materialize(pairs, keep=True)
    if not (count := pairs.count()):
        raise InputError(
            "No part has two nodes to pair. Check that --by names the columns that tell routes "
            "apart, and --order-column the one that numbers a route's stops."
        )
    way = "each stop to each later one" if parts.are_routes else "each node to each other"
    within = f", within each of {counted(parts.count, 'part')}" if parts.count > 1 else ""
    kind = "forward_pairs" if parts.are_routes else "all_pairs"
    reader.notes.adjusted(kind, f"Made {count:,} edges, from {way}{within}.", amount=count)
    numbered = backend.materialize(parts.keys.with_columns(edge_set=col("part")), keep=True)
    whole = backend.materialize(pairs.distinct(*ENDS), keep=True)
    return whole, replace(parts, keys=numbered, edges=pairs, digest=f"{parts.digest}/{count}")


def _warn_of_spellings(texts: list[str], notes: Notes) -> None:
    """Warn of a name that some rows spell in another way, since no edge would show it."""
    spellings = Counter(map(plain_spelling, texts))
    if alike := sorted((plain_spelling(x), x) for x in texts if spellings[plain_spelling(x)] > 1):
        notes.warn(
            f"Some ids differ only in spelling, e.g. {listing(x for _, x in alike[:MAX_EXAMPLES])}"
            ". If they are one node, write them alike."
        )
