"""Make the table of vertices from departures and arrivals, and sum its repeats."""

from __future__ import annotations

from dataclasses import replace

from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import page_views
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.graph.schemas import DIRECTIONS, PRIORS, coordinate_fields
from choicerank_spark.inputs.sources import ids, keys, total_rows, validation
from choicerank_spark.inputs.sources.schema import MESSAGE_COLUMNS, ORIGIN, Field, Schema, key_roles
from choicerank_spark.options.column_names import GraphColumns
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import coalesce, col, lit, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import common_type

TRAFFIC_TABLES = {"departures": "traffic_out", "arrivals": "traffic_in"}


def traffic_table_schema(
    name: str, names: GraphColumns, settings: Settings, has_coordinates: bool
) -> Schema:
    """Return the schema of a table of departures or of arrivals."""
    role = TRAFFIC_TABLES[name]
    page_views.require_views(settings, False, bool(names.entries_column or names.exits_column))
    given = getattr(names, f"{role}_column") or names.traffic_column
    count = Field(
        role, given, True, aliases=(name, "traffic", "count"), named_by="--traffic-column"
    )
    priors = (
        Field(prior, column, numeric=True)
        for prior in PRIORS
        if (column := getattr(names, f"{prior}_column"))
    )
    # One of the two tables is enough for these.
    coordinates = (
        replace(x, given=None, aliases=x.names) for x in coordinate_fields(names) if has_coordinates
    )
    fields = (Field("id", names.id_column), count, *priors, *coordinates)
    return Schema(name, fields, roles_by_width={2: ("id", role)})


def join_traffic_tables(sides: dict[str, Relation], notes: Notes) -> Relation:
    """Make one table of departures and arrivals. A node that one of them lacks has 0 there."""
    common = common_type([ids.id_type(rows, "id", name) for name, rows in sides.items()])
    for name, rows in sides.items():
        validation.verify_nodes(rows, name, [TRAFFIC_TABLES[name]])
    out, into = (ids.cast_to(rows, common) for rows in sides.values())
    if is_partly_listed := "listed" in out.columns or "listed" in into.columns:
        out, into = (
            x if "listed" in x.columns else x.with_columns(listed=lit(1.0)) for x in (out, into)
        )
    on = ["id", *key_roles(out.columns)]
    shared = {x: f"{x}_too" for x in out.columns if x in into.columns and x not in on}
    both = keys.join(out, into.rename(**shared), on, "full")
    if on[1:]:  # a node is reported only if one table lacks it in every part
        keys.require_shared_part(sides, on[1:])
        _report_absent(both.group_by("id", **{x: aggregates.total(x) for x in DIRECTIONS}), notes)
    else:
        _report_absent(both, notes)
    if is_partly_listed:
        both = both.with_columns(listed=when(col("listed_too") > 0, 1.0, col("listed")))
    rest = [x for x in both.columns if x not in (*on, *DIRECTIONS, *shared.values())]
    return both.select(
        *on,
        **{role: coalesce(col(role), 0.0) for role in DIRECTIONS},
        **{x: coalesce(col(x), col(shared.get(x, x))) for x in rest},
    )


def _report_absent(both: Relation, notes: Notes) -> None:
    """Report the nodes that only the departures or only the arrivals have."""
    lacking = {name: col(role).is_null() for name, role in TRAFFIC_TABLES.items()}
    absent = both.aggregate(
        **{k: aggregates.count_if(x) for k, x in lacking.items()}, all=aggregates.count()
    )
    for name in (name for name in TRAFFIC_TABLES if absent[name]):
        examples = both.where(lacking[name]).sort("id").first("id", MAX_EXAMPLES)
        if sum(absent[side] for side in TRAFFIC_TABLES) == absent["all"]:
            raise InputError(
                f"The departures and the arrivals share no id: the {name} lack "
                f"{listing(examples)}. Check --id-column, and that both write ids the same way."
            )
        message = f"Counted 0 {name} at {counted(absent[name], 'node')} with no row there"
        notes.adjusted(
            f"no_{name}",
            f"{message} (e.g. {listing(examples)}).",
            amount=absent[name],
            examples=examples,
        )


def summed(rows: Relation) -> Relation:
    """Add up the `copies` of each node in each part. Its coordinates and prior are their means."""
    on = ["id", *key_roles(rows.columns)]
    ways = {ORIGIN: aggregates.least, "listed": aggregates.greatest}
    ways |= dict.fromkeys(total_rows.amount_roles(rows.columns), aggregates.total)
    kept = (x for x in rows.columns if x == ORIGIN or x not in (*on, *MESSAGE_COLUMNS))
    values = {role: ways.get(role, aggregates.mean)(role) for role in kept}
    return rows.group_by(*on, **values, copies=aggregates.count())


def sum_repeats(rows: Relation, name: str, notes: Notes) -> Relation:
    """Check the rows, return them `summed`, and report that."""
    counts, by = total_rows.amount_roles(rows.columns), key_roles(rows.columns)
    validation.verify(rows, name, ["id", *by], counts)
    merged = summed(rows)
    repeated = merged.where(col("copies") > 1)
    nodes, size = repeated.aggregate(
        nodes=aggregates.count(), size=aggregates.total("copies")
    ).values()
    if nodes:
        busiest = repeated.sort("id", descending=next(iter(counts), None))
        examples = list(dict.fromkeys(busiest.first("id", MAX_EXAMPLES)))
        into = f"{nodes:,}, one for each node and part" if by else counted(nodes, "node")
        notes.adjusted(
            "repeated_vertices",
            f"Summed {size:,} rows of the {name} into {into} (e.g. {listing(examples)}).",
            amount=size - nodes,
            examples=examples,
        )
    return merged.drop("copies")
