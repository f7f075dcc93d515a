"""`--by`: number the parts of the traffic, and sum them into the tables of the whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from choicerank_spark.core.columns import ENDS, NO_COUNT, NodeColumns, value_columns
from choicerank_spark.core.traffic import unit
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.edges import edge_table, routes
from choicerank_spark.inputs.graph.checking import (
    Graph,
    Parts,
    checked_vertices,
    merged_edges,
)
from choicerank_spark.inputs.graph.node_tables import summed
from choicerank_spark.inputs.graph.schemas import DIRECTIONS
from choicerank_spark.inputs.sources import ids, total_rows, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import MESSAGE_COLUMNS, key_roles
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, col, formula
from choicerank_spark.relations.relation import Relation

MIN_ROWS_PER_PART = 1.5  # on average
MAX_PARTS = 5_000_000  # the driver holds a few numbers for each


def split_traffic(
    rows: Relation,
    names: Sequence[str] | None,
    settings: Settings,
    reader: Reader,
    are_routes: bool = False,
) -> tuple[Relation, Parts | None]:
    """Check a table with a row for each node and part. Return the whole's vertices, and `Parts`.

    Without the `names` of any keys, the table is the whole's as it is, unless it is a route.
    """
    if not (names or are_routes):
        return rows, None
    _require_settings(settings)
    backend = reader.backend
    backend.workspace.stages.begin("checking")
    ids.id_type(rows, "id", "vertices")
    rows = backend.materialize(rows.in_order(), keep=True)
    checked, found = checked_vertices(rows, settings, reader.notes)
    rows = rows.drop("load", *key_roles(rows.columns))
    checked = routes.with_sequence(checked, reader) if are_routes else checked
    is_implied, names, roles = not names, names or [routes.ONLY_NAME], key_roles(checked.columns)
    distinct = backend.materialize(checked.distinct(*roles))
    count = distinct.count()
    _refuse_tiny_parts(distinct, count, found["rows"], names)
    numbered = distinct.with_row_number("part", [], *roles).with_columns(
        part=(col("part") - 1).cast("int")
    )
    numbered = backend.materialize(numbered, keep=True)
    listed = checked.where(col("listed") > 0) if "listed" in checked.columns else checked
    traffic = listed.join(numbered, roles, "inner")
    others = (x for x in ("sequence", "load", *NO_COUNT.values()) if x in traffic.columns)
    kept = (*total_rows.amount_roles(traffic.columns), *others)
    traffic = traffic.select("part", "id", *kept)
    if are_routes:
        traffic = routes.with_visits(traffic, reader.notes)
        if "load" in traffic.columns:
            traffic = routes.with_riders_aboard(traffic, reader.notes)
        traffic = backend.materialize(traffic, keep=True)
    whole = backend.materialize(summed(rows).drop("copies").in_order(), keep=True)
    digest = validation.digest(found)
    parts = Parts(
        names, numbered, count, traffic, digest, _unit(traffic, settings), is_implied=is_implied
    )
    if are_routes:
        routes.refuse_backward_rides(parts)
    return whole, parts


def split_edges(
    edges: Relation, parts: Parts, log_cost: bool, reader: Reader
) -> tuple[Relation, Parts]:
    """Return the whole's edges, and the parts with their own if the edges have key columns.

    In the whole an edge has one row, with the means of its columns.
    """
    if not (roles := key_roles(edges.columns)):
        return edges, parts
    backend, edges = reader.backend, ids.with_one_type(edges, "edges")
    terms = validation.digest_terms(edges.columns)
    found = validation.verify(edges, "edges", [*ENDS, *roles], ["weight", "cost"], **terms)
    fix = "If the edges exist in every part, remove or rename their columns that --by names."
    ids.require_keys_in(parts.keys, edges, ("the vertices", "the edges"), fix)
    sets = parts.keys.group_by(*roles, edge_set=aggregates.least("part"))
    in_sets = ids.join_on_keys(edges, sets, roles, "inner").drop(*roles, *MESSAGE_COLUMNS)
    in_sets = backend.materialize(merged_edges(in_sets, "edge_set"), keep=True)
    _report_edges(in_sets, found["rows"], [parts.names[int(x[3:])] for x in roles], reader)
    in_sets = in_sets.drop("copies")
    means = {x: aggregates.mean(x) for x in value_columns(in_sets.columns) if x != "edge_set"}
    whole = backend.materialize(in_sets.group_by(*ENDS, **means), keep=True)

    relative = {"weight": col("weight") / col("mean_weight")}
    relative |= {"cost": col("cost") - col("mean_cost")} if "cost" in means else {}
    of_whole = whole
    if log_cost and "cost" in means:
        in_sets, of_whole = map(edge_table.with_log_costs, (in_sets, whole))
    of_whole = of_whole.select(*ENDS, **{f"mean_{x}": col(x) for x in relative})
    return whole, replace(
        parts,
        keys=backend.materialize(parts.keys.join(sets, roles, "inner"), keep=True),
        edges=in_sets.join(of_whole, ENDS, "inner").select("edge_set", *ENDS, **relative),
        digest=f"{parts.digest}/{validation.digest(found)}",
    )


def with_parts(graph: Graph, parts: Parts) -> Graph:
    """Return the whole's graph with its parts."""
    # The digest leaves the sums out, since their last bits depend on the order of the rows.
    digest = parts.digest if parts.edges else f"{parts.digest}/{graph.digest.partition('/')[2]}"
    return replace(graph, parts=with_id_type(parts, graph.id_type), digest=digest)


