"""Read the tables that describe the nodes, and combine them into one table of vertices."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

from choicerank_spark.core.columns import NO_COUNT
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import page_views
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.edges import costs, routes
from choicerank_spark.inputs.files.sheets_to_arrow import FAULT
from choicerank_spark.inputs.graph import joined_tables, missing_cells, schemas
from choicerank_spark.inputs.graph.schemas import (
    DIRECTIONS,
    PRIORS,
    coordinate_fields,
    traffic_columns,
)
from choicerank_spark.inputs.sources import ids, total_rows, validation
from choicerank_spark.inputs.sources.reader import Reader, report_found
from choicerank_spark.inputs.sources.schema import (
    MESSAGE_COLUMNS,
    ORIGIN,
    Field,
    Schema,
    entry_and_exit,
    is_count_of_one_side,
    is_order_name,
    is_time,
    key_fields,
    key_roles,
)
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.options.column_names import GraphColumns
from choicerank_spark.options.data import Source
from choicerank_spark.options.declare import parse_conditions
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import (
    all_of,
    coalesce,
    col,
    lit,
    when,
)
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import common_type

TRAFFIC_TABLES = {"departures": "traffic_out", "arrivals": "traffic_in"}
_FOUND = {
    "traffic_in": "arrivals",
    "traffic_out": "departures",
    "entries": "views that began a visit",
    "exits": "views that ended a visit",
}
MAX_SUMMED_COLUMNS = 12
MAX_BEYOND = 0.1  # the share of the rows whose entries or exits may exceed their views


def read_nodes(
    reader: Reader,
    sources: dict[str, Source],
    options: GraphOptions,
    has_coordinates: bool = False,
) -> dict[str, Relation]:
    """Read whichever of the vertices, departures, arrivals and joined tables are given, by name.

    They still have any totals, for `Reader.without_totals`.
    """
    names, settings = options.columns, options.settings
    wanted = [
        traffic_table_schema(name, names, settings, has_coordinates)
        for name in TRAFFIC_TABLES
        if name in sources
    ]
    if "vertices" in sources:
        wanted.append(
            schemas.vertex_schema(names, settings, has_coordinates, not options.is_inversion)
        )
    where = parse_conditions(options.tables.vertices_where, "vertices_where")
    by, joined = routes.key_fields_with_order(options), joined_tables.names_among(sources)
    optional = (schemas.name_field(options.tables.name_column), *routes.load_fields(options))
    wanted = [replace(x, fields=(*x.fields, *optional, *by), where=where) for x in wanted]
    is_wide, nodes = options.traffic.nodes_as_columns, {}
    for schema in wanted:
        source, option = sources[schema.name], f"{schema.name}_where"
        of_side = parse_conditions(getattr(options.traffic, option, None), option)
        own = replace(schema, where=[*where, *of_side])
        if is_wide:
            role = TRAFFIC_TABLES.get(schema.name, "traffic")
            wide = replace(own, fields=by, one_of=(), roles_by_width={})
            rows = reader.node_columns(source, wide, role, missing_cells.of_wide_table)
        else:
            rows = reader.table(
                source, joined_tables.lenient(own) if joined else own, keeps_totals=True
            )
            report_found(reader, own, rows, _FOUND)
            if options.tables.sum_repeats:
                _refuse_summed_totals(reader, source, joined_tables.lenient(own))
        nodes[schema.name] = missing_cells.with_marks_taken(
            rows, schema.name, settings, reader.notes
        )
    present = {role for rows in nodes.values() for role in rows.columns}
    for name in joined:
        schema = joined_tables.schema(name, wanted[0], present)
        rows = reader.table(sources[name], schema, keeps_totals=True)
        present |= {"name"} & set(rows.columns)
        report_found(reader, schema, rows, _FOUND)
        if total_rows.amount_roles(rows.columns):
            joined_tables.require_filters(reader, sources, wanted[0], name)
        nodes[name] = missing_cells.with_marks_taken(rows, name, settings, reader.notes).drop(
            "listed"
        )
    for schema in wanted if joined or is_wide else ():
        joined_tables.require_columns(schema, nodes)
    for column in (*optional, *by):
        _require_somewhere(column, nodes, reader)
    if not (is_wide or options.is_inversion):
        _refuse_misread_counts(nodes, options, reader)
    return {k: _with_text_names(costs.with_missing_values_null(x)) for k, x in nodes.items()}


def _require_somewhere(column: Field, nodes: dict[str, Relation], reader: Reader) -> None:
    """Refuse a column that the user named, and that none of the tables has."""
    if column.given and not any(column.role in rows.columns for rows in nodes.values()):
        found = listing([x for name in nodes for x in reader.unused[name]][:40])
        raise InputError(
            f"No table of the nodes has a column {column.given!r}; found: {found}. Name the right "
            f"one with {column.flag}."
        )


def _with_text_names(rows: Relation) -> Relation:
    """Make any names text. A blank or a workbook's error is none, so that the id is shown."""
    if "name" not in rows.columns:
        return rows
    name = ids.as_text(rows, "name")
    return rows.with_columns(name=when((name.trim() != "") & ~name.matches(FAULT), name))


