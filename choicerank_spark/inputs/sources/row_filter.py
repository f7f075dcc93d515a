"""Keep the rows that `--edges-where` and `--vertices-where` ask for. Values are text, never SQL."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.sources import ids, total_rows
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import all_of, coalesce
from choicerank_spark.relations.relation import Relation

MAX_SHOWN = 12


def with_filter_fields(schema: Schema) -> Schema:
    """Return the schema with a field for each column that its `where` tests."""
    tested = (
        Field(f"where{k}", name, named_by=schema.where_flag, may_be_elsewhere=schema.is_joined)
        for k, name in enumerate(schema.where)
    )
    return replace(schema, fields=(*schema.fields, *tested))


def in_words(conditions: Mapping[str, Sequence[str]]) -> str:
    """Word the values that are wanted in each column, to follow "whose" in a message."""
    return " and ".join(f"{k} is {' or '.join(map(repr, x))}" for k, x in conditions.items())


def filter_rows(rows: Relation, schema: Schema, where: str, notes: Notes) -> Relation:
    """Keep the rows that have one of the wanted values in each column that `where` tests."""
    tested = {f"where{k}": x for k, x in enumerate(schema.where) if f"where{k}" in rows.columns}
    if len(tested) < len(schema.where) and total_rows.amount_roles(rows.columns):
        absent = listing(x for x in schema.where if x not in tested.values())
        notes.warn(
            f"The counts of {where} are not filtered by {absent}, since it has no such column. "
            "Check that they cover the same traffic as the vertices that were kept."
        )
    if not tested:
        return rows
    wanted = {role: schema.where[name] for role, name in tested.items()}
    texts = {name: coalesce(ids.as_text(rows, name), "") for name in wanted}
    passes = all_of(texts[name].is_in(values) for name, values in wanted.items())
    asked = in_words({name: schema.where[name] for name in tested.values()})
    used, size = rows.aggregate(used=aggregates.count_if(passes), size=aggregates.count()).values()
    if size and not used:
        tally = rows.select(**texts).group_by(*texts, rows=aggregates.count())
        common = tally.sort(*texts, descending="rows").select(*texts).take(MAX_SHOWN)
        found = listing(
            tuple(row.values()) if len(row) > 1 else row[next(iter(wanted))] for row in common
        )
        raise InputError(f"{where} has no row whose {asked}. Choose among: {found}.")
    notes.adjusted(
        "rows_selected",
        f"Kept {used:,} of the {counted(size, 'row')} of {where}: those whose {asked}.",
        amount=size - used,
    )
    return rows.where(passes).drop(*wanted)
