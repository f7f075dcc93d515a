"""Share out the departures again after a change, with a model's strengths and weights kept.

A stored probability is already weight × strength over their sum at the source. So the edges that
stay keep their ratios, and only that sum changes. With `--by`, each part is shared out by itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.notes import Notes
from choicerank_spark.display.queries import change_between
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.schema import ATTRIBUTES, key_roles
from choicerank_spark.options.data import EDGES_BY, LOADS
from choicerank_spark.outputs import loads
from choicerank_spark.relations.aggregates import count, count_if, total
from choicerank_spark.relations.expression import coalesce, col, formula, lit, when
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.storage.backends import Backend

FLOWS = ("probability", "expected_count", "change")


@dataclass(frozen=True)
class Changes:
    """What differs from the model, with ids of its type. Any of these may be None."""

    removed_nodes: Relation | None  # id
    removed_edges: Relation | None  # src, dst
    added_edges: Relation | None  # src, dst, and the `odds` of `added_edges`
    departures: Relation | None  # src, departures, and perhaps keys


def predict_tables(
    model: dict[str, Relation], changes: Changes, shares_edges: bool, backend: Backend, notes: Notes
) -> dict[str, Relation]:
    """Return a model's tables after the changes. If it `shares_edges`, every part has them all."""
    vertices, odds = model["vertices"], _with_odds(model["edges"], changes)
    sums = backend.materialize(odds.group_by("src", sum=total("odds")), keep=True)
    if EDGES_BY in model:
        sent = _sent_in_parts(model[EDGES_BY], changes.departures)
        choices = model[EDGES_BY]
        if shares_edges and changes.departures is not None:
            choices = _with_new_sources(choices, sent, model["edges"])
        choices = _with_odds(choices, changes)
        by_source = choices.group_by(*key_roles(choices.columns), "src", sum=total("odds"))
        parts = backend.materialize(_shared_out(choices, by_source, sent), keep=True)
        edges = _summed(parts, odds, sums)
    else:
        sent, by_source, parts = _replaced(_sent(model), changes.departures), sums, None
        edges = _shared_out(odds, sums, sent)
    edges = backend.materialize(edges, keep=True)

    sources = sent.join(by_source, [*key_roles(sent.columns), "src"], "left")
    stranded = total(when(col("sum") > 0, 0.0, col("departures")))
    sources = sources.group_by("src", stranded=stranded).join(sums, ["src"], "full")
    nodes = backend.materialize(_vertex_table(vertices, edges, sources), keep=True)
    _report_stranded(nodes, changes.removed_nodes, notes)

    tables = {"vertices": nodes.drop("newly_unplaced"), "edges": edges.select(*ENDS, *FLOWS)}
    if parts is not None:
        tables[EDGES_BY] = parts.select(*key_roles(parts.columns), *ENDS, *FLOWS)
    if LOADS in model:
        found = _loads(model[LOADS], tables.get(EDGES_BY, edges), backend)
        tables[LOADS] = backend.materialize(found, keep=True)
    return tables


def _with_odds(edges: Relation, changes: Changes) -> Relation:
    """Return the old and the new edges, each with its count `before` and its `odds` now."""
    keys = key_roles(edges.columns)
    rows = edges.select(*keys, *ENDS, before=col("expected_count"), odds=col("probability"))

    def without(rows: Relation, removed: Relation) -> Relation:
        marked = rows.join(removed.with_columns(is_removed=lit(True)), removed.columns, "left")
        return marked.select(*rows.columns, odds=when(col("is_removed"), 0.0, col("odds")))

    if changes.removed_edges is not None:
        rows = without(rows, changes.removed_edges)
    if changes.removed_nodes is not None:
        for end in ENDS:
            rows = without(rows, changes.removed_nodes.rename(id=end))
    if (added := changes.added_edges) is None:
        return rows
    added = rows.distinct(*keys, "src").join(added, ["src"], "inner") if keys else added
    both = rows.join(added.rename(odds="new"), [*keys, *ENDS], "full")
    odds, before = coalesce(col("new"), col("odds")), coalesce(col("before"), 0.0)
    return both.select(*keys, *ENDS, before=before, odds=odds)


