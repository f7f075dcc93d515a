"""Keep the rows that `--edges-where` and `--vertices-where` ask for. Values are text, never SQL."""

from __future__ import annotations

from dataclasses import replace

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import all_of, coalesce
from choicerank_spark.relations.relation import Relation

MAX_SHOWN = 12


def with_filter_fields(schema: Schema) -> Schema:
    """Return the schema with a field for each column that its `where` tests."""
    flag = schema.where_flag
    tested = (Field(f"where{k}", name, named_by=flag) for k, name in enumerate(schema.where))
    return replace(schema, fields=(*schema.fields, *tested))


def filter_rows(rows: Relation, schema: Schema, where: str, notes: Notes) -> Relation:
    """Keep the rows that have one of the wanted values in each column that `where` tests."""
    if not schema.where:
        return rows
    wanted = {f"where{k}": values for k, values in enumerate(schema.where.values())}
    texts = {name: coalesce(ids.as_text(rows, name), "") for name in wanted}
    passes = all_of(texts[name].is_in(values) for name, values in wanted.items())
    asked = " and ".join(f"{k} is {' or '.join(map(repr, x))}" for k, x in schema.where.items())
    used, size = rows.aggregate(used=aggregates.count_if(passes), size=aggregates.count()).values()
    if size and not used:
        tally = rows.select(**texts).group_by(*texts, rows=aggregates.count())
        common = tally.sort(*texts, descending="rows").select(*texts).take(MAX_SHOWN)
        found = listing(tuple(row.values()) if len(row) > 1 else row["where0"] for row in common)
        raise InputError(f"{where} has no row whose {asked}. Choose among: {found}.")
    notes.adjusted(
        "rows_selected",
        f"Kept {used:,} of the {counted(size, 'row')} of {where}: those whose {asked}.",
        amount=size - used,
    )
    return rows.where(passes).drop(*wanted)
