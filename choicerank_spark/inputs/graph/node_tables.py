"""Read the tables that describe the nodes, and combine them into one table of vertices."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace

from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.edges import routes
from choicerank_spark.inputs.graph import joined_tables, missing_counts, schemas, vertices
from choicerank_spark.inputs.sources import column_kinds, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.options.data import Source
from choicerank_spark.options.declare import parse_conditions
from choicerank_spark.relations.relation import Relation


def read_nodes(
    reader: Reader,
    sources: dict[str, Source],
    options: GraphOptions,
    has_coordinates: bool = False,
    edges: Relation | None = None,
) -> dict[str, Relation]:
    """Read whichever of the vertices, departures, arrivals and joined tables are given, by name."""
    names, settings = options.columns, options.settings
    wanted = [
        vertices.traffic_table_schema(name, names, settings, has_coordinates)
        for name in vertices.TRAFFIC_TABLES
        if name in sources
    ]
    if "vertices" in sources:
        wanted.append(schemas.vertex_schema(names, settings, has_coordinates))
    where = parse_conditions(options.tables.vertices_where, "vertices_where")
    by, joined = routes.key_fields_with_order(options), joined_tables.names_among(sources)
    wanted = [replace(x, fields=(*x.fields, *by), where=where) for x in wanted]
    is_wide, nodes = options.traffic.nodes_as_columns, {}
    for schema in wanted:
        source, option = sources[schema.name], f"{schema.name}_where"
        of_side = parse_conditions(getattr(options.traffic, option, None), option)
        own = replace(schema, where=[*where, *of_side])
        if is_wide:
            role = vertices.TRAFFIC_TABLES.get(schema.name, "traffic")
            wide = replace(own, fields=by, one_of=(), roles_by_width={})
            rows = reader.node_columns(source, wide, role, edges)
        else:
            rows = reader.table(source, joined_tables.lenient(own) if joined else own, edges=edges)
        nodes[schema.name] = missing_counts.filled(rows, schema.name, settings, reader.notes)
    present = {role for rows in nodes.values() for role in rows.columns}
    for name in joined:
        rows = reader.table(
            sources[name], joined_tables.schema(name, wanted[0], present), edges=edges
        )
        nodes[name] = missing_counts.filled(rows, name, settings, reader.notes).drop("listed")
    for schema in wanted if joined or is_wide else ():
        joined_tables.require_columns(schema, nodes, reader.notes)
    return nodes


def combine_node_tables(
    reader: Reader, nodes: dict[str, Relation], sums_repeats: bool, edges: Relation | None = None
) -> Relation:
    """Return one table of vertices from the tables of `read_nodes`."""
    backend, notes = reader.backend, reader.notes
    if sums_repeats:
        nodes = {
            k: backend.materialize(vertices.sum_repeats(x, k, notes), keep=True)
            for k, x in nodes.items()
        }
    if len(nodes) == 1:
        return next(iter(nodes.values()))
    joined = joined_tables.names_among(nodes)
    sides = {name: rows for name, rows in nodes.items() if name not in joined}
    table = (
        vertices.join_traffic_tables(sides, notes) if len(sides) > 1 else next(iter(sides.values()))
    )
    for name in joined:
        table = joined_tables.join(table, nodes[name], name, edges, notes)
    return backend.materialize(table, keep=True)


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
        name = next((x for x in (error.table, *vertices.TRAFFIC_TABLES) if x in sources), None)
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
    times = [x for role, x in names.items() if column_kinds.is_time(rows, role, x)]
    with_times = f"--by {shlex.quote(','.join([*by, *times]))}"
    for role, name in () if has_both_sides else names.items():
        if values := column_kinds.entry_and_exit(rows, role):
            leaving, arriving = (shlex.quote(f"{name}={x}") for x in values)
            return (
                f"Its column {name!r} tells entries from exits. If people enter where their trip "
                f"begins, pass --departures-where {leaving} --arrivals-where {arriving}"
                f"{f', and for its times {with_times}' if times else ''}."
            )
    if orders := [x for x in names.values() if column_kinds.is_order_name(x)]:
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
