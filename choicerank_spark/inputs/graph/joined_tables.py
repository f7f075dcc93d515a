"""`--join-vertices`: add the columns that the vertices lack from other tables, by id and keys."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.sources import ids, total_rows, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import (
    COORDINATES,
    MESSAGE_COLUMNS,
    ORIGIN,
    Schema,
    key_roles,
)
from choicerank_spark.options.data import Source
from choicerank_spark.relations.expression import coalesce, col, concat, lit
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.relations.types import common_type

_PREFIX = "joined table "


def by_name(given: object) -> dict[str, object]:
    """Return the tables of `--join-vertices`, by the names that messages give them."""
    tables = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return {f"{_PREFIX}{k}": table for k, table in enumerate(tables, 1)}


def names_among(tables: Collection[str]) -> list[str]:
    """Return those of the tables' names that are of `--join-vertices`."""
    return [name for name in tables if name.startswith(_PREFIX)]


def lenient(schema: Schema) -> Schema:
    """Return a schema whose numbers may be absent, since a joined table may have them."""
    fields = (replace(x, may_be_elsewhere=True) if x.numeric else x for x in schema.fields)
    return replace(schema, fields=tuple(fields), one_of=())


def schema(name: str, main: Schema, present: Collection[str]) -> Schema:
    """Return the schema of a joined table, given the vertices' and the roles that those have."""
    (id_field,) = (x for x in main.fields if x.role == "id")
    # A position is that in the table of traffic.
    lacking = (
        replace(x, may_be_elsewhere=True)
        for x in main.fields
        if x.role != "id"
        and not (x.role in present and (x.numeric or x.role == "name"))
        and not x.is_by_position
        and (x.given or not set(x.unless) & set(present))
    )
    return replace(
        main, name=name, fields=(id_field, *lacking), one_of=(), roles_by_width={}, is_joined=True
    )


def require_columns(main: Schema, tables: Mapping[str, Relation]) -> None:
    """Refuse a column that no table has or that two joined tables have, and an idle table."""
    owners: dict[str, str] = {}
    for name in names_among(tables):
        # A key that the traffic lacks is the order of a route's stops.
        order = set(key_roles(tables[name].columns)) - set(tables[main.name].columns)
        for role in (*_added(tables[name]), *order):
            if owners.setdefault(role, name) != name:
                raise InputError(
                    f"{owners[role].capitalize()} and {name} of --join-vertices both have a column "
                    f"for {role}. Rename it in one of them."
                )
    if lacking := main.lacking({role: 0 for rows in tables.values() for role in rows.columns}):
        names = " or ".join(repr(name) for wanted in lacking for name in wanted.names)
        raise InputError(
            f"Neither the {main.name} nor a table of --join-vertices has a column {names}. "
            f"Name the right one with {' or '.join(x.flag for x in lacking)}."
        )
    if idle := next((x for x in names_among(tables) if x not in owners.values()), None):
        raise InputError(
            f"{idle.capitalize()} of --join-vertices has no column that this fit uses and the "
            "vertices lack. Name its columns with the flags for them, or leave it out."
        )


def require_filters(reader: Reader, sources: Mapping[str, Source], main: Schema, name: str) -> None:
    """Refuse a joined table of counts that lacks the column of a filter which splits some node."""
    absent = [x for k, x in enumerate(main.where) if f"where{k}" not in reader.used[name]]
    if not absent:
        return
    again = Reader(reader.backend, reader.options, Notes(quiet=True))
    kept, unfiltered = (
        again.table(sources[main.name], replace(lenient(main), where=where))
        for where in (main.where, [x for x in main.where if x not in absent])
    )
    if (
        ids.join_on_keys(unfiltered, kept, ["id", *key_roles(kept.columns)], "semi").count()
        > kept.count()
    ):
        raise InputError(
            f"--vertices-where keeps a part of some nodes' traffic, and {name} of --join-vertices "
            f"has no column {listing(x.column for x in absent)}, so its counts are for all of it. "
            "Export it with that column, or leave out the filter."
        )


def join(
    vertices: Relation, other: Relation, name: str, edges: Relation | None, notes: Notes
) -> Relation:
    """Add a table's columns to the vertices. A count that it has no row for is 0."""
    if not (added := _added(other)):
        return vertices
    counts, own_keys = total_rows.amount_roles(added), key_roles(other.columns)
    if counts and own_keys != key_roles(vertices.columns):
        raise InputError(
            f"{name.capitalize()} has {' and '.join(counts)}, but not every column of --by, so its "
            "counts cannot be split into the parts. Export it with those columns, or leave it out."
        )
    validation.verify_nodes(other, name, counts)
    common = common_type([ids.id_type(vertices, "id", "vertices"), ids.id_type(other, "id", name)])
    if not counts and ORIGIN in vertices.columns and ORIGIN in other.columns:
        # Its other numbers are checked with the vertices', so a message must name both files.
        either = concat(col(ORIGIN), f" or {other.first(ORIGIN, 1)[0]}")
        vertices = vertices.with_columns(**{ORIGIN: either})
    vertices, other = (ids.cast_to(x, common) for x in (vertices, other.drop(ORIGIN)))
    _require_shared_rows(vertices, other, name)
    on = ["id", *own_keys]
    joined = ids.join_on_keys(vertices, other, on, "left")
    if counts:
        _report_unmatched(ids.join_on_keys(other, vertices, on, "anti"), name, notes)
    elif edges is not None and not own_keys and set(COORDINATES) & set(added):
        joined = _with_unlisted_ends(joined, other, edges)
    return joined.with_columns(**{role: coalesce(col(role), 0.0) for role in counts})


def _added(rows: Relation) -> list[str]:
    return [x for x in rows.columns if x not in ("id", *key_roles(rows.columns), *MESSAGE_COLUMNS)]


def _require_shared_rows(vertices: Relation, other: Relation, name: str) -> None:
    if other.join(vertices, ["id"], "semi").is_empty():
        ours, theirs = (
            listing(x.distinct("id").sort("id").first("id", 3)) for x in (vertices, other)
        )
        raise InputError(
            f"The vertices and {name} share no id: the one has {ours} and the other {theirs}. "
            "Check --id-column, and that both write ids the same way."
        )


def _report_unmatched(unmatched: Relation, name: str, notes: Notes) -> None:
    if rows := unmatched.count():
        examples = unmatched.distinct("id").sort("id").first("id", MAX_EXAMPLES)
        message = f"Left out {counted(rows, 'row')} of {name} that the vertices have no row for"
        notes.adjusted(
            "unmatched_rows", f"{message} (e.g. {listing(examples)}).", rows=rows, examples=examples
        )


def _with_unlisted_ends(vertices: Relation, other: Relation, edges: Relation) -> Relation:
    """Add a row for each end of an edge that has coordinates but no traffic."""
    ends = ids.cast_losslessly(ids.ends_of(edges), other.types["id"])
    unlisted = other.join(ends, ["id"], "semi").join(vertices, ["id"], "anti")
    if unlisted.is_empty():
        return vertices
    if own_keys := key_roles(vertices.columns):  # any part will do for a row with no traffic
        first = vertices.distinct(*own_keys).with_row_number("rank", [], *own_keys)
        unlisted = unlisted.join(first.where(col("rank") == 1).drop("rank"), [], "cross")
    if "listed" not in vertices.columns:
        vertices = vertices.with_columns(listed=lit(1.0))
    zeros = dict.fromkeys([*total_rows.amount_roles(vertices.columns), "listed"], lit(0.0))
    return union([vertices, unlisted.with_columns(**zeros)])