def _shared_out(odds: Relation, sums: Relation, sent: Relation) -> Relation:
    on = [*key_roles(odds.columns), "src"]
    rows = odds.join(sums, on, "inner").join(sent, on, "inner")
    share = coalesce(col("odds") / col("sum"), 0.0)
    rows = rows.with_columns(probability=share, expected_count=share * col("departures"))
    return rows.with_columns(change=change_between(col("before"), col("expected_count")))


def _summed(parts: Relation, odds: Relation, sums: Relation) -> Relation:
    """Return the whole's edges from the parts'. A source with no departures keeps its own odds."""
    flows = parts.group_by(*ENDS, expected_count=total("expected_count"))
    sent = flows.group_by("src", sent=total("expected_count"))
    rows = odds.join(sums, ["src"], "inner").join(flows, ENDS, "left").join(sent, ["src"], "left")
    now = coalesce(col("expected_count"), 0.0)
    share = coalesce(now / col("sent"), col("odds") / col("sum"), 0.0)
    return rows.with_columns(
        probability=share, expected_count=now, change=change_between(col("before"), now)
    )


def _replaced(sent: Relation, new: Relation | None) -> Relation:
    return (
        sent
        if new is None
        else union([new, sent.join(new, [*key_roles(new.columns), "src"], "anti")])
    )


def _sent(model: dict[str, Relation]) -> Relation:
    """Return the model's departures. Those at a dead end take any edge that is added there."""
    dead_ends = model["vertices"].where(col("out_degree") == 0)
    waiting = dead_ends.select(src=col("id"), expected_count=col("unplaced_departures"))
    flows = union([model["edges"].select("src", "expected_count"), waiting])
    return flows.group_by("src", departures=total("expected_count"))


def _sent_in_parts(edges_by: Relation, new: Relation | None) -> Relation:
    """Return the departures in each part. New ones for several are spread as the model's were."""
    keys = key_roles(edges_by.columns)
    sent = edges_by.group_by(*keys, "src", departures=total("expected_count"))
    if new is None:
        return sent
    if own := key_roles(new.columns):
        parts = edges_by.distinct(*own)
        if not (lacking := ids.join_on_keys(new.distinct(*own), parts, own, "anti")).is_empty():
            raise InputError(
                f"--vertices has keys that the model lacks, such as {ids.key_examples(lacking)}; "
                f"it has {ids.key_examples(parts)}. Write them alike, or leave out those columns."
            )
        new = ids.join_on_keys(parts, new, own, "inner")  # which gives them the model's types
    if own == keys:
        return _replaced(sent, new)
    on = [*own, "src"]
    had = sent.group_by(*on, had=total("departures")).where(col("had") > 0)
    if (
        unspread := new.where(col("departures") > 0)
        .join(had, on, "anti")
        .first("src", MAX_EXAMPLES)
    ):
        raise InputError(
            f"The model has no departures from {listing(unspread)}, so it cannot tell which parts "
            "the new ones are in. Give --vertices the columns by which it was fitted."
        )
    factors = new.join(had, on, "inner").select(*on, factor=col("departures") / col("had"))
    scaled = col("departures") * coalesce(col("factor"), 1.0)
    return sent.join(factors, on, "left").select(*keys, "src", departures=scaled)


def _with_new_sources(edges_by: Relation, sent: Relation, edges: Relation) -> Relation:
    """Give the whole's shares to a source in a part in which the model has no departures of it."""
    on = [*key_roles(sent.columns), "src"]
    new = sent.where(col("departures") > 0).join(edges_by, on, "anti").join(edges, ["src"], "inner")
    return union([edges_by, new.select(*on, "dst", "probability", expected_count=lit(0.0))])


