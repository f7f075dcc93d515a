"""Read `--edges`: a list of pairs, or a wide matrix of weights or of costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from choicerank_spark.core.columns import ENDS
from choicerank_spark.errors import InputError, WideMatrix
from choicerank_spark.inputs.edges import edge_values, features
from choicerank_spark.inputs.graph import schemas
from choicerank_spark.inputs.sources import ids, number_parsing
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import AS_WRITTEN, Schema, key_fields
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.options.data import Source
from choicerank_spark.options.declare import parse_conditions, parse_names
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation, union

MAX_TESTED_TARGETS = 200


def read(
    reader: Reader,
    source: Source | None,
    options: GraphOptions,
    has_costs: bool,
    read_nodes: Callable[[], dict[str, Relation]],
) -> tuple[Relation | None, dict[str, str]]:
    """Return the edges, or None for `--all-pairs`, and the user's name for each feature column.

    `read_nodes` is called only to tell whether a table's columns are named for nodes.
    """
    names, feature_names = options.columns, parse_names(options.learning.feature_columns)
    values = (*schemas.weight_fields(names, has_costs), *features.fields(feature_names))
    where = parse_conditions(options.tables.edges_where, "edges_where")
    if source is None:
        if where or any(x.given for x in values):
            raise InputError("--all-pairs makes edges with no columns. To name one, give --edges.")
        return None, {}
    fields = (*schemas.edge_fields(names), *values)
    schema = Schema(
        "edges",
        (*fields, *key_fields(options.by or (), required=False)),
        roles_by_width={2: ENDS, 3: (*ENDS, "weight")},
        where=where,
        may_be_matrix=True,
    )
    try:
        edges = reader.table(source, schema)
    except WideMatrix as found:
        if found.doubtful and not _are_nodes(found.doubtful, read_nodes()):
            raise
        if flags := [*(x.flag for x in fields if x.given), *(x.flag for x in where)]:
            raise InputError(
                f"The edges are a wide matrix, which has no column to name: leave out {flags[0]}."
            ) from None
        are_costs = options.settings.uses_costs and any(x.role == "cost" for x in values)
        edges = _of_matrix(reader, source, "cost" if are_costs else "weight")
    edges = edge_values.without_absent_edges(edges, reader.notes)
    return features.expand(edges, feature_names, reader.decimal, reader.notes)


def for_prepared_matrix(options: GraphOptions, has_lost_zeros: bool) -> GraphOptions:
    """Name the `count` of a matrix that `prepare` has read as what the matrix itself would be."""
    names = options.columns
    if options.settings.uses_costs and not (names.weight_column or names.latitude_column):
        names = replace(names, cost_column=names.cost_column or "count")
    elif not names.cost_column:
        names = replace(names, weight_column=names.weight_column or "count")
    if names.cost_column and has_lost_zeros:
        raise InputError(
            "prepare leaves out a matrix's cells of 0, which as costs are the cheapest edges. "
            "Give the matrix itself as --edges."
        )
    return replace(options, columns=names)


def _of_matrix(reader: Reader, source: Source, role: str) -> Relation:
    reader.notes.adjusted(
        "matrix_as_edges",
        f"Took the edges for a wide matrix of {role}s, with a row for each source.",
        column=role,
    )
    cells = reader.matrix(source, are_costs=role == "cost")
    is_mark = number_parsing.is_missing(cells, "count")
    cells = edge_values.left_out(cells, {"a mark in place of a number": is_mark}, reader.notes)
    cells = cells.rename(**{"count": role, AS_WRITTEN["count"]: AS_WRITTEN[role]})
    return reader.backend.materialize(cells, keep=True)


def _are_nodes(labels: Sequence[str], tables: dict[str, Relation]) -> bool:
    """Tell whether most of these labels are ids in the tables of nodes."""
    if not tables:
        return False
    tested = labels[:MAX_TESTED_TARGETS]
    listed = union([ids.stacked(rows) for rows in tables.values()])
    return 2 * listed.where(col("id").is_in(tested)).distinct("id").count() > len(tested)