def _refuse_summed_totals(reader: Reader, source: Source, schema: Schema) -> None:
    """Refuse to add up the rows of a node if a column that is not read calls some their sum."""
    again, names = (
        Reader(reader.backend, reader.options, Notes(quiet=True)),
        reader.unused[schema.name],
    )
    # A column that is filtered may still have a total among the values that are left.
    names = [*names, *(x.column for x in schema.where), reader.used[schema.name].get("name", "")]
    names = [x for x in names if x and not x.isdecimal()]
    fields = [x for x in schema.fields if not key_roles([x.role])]
    keys = key_fields(list(dict.fromkeys(names))[:MAX_SUMMED_COLUMNS])
    if not keys:
        return
    rows = again.table(source, replace(schema, fields=(*fields, *keys)), keeps_totals=True)
    for key in keys:
        found, labels = (
            again.totals_of(schema.name, key.role),
            rows.select(x=ids.as_text(rows, key.role)),
        )
        if found and (totals := labels.where(col("x").is_in(found)).distinct("x").first("x", 20)):
            filters = (f"--vertices-where {shlex.quote(f'{key.given}!={x}')}" for x in totals)
            raise InputError(
                f"In the {schema.name}, the rows whose {key.given} is {listing(totals)} are sums "
                f"of others, so --sum-repeats would count them twice. Pass {' '.join(filters)}."
            )


def require_matching_keys(nodes: dict[str, Relation], options: GraphOptions) -> None:
    """Refuse a key of `--by` that one table lacks, unless it may lack counts and has some key."""
    by = [f"key{k}" for k in range(len(options.by or ()))]
    fix = "If nothing was counted then, pass --missing-traffic zero."
    for (name, rows), (other, theirs) in permutations(nodes.items(), 2):
        keys = [x for x in by if x in theirs.columns]
        if keys and not joined_tables.names_among([name]):
            ours, theirs = rows.distinct(*keys), theirs.distinct(*keys)
            is_excused = options.settings.missing_traffic
            if not is_excused or ids.join_on_keys(ours, theirs, keys, "semi").is_empty():
                ids.require_keys_in(ours, theirs, (f"the {name}", f"the rows of the {other}"), fix)


def _refuse_misread_counts(
    nodes: dict[str, Relation], options: GraphOptions, reader: Reader
) -> None:
    """Refuse one count for both directions, if other columns seem to count who comes and goes."""
    roles = {role for rows in nodes.values() for role in rows.columns}
    if len(traffic_columns(roles)) != 1 or options.settings.entry_share is not None:
        return
    ends = [role for role in ("entries", "exits") if role in roles]
    doubtful = (
        [] if ends else [x for k in nodes for x in reader.unused[k] if is_count_of_one_side(x)]
    )
    unnamed = [role for role in ends if not getattr(options.columns, f"{role}_column")]
    doubtful += [
        reader.found(x) for rows in nodes.values() for x in unnamed if _exceeds_views(rows, x)
    ]
    if doubtful:
        raise InputError(
            f"One count would stand for both arrivals and departures, but the traffic also has "
            f"{listing(doubtful[:MAX_EXAMPLES])}. For people who set out and arrive, as at gates, "
            "name the two columns with --traffic-out-column and --traffic-in-column. For the views "
            "that began and ended a visit, use --entries-column and --exits-column. To use no such "
            "column, give --entry-share."
        )


def _exceeds_views(rows: Relation, role: str) -> bool:
    """Tell whether a table's entries or exits are too often more than its one count."""
    if not {"traffic", role} <= set(rows.columns):
        return False
    beyond = when(col(role) > col("traffic"), 1.0, 0.0)
    return bool((rows.aggregate(x=aggregates.mean(beyond))["x"] or 0) > MAX_BEYOND)


def combine_node_tables(
    reader: Reader, nodes: dict[str, Relation], sums_repeats: bool, edges: Relation | None = None
) -> Relation:
    """Return one table of vertices from the tables of `read_nodes`."""
    backend, notes = reader.backend, reader.notes
    if sums_repeats:
        nodes = {
            k: backend.materialize(sum_repeats(x, k, notes).in_order(), keep=True)
            for k, x in nodes.items()
        }
    if len(nodes) == 1:
        return next(iter(nodes.values()))
    joined = joined_tables.names_among(nodes)
    sides = {name: rows for name, rows in nodes.items() if name not in joined}
    table = join_traffic_tables(sides, notes) if len(sides) > 1 else next(iter(sides.values()))
    for name in joined:
        table = joined_tables.join(table, nodes[name], name, edges, notes)
    return backend.materialize(table.in_order(), keep=True)


