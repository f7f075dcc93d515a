"""Read the tables that describe the nodes, and combine them into one table of vertices."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace

from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.graph import (
    joined_tables,
    schemas,
    vertices,
)
from choicerank_spark.inputs.sources import validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import key_fields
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
    where = parse_conditions(options.tables.vertices_where)
    by, joined = key_fields(options.by or ()), joined_tables.names_among(sources)
    wanted = [
        replace(x, fields=(*x.fields, *by), where=where, where_flag="--vertices-where")
        for x in wanted
    ]
    nodes = {}
    for schema in wanted:
        source = sources[schema.name]
        if options.nodes_as_columns:
            role = vertices.TRAFFIC_TABLES.get(schema.name, "traffic")
            wide = replace(schema, fields=by, one_of=(), roles_by_width={})
            nodes[schema.name] = reader.node_columns(source, wide, role, edges)
        else:
            own = joined_tables.lenient(schema) if joined else schema
            nodes[schema.name] = reader.table(source, own, edges=edges)
    present = {role for rows in nodes.values() for role in rows.columns}
    for name in joined:
        schema = joined_tables.schema(name, wanted[0], present)
        nodes[name] = reader.table(sources[name], schema, edges=edges)
    for schema in wanted if joined or options.nodes_as_columns else ():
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
def offering_by(
    reader: Reader, sources: dict[str, Source], by: Sequence[str] | None
) -> Iterator[None]:
    """Offer `--by` for repeated ids, if their table has another column that looks like a time."""
    try:
        yield
    except validation.RepeatedIds as error:
        # A table of departures or arrivals that stands alone is checked as the vertices.
        name = next((x for x in (error.table, *vertices.TRAFFIC_TABLES) if x in sources), None)
        if by is None or name is None or not (times := reader.time_columns(sources[name], name)):
            raise
        raise InputError(
            f"{error.cause} It has times in {listing(times)}: pass --by "
            f"{shlex.quote(','.join([*by, *times]))} to fit each on its own traffic, which is more "
            "accurate than their sum. Or add the rows up with --sum-repeats, or take one kind of "
            "row with --vertices-where COLUMN=VALUE."
        ) from None