def with_route_defaults(settings: Settings, parts: Parts | None) -> Settings:
    """Fit routes without a prior unless one is asked for, so that the flows meet their counts.

    The prior would let more people get off at a stop than the bus has on board.
    """
    needs_prior = settings.is_prior_given or settings.initial_trust < 1
    is_route = parts is not None and parts.are_routes
    return replace(settings, alpha=1.0, beta=0.0) if is_route and not needs_prior else settings


def with_id_type(parts: Parts, id_type: str) -> Parts:
    """Give the parts' tables the type of id that the whole's graph has."""
    edges = parts.edges and ids.cast_to(parts.edges, id_type)
    return replace(parts, traffic=ids.cast_to(parts.traffic, id_type), edges=edges)


def _unit(traffic: Relation, settings: Settings) -> float:
    def term(name: str) -> Expression:
        return formula(lambda column: unit.terms(NodeColumns(column))[name])

    own = {side: side if side in traffic.columns else "traffic" for side in DIRECTIONS}
    rows = traffic.select(**{side: col(x) * settings.traffic_scale for side, x in own.items()})
    if (rows.aggregate(x=aggregates.total(term("fractions")))["x"] or 0.0) < unit.ROUNDING:
        return 1.0
    bins = rows.with_columns(bin=term("bin")).group_by("bin", rows=aggregates.total(term("mass")))
    return unit.unit_of({row["bin"]: row["rows"] for row in bins.collect()})


def _require_settings(settings: Settings) -> None:
    """Refuse the options of the model that cannot go with `--by`."""
    if settings.interval:
        raise InputError(
            "--interval is for the shares of one fit, and --by and --order-column add up many. "
            "Use --count-interval, or leave those out."
        )


def _refuse_tiny_parts(distinct: Relation, count: int, rows: int, names: Sequence[str]) -> None:
    if count > 1 and rows < MIN_ROWS_PER_PART * count:
        cause = "Nearly every row is a part of its own, and one node tells nothing of a choice."
    elif count > MAX_PARTS:
        cause = f"The limit is {MAX_PARTS:,}."
    else:
        return
    raise InputError(
        f"--by {','.join(names)} splits {counted(rows, 'row')} into {counted(count, 'part')}, "
        f"e.g. {ids.key_examples(distinct)}. {cause} Use a coarser column, such as the hour or the "
        "day of each time."
    )


def _report_edges(in_sets: Relation, given: int, names: list[str], reader: Reader) -> None:
    merged, used = in_sets.aggregate(
        merged=aggregates.count(), used=aggregates.total("copies")
    ).values()
    message = f"The edges have {listing(names)} too, so each exists only in its own parts."
    if given > used:
        message += f" Left out {counted(given - used, 'row')} of parts that have no traffic."
    if used > merged:
        message += f" Merged {counted(used - merged, 'repeated edge')}, adding their weights."
    reader.notes.adjusted("edges_by_part", message, amount=given - merged)
