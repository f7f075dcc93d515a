"""Keep the rows that `--vertices-where` and its like ask for. Values are text, never SQL."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.adjustments import plain_spelling
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.sources import ids, total_rows
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.declare import Condition
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, all_of, coalesce
from choicerank_spark.relations.relation import Relation

MAX_SHOWN = 12
MAX_COMPARED = 1000


def with_filter_fields(schema: Schema) -> Schema:
    """Return the schema with a field for each column that its `where` tests."""
    tested = (
        Field(f"where{k}", x.column, named_by=x.flag, may_be_elsewhere=schema.is_joined)
        for k, x in enumerate(schema.where)
    )
    return replace(schema, fields=(*schema.fields, *tested))


def meets(text: Expression, condition: Condition) -> Expression:
    """Test a column's text."""
    is_allowed = ~text.is_in(condition.unwanted)
    return text.is_in(condition.wanted) & is_allowed if condition.wanted else is_allowed


def in_words(conditions: Iterable[Condition]) -> str:
    """Word the conditions, to follow "whose" in a message."""
    return " and ".join(map(str, conditions))


def filter_rows(rows: Relation, schema: Schema, where: str, notes: Notes) -> Relation:
    """Keep the rows that meet each of the schema's conditions."""
    tested = {f"where{k}": x for k, x in enumerate(schema.where) if f"where{k}" in rows.columns}
    if len(tested) < len(schema.where) and total_rows.amount_roles(rows.columns):
        absent = listing(x.column for x in schema.where if x not in tested.values())
        notes.warn(
            f"The counts of {where} are not filtered by {absent}, since it has no such column. "
            "Check that they cover the same traffic as the vertices that were kept."
        )
    if not tested:
        return rows
    texts = {role: coalesce(ids.as_text(rows, role), "") for role in tested}
    passes = all_of(meets(texts[role], condition) for role, condition in tested.items())
    unwanted = [(role, value) for role, x in tested.items() for value in x.unwanted]
    having = {
        f"has{k}": aggregates.count_if(texts[role] == x) for k, (role, x) in enumerate(unwanted)
    }
    used, size, *left_out = rows.aggregate(
        used=aggregates.count_if(passes), size=aggregates.count(), **having
    ).values()
    asked = in_words(tested.values())
    if size and not used:
        raise InputError(
            f"{where} has no row whose {asked}. Choose among: {_commonest(rows, texts)}."
        )
    for (role, value), count in zip(unwanted, left_out, strict=True):
        if size and not count and not schema.is_joined:
            notes.warn(
                f"{where} has no row whose {tested[role].column} is {value!r}, so leaving those "
                f"out changes nothing. It has: {_commonest(rows, {role: texts[role]})}."
            )
    for role, condition in tested.items() if "id" in rows.columns else ():
        _warn_of_spellings(rows.select(text=texts[role]), condition, where, notes)
    notes.adjusted(
        "rows_selected",
        f"Kept {used:,} of the {counted(size, 'row')} of {where}: those whose {asked}.",
        amount=size - used,
    )
    return rows.where(passes).drop(*tested)


def _warn_of_spellings(texts: Relation, condition: Condition, where: str, notes: Notes) -> None:
    """Warn of traffic that a filter misses only because its value is spelt in another way."""
    named = {*condition.wanted, *condition.unwanted}
    found = set(texts.distinct("text").first("text", MAX_COMPARED)) - named
    plain = set(map(plain_spelling, named)) - {""}
    if alike := sorted(x for x in found if plain_spelling(x) in plain):
        notes.warn(
            f"In {where}, {condition.column} is also spelt {listing(alike[:MAX_SHOWN])}, which "
            f"{condition.flag} does not match. If that means the same, repeat the flag with it."
        )


def _commonest(rows: Relation, texts: dict[str, Expression]) -> str:
    tally = rows.select(**texts).group_by(*texts, rows=aggregates.count())
    common = tally.sort(*texts, descending="rows").select(*texts).take(MAX_SHOWN)
    return listing(
        tuple(row.values()) if len(row) > 1 else row[next(iter(texts))] for row in common
    )