def _vertex_table(model: Relation, edges: Relation, sources: Relation) -> Relation:
    """Return the vertices, with the sums of the predicted flows as their traffic.

    The `sources` have the `sum` of their odds, and the departures that are `stranded`.
    """
    rows = model.join(sources.rename(src="id"), ["id"], "left")
    for end in ENDS:
        terms = {
            "now": total("expected_count"),
            "before": total("before"),
            "edges": count_if(col("probability") > 0),
        }
        at_end = edges.group_by(end, **{f"{end}_{name}": x for name, x in terms.items()})
        rows = rows.join(at_end.rename(**{end: "id"}), ["id"], "left")
        rows = rows.with_columns(**{f"{end}_{x}": coalesce(col(f"{end}_{x}"), 0) for x in terms})
    kept = {x: col(x) for x in (*ATTRIBUTES, "remoteness") if x in model.columns}
    if "log_normaliser" in model.columns:
        log_z = formula(lambda node: node("log_normaliser") + np.log(node("sum")))
        kept["log_normaliser"] = when(col("sum") > 0, log_z, 0.0)
    was_offered = (col("out_degree") == 0) & col("stranded").is_not_null()
    unplaced = coalesce(col("stranded"), 0.0) + when(was_offered, 0.0, col("unplaced_departures"))
    return rows.select(
        "id",
        "strength",
        traffic_in=col("dst_now"),
        traffic_out=col("src_now"),
        unplaced_departures=unplaced,
        in_degree=col("dst_edges"),
        out_degree=col("src_edges"),
        isolated=col("dst_edges") + col("src_edges") == 0,
        fitted_arrivals=col("dst_now"),
        **kept,
        arrivals_change=change_between(col("dst_before"), col("dst_now")),
        departures_change=change_between(col("src_before"), col("src_now")),
        newly_unplaced=change_between(col("unplaced_departures"), unplaced),
    )


def _report_stranded(nodes: Relation, removed: Relation | None, notes: Notes) -> None:
    """Report the departures that go with a removed node, and warn of others that have no edge."""
    if "name" in nodes.columns:
        nodes = nodes.with_columns(shown=coalesce(col("name"), col("id").cast("string")))
    else:
        nodes = nodes.with_columns(shown=col("id"))
    if removed is not None:
        gone = nodes.join(removed, ["id"], "semi").sort("id")
        size, lost = gone.aggregate(nodes=count(), lost=total("newly_unplaced")).values()
        examples = gone.first("shown", MAX_EXAMPLES)
        message = f"Removed {counted(size, 'node')} ({listing(examples)}), with "
        message += f"{amount(lost)} departures."
        notes.adjusted("nodes_removed", message, nodes=size, amount=lost)
        nodes = nodes.join(removed, ["id"], "anti")
    nodes = nodes.where(col("newly_unplaced") > 0)
    size, lost = nodes.aggregate(nodes=count(), lost=total("newly_unplaced")).values()
    if size:
        examples = nodes.sort("id", descending="newly_unplaced").first("shown", MAX_EXAMPLES)
        notes.warn(
            f"{amount(lost)} departures at {counted(size, 'node')} have no edge left (e.g. "
            f"{listing(examples)}). They are the vertices' unplaced_departures."
        )


def _loads(stored: Relation, flows: Relation, backend: Backend) -> Relation:
    """Add the flows' changes to the model's loads, which may hold riders who are on no edge."""
    keys = key_roles(stored.columns)
    moved = flows.select(*keys, *ENDS, flow=col("change")).where(col("flow") != 0)
    found = ids.cast_to(loads.on_stored_links(stored, moved, backend), stored.types["src"])
    on = [*keys, *ENDS, *(x for x in ("position",) if x in stored.columns)]
    rows = stored.join(found.select(*on, moved=col("load")), on, "left")
    now = col("load") + coalesce(col("moved"), 0.0)
    now = when(now > col("load") * loads.ROUNDING, now, 0.0)
    return rows.select(*stored.columns, load=now, change=change_between(col("load"), now))