@contextlib.contextmanager
def explaining_repeats(
    reader: Reader, sources: dict[str, Source], by: Sequence[str] | None
) -> Iterator[None]:
    """If a table has several rows for an id, advise by what its other columns seem to hold.

    `by` is None if the command has no `--by`, and so none of the other flags that are advised.
    """
    try:
        yield
    except validation.RepeatedIds as error:
        # A table of departures or arrivals that stands alone is checked as the vertices.
        name = next((x for x in (error.table, *TRAFFIC_TABLES) if x in sources), None)
        if by is None or name is None:
            raise
        advice = _advice(*reader.unused_columns(sources[name], name), by, error.has_both_sides)
        if advice is None:
            raise
        raise InputError(f"{error.cause} {advice}") from None


def _advice(
    rows: Relation | None, names: dict[str, str], by: Sequence[str], has_both_sides: bool
) -> str | None:
    """Return the fix for repeated ids, given the table's unused columns and their names."""
    if rows is None:
        return None
    times = [x for role, x in names.items() if is_time(rows, role, x)]
    with_times = f"--by {shlex.quote(','.join([*by, *times]))}"
    for role, name in () if has_both_sides else names.items():
        if values := entry_and_exit(rows, role):
            leaving, arriving = (shlex.quote(f"{name}={x}") for x in values)
            return (
                f"Its column {name!r} tells entries from exits. If people enter where their trip "
                f"begins, pass --departures-where {leaving} --arrivals-where {arriving}"
                f"{f', and for its times {with_times}' if times else ''}."
            )
    if orders := [x for x in names.values() if is_order_name(x)]:
        return (
            f"If its rows are the stops of routes, pass --all-pairs --order-column "
            f"{shlex.quote(orders[0])}, and with --by name the columns that tell one route, "
            "direction and period from another. Otherwise add the rows up with --sum-repeats."
        )
    if not times:
        return None
    return (
        f"It has times in {listing(times)}: pass {with_times} to fit each on its own traffic, "
        "which is more accurate than their sum. Or add the rows up with --sum-repeats, or take one "
        "kind of row with --vertices-where COLUMN=VALUE."
    )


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
    """Make one table of departures and arrivals. A node that one lacks has no count there."""
    common = common_type([ids.id_type(rows, "id", name) for name, rows in sides.items()])
    for name, rows in sides.items():
        validation.verify_nodes(rows, name, [TRAFFIC_TABLES[name]])
    out, into = (ids.cast_to(rows, common) for rows in sides.values())
    out, into = (
        x.with_columns(
            **{NO_COUNT[role]: lit(1.0) - col("listed") if "listed" in x.columns else lit(0.0)}
        ).drop("listed")
        for x, role in ((out, "traffic_out"), (into, "traffic_in"))
    )
    on = ["id", *key_roles(out.columns)]
    shared = {x: f"{x}_too" for x in out.columns if x in into.columns and x not in on}
    both = ids.join_on_keys(out, into.rename(**shared), on, "full")
    if out.join(into, ["id"], "semi").is_empty():
        examples = into.distinct("id").sort("id").first("id", MAX_EXAMPLES)
        raise InputError(
            f"The departures and the arrivals share no id: the departures lack "
            f"{listing(examples)}. Check --id-column, and that both write ids the same way."
        )
    no_count = {name: coalesce(col(name), 1.0) for name in NO_COUNT.values()}
    rest = [x for x in both.columns if x not in (*on, *DIRECTIONS, *no_count, *shared.values())]
    return both.select(
        *on,
        **{role: coalesce(col(role), 0.0) for role in DIRECTIONS},
        **no_count,
        listed=when(all_of(x > 0 for x in no_count.values()), 0.0, 1.0),
        **{x: coalesce(col(x), col(shared.get(x, x))) for x in rest},
    )


def summed(rows: Relation) -> Relation:
    """Add up the `copies` of each node in each part. Its coordinates and prior are their means."""
    on = ["id", *key_roles(rows.columns)]
    ways = {
        **dict.fromkeys((ORIGIN, "name", *NO_COUNT.values()), aggregates.least),
        "listed": aggregates.greatest,
    }
    amounts = (*total_rows.amount_roles(rows.columns), "load", *missing_cells.ESTIMATES.values())
    ways |= dict.fromkeys(amounts, aggregates.total)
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
        busiest = repeated.sort("id", descending=counts[:1])
        examples = list(dict.fromkeys(busiest.first("id", MAX_EXAMPLES)))
        into = f"{nodes:,}, one for each node and part" if by else counted(nodes, "node")
        notes.adjusted(
            "repeated_vertices",
            f"Summed {size:,} rows of the {name} into {into} (e.g. {listing(examples)}).",
            amount=size - nodes,
            examples=examples,
        )
    return merged.drop("copies")
