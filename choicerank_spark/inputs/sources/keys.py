"""Check the key columns of `--by`, match them between two tables, and write them as text."""

from __future__ import annotations

from collections.abc import Sequence

from choicerank_spark.errors import InputError, listing
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.relations.expression import Expression, col
from choicerank_spark.relations.relation import JoinType, Relation

_NESTED_TYPES = ("array", "list", "large_list", "fixed_size_list", "map", "struct", "extension")


def checked(rows: Relation, name: str) -> Relation:
    """Refuse a key of a nested type, and turn NaN in a key into null."""
    for key in key_roles(rows.columns):
        kind = rows.types[key]
        if kind.startswith(_NESTED_TYPES):
            raise InputError(
                f"{name}: a column of --by is {kind}. Name one of times, numbers or text."
            )
        if kind in ("float", "double"):
            rows = rows.with_columns(**{key: col(key).without_nan()})
    return rows


def as_texts(rows: Relation, keys: Sequence[str] | None = None) -> dict[str, Expression]:
    """Return these keys, or all of a table's, as the text that filters and messages have."""
    return {
        key: ids.as_text(rows, key) for key in (key_roles(rows.columns) if keys is None else keys)
    }


def join(left: Relation, right: Relation, on: Sequence[str], how: JoinType) -> Relation:
    """Join two tables, and compare a key as text if they give it different types.

    The result has the left table's keys. After a full join, such a key is text.
    """
    differing = [x for x in key_roles(on) if left.types[x] != right.types[x]]
    own = {} if how == "full" else {f"own_{key}": key for key in differing}
    left = left.with_columns(**{copy: col(key) for copy, key in own.items()})
    left, right = (x.with_columns(**as_texts(x, differing)) for x in (left, right))
    return left.join(right, on, how).drop(*own.values()).rename(**own)


def require_shared_part(tables: dict[str, Relation], keys: Sequence[str]) -> None:
    """Refuse two tables that have no value of these keys in common."""
    ours, theirs = (x.distinct(*keys) for x in tables.values())
    if join(ours, theirs, keys, "semi").is_empty():
        first, second = tables
        raise InputError(
            f"The {first} and the {second} share no part: the one has {examples(ours)} and the "
            f"other {examples(theirs)}. Write the columns of --by in the same way in both."
        )


def examples(rows: Relation, count: int = 3) -> str:
    """Return the first few keys of a table, for a message."""
    keys = key_roles(rows.columns)
    found = rows.sort(*keys).select(**as_texts(rows)).take(count)
    return listing(tuple(row.values()) if keys[1:] else row[keys[0]] for row in found)
