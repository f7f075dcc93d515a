"""Give ids and keys one type, and join tables on them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.sources.schema import ID_ROLES, id_parts, key_roles
from choicerank_spark.relations.expression import (
    Expression,
    any_of,
    coalesce,
    col,
    concat,
    when,
)
from choicerank_spark.relations.relation import JoinType, Relation, union
from choicerank_spark.relations.types import common_type, is_text, is_whole

PART_SEPARATOR = ", "
_EXACT = {"double": 2**53, "float": 2**24}
_NESTED_TYPES = ("array", "list", "large_list", "fixed_size_list", "map", "struct", "extension")


def id_type(rows: Relation, role: str, name: str) -> str:
    """Return the type of an id column, if it is an integer or a string."""
    kind = rows.types[role]
    if not (is_whole(kind) or is_text(kind)):
        raise InputError(
            f"{name}: {role} is {kind}, and ids must be integers or strings. "
            "Cast it, or name another column."
        )
    return kind


def cast_to(rows: Relation, kind: str) -> Relation:
    """Cast a table's id columns to a type, which must hold all their values."""
    other = (role for role in ID_ROLES if rows.types.get(role, kind) != kind)
    return rows.with_columns(**{role: col(role).plain_cast(kind) for role in other})


def with_one_type(rows: Relation, name: str) -> Relation:
    """Give both ends of a table of pairs the same type."""
    return cast_to(rows, common_type(id_type(rows, end, name) for end in ("src", "dst")))


def cast_losslessly(rows: Relation, kind: str) -> Relation:
    """Cast ids to a type, leaving out the rows whose id would change, as '01' would to 1."""
    if is_text(kind):  # which holds every id. Spark's optimiser would not end on the test below
        return cast_to(rows, kind)
    for role in (role for role in ID_ROLES if rows.types.get(role, kind) != kind):
        text = col(role).cast("string")
        rows = rows.where(text.cast(kind).cast("string") == text)
        rows = rows.with_columns(**{role: text.cast(kind)})
    return rows


def ends_of(edges: Relation) -> Relation:
    """Return the distinct ids of the edges."""
    ends = union([edges.select(id=col(end)) for end in ("src", "dst")])
    return ends.where(col("id").is_not_null()).distinct("id")


def stacked(rows: Relation) -> Relation:
    """Return the ids of every id column as text, in one column `id`."""
    return rows.stack(*({"id": col(role).cast("string")} for role in id_roles(rows)))


def as_text(rows: Relation, name: str) -> Expression:
    """Write a column as text. A whole float has no point, since it stands for an integer."""
    if re.fullmatch(r"decimal\((\d+),\1\)", rows.types[name]):  # of which DuckDB omits the 0
        return col(name).plain_cast("string").replace(r"^(-?)\.", r"\10.")
    if rows.types[name] not in _EXACT:
        return col(name).cast("string")
    value, shortest = col(name), col(name).plain_cast("string")
    whole = when(value % 1 == 0, value.plain_cast("bigint").plain_cast("string"))
    # The backends agree on the digits, and not on when or how to write an exponent.
    digits = shortest.plain_cast("decimal(38,22)").plain_cast("string").replace(r"\.?0+$", "")
    scientific = shortest.lower().replace(r"(?:\.0)?e\+?(-?)0*", r"e\1").replace("inity", "")
    fraction = when(abs(value).between(1e-5, 1e16), digits, scientific)
    return when(value.without_nan().is_not_null(), coalesce(whole, fraction))


def with_parts_joined(rows: Relation) -> Relation:
    """Make one id, such as `01, 003`, of each that spans several columns."""
    for role in ID_ROLES:
        if parts := id_parts(role, rows.columns):
            rest = (x for part in parts for x in (PART_SEPARATOR, as_text(rows, part)))
            rows = rows.with_columns(**{role: concat(as_text(rows, role), *rest)}).drop(*parts)
    return rows


def lacks_a_part(rows: Relation) -> bool:
    """Tell whether some id that spans several columns is blank in a later one."""
    parts = [part for role in ID_ROLES for part in id_parts(role, rows.columns)]
    return bool(parts) and not rows.where(any_of(col(x).is_null() for x in parts)).is_empty()


def without_floats(rows: Relation, role: str) -> Relation:
    """Turn a column of whole floats into integers, undoing what pandas does around a gap."""
    if (exact := _EXACT.get(rows.types[role])) is None:
        return rows
    value = col(role).without_nan()
    if rows.where((value % 1 != 0) | (abs(value) > exact)).is_empty():
        return rows.with_columns(**{role: value.plain_cast("bigint")})
    return rows


def id_roles(rows: Relation) -> list[str]:
    """Return a table's columns of ids."""
    return [role for role in ID_ROLES if role in rows.columns]


def checked_keys(rows: Relation, name: str) -> Relation:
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


def keys_as_text(rows: Relation, keys: Sequence[str] | None = None) -> dict[str, Expression]:
    """Return these keys, or all of a table's, as the text that filters and messages have."""
    return {key: as_text(rows, key) for key in (key_roles(rows.columns) if keys is None else keys)}


def join_on_keys(left: Relation, right: Relation, on: Sequence[str], how: JoinType) -> Relation:
    """Join two tables, and compare a key as text if they give it different types.

    The result has the left table's keys. After a full join, such a key is text.
    """
    differing = [x for x in key_roles(on) if left.types[x] != right.types[x]]
    own = {} if how == "full" else {f"own_{key}": key for key in differing}
    left = left.with_columns(**{copy: col(key) for copy, key in own.items()})
    left, right = (x.with_columns(**keys_as_text(x, differing)) for x in (left, right))
    return left.join(right, on, how).drop(*own.values()).rename(**own)


def require_keys_in(ours: Relation, theirs: Relation, names: tuple[str, str], fix: str) -> None:
    """Refuse the values of the second table's keys that the first has and the second lacks."""
    keys = key_roles(theirs.columns)
    lacking = join_on_keys(ours.distinct(*keys), theirs.distinct(*keys), keys, "anti")
    if count := lacking.count():
        raise InputError(
            f"{names[1].capitalize()} lack {counted(count, 'key')} of --by that {names[0]} have, "
            f"e.g. {key_examples(lacking)}; they have {key_examples(theirs.distinct(*keys))}. "
            f"Write the keys alike in both, or leave those rows out with --vertices-where. {fix}"
        )


def key_examples(rows: Relation, count: int = 3) -> str:
    """Return the first few keys of a table, for a message."""
    keys = key_roles(rows.columns)
    found = rows.sort(*keys).select(**keys_as_text(rows)).take(count)
    return listing(tuple(row.values()) if keys[1:] else row[keys[0]] for row in found)
