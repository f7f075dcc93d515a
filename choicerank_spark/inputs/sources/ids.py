"""Give ids one type, and unify the spellings of an id that two tables may differ in."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

import pyarrow as pa

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.sources.schema import ID_ROLES, id_parts, key_roles
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import (
    Expression,
    any_of,
    coalesce,
    col,
    concat,
    lit,
    when,
)
from choicerank_spark.relations.relation import JoinType, Relation, union
from choicerank_spark.relations.types import common_type, is_text, is_whole
from choicerank_spark.storage.backends import Backend

PART_SEPARATOR = ", "
# Listing the ends of more edges would add a quarter to the time of a fit.
MAX_COMPARED_EDGES, SAMPLED_EDGES = 1_000_000, 5000
MAX_RESPELT = 500_000  # these ids pass through the driver
_COMBINING = r"[\p{M}\x{1160}-\x{11ff}]"  # accents, and the later letters of a Korean syllable
# What is left out of an id in lower case to compare it: leading zeros, `.0` and a trailing slash.
_SPELLING = ((r"^0+(\d)", r"\1"), (r"^(\d+)\.0$", r"\1"), (r"(.)/$", r"\1"))
_EXACT = {"double": 2**53, "float": 2**24}
_NESTED_TYPES = ("array", "list", "large_list", "fixed_size_list", "map", "struct", "extension")


def id_type(rows: Relation, role: str, name: str) -> str:
    """Return the type of an id column, if it is an integer or a string."""
    kind = rows.types[role]
    if kind == "void":
        return "string"  # `verify` then reports the nulls
    if not (is_whole(kind) or is_text(kind)):
        raise InputError(
            f"{name}: {role} is {kind}, and ids must be integers or strings. "
            "Cast it, or name another column."
        )
    return kind


def cast_to(rows: Relation, kind: str) -> Relation:
    """Cast a table's id columns to a type, which must hold all their values."""
    other = (role for role in ID_ROLES if rows.types.get(role, kind) != kind)
    return rows.with_columns(**{role: col(role).cast(kind) for role in other})


def with_one_type(rows: Relation, name: str) -> Relation:
    """Give both ends of a table of pairs the same type."""
    return cast_to(rows, common_type(id_type(rows, end, name) for end in ("src", "dst")))


def cast_losslessly(rows: Relation, kind: str) -> Relation:
    """Cast ids to a type, leaving out the rows whose id would change, as '01' would to 1."""
    for role in (role for role in ID_ROLES if rows.types.get(role, kind) != kind):
        text = col(role).cast("string")
        rows = rows.where(text.cast(kind).cast("string") == text)
        rows = rows.with_columns(**{role: text.cast(kind)})
    return rows


def ends_of(edges: Relation) -> Relation:
    """Return the distinct ids of the edges."""
    ends = edges.stack({"id": col("src")}, {"id": col("dst")})
    return ends.where(col("id").is_not_null()).distinct("id")


def stacked(rows: Relation) -> Relation:
    """Return the ids of every id column as text, in one column `id`."""
    return rows.stack(*({"id": col(role).cast("string")} for role in _roles(rows)))


def as_text(rows: Relation, name: str) -> Expression:
    """Write a column as text. A whole float has no point, since it stands for an integer."""
    if rows.types[name] not in _EXACT:
        return col(name).cast("string")
    value = col(name).without_nan()
    return coalesce(when(value % 1 == 0, value.cast("bigint").cast("string")), value.cast("string"))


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
        return rows.with_columns(**{role: value.cast("bigint")})
    return rows


def without_point_zero(rows: Relation, role: str, where: str, notes: Notes) -> Relation:
    """Turn ids that are written as `11.0` into `11`, and report it."""
    notes.adjusted("whole_ids", f"Read ids such as 11.0 as 11, in {role} of {where}.", column=role)
    return rows.with_columns(**{role: _whole(role)})


def plain_id(text: str) -> str:
    """Return what is the same in all the spellings of an id that may meet."""
    text = unicodedata.normalize("NFC", text).lower()
    for pattern, replacement in _SPELLING:
        text = re.sub(pattern, replacement, text)
    return text


def same_ids(
    tables: Sequence[Iterable[str]], of_edges: Iterable[str] = (), keeps_first: bool = False
) -> dict[str, str]:
    """Return a new spelling for ids that have the same `plain_id`, if no table has two of them.

    The edges may have several, which then take the tables'. Otherwise it is the spelling with most
    leading zeros, or else that of the edges. If it `keeps_first`, it is that of the first table.
    """
    groups: dict[str, list[list[str]]] = defaultdict(lambda: [[] for _ in range(len(tables) + 1)])
    for k, table in enumerate([of_edges, *tables]):
        for x in dict.fromkeys(table):
            groups[plain_id(x)][k].append(x)
    spellings: dict[str, str] = {}
    for on_edges, *listed in groups.values():
        if max(map(len, listed)) == 1:
            rows = [x for own in listed for x in own]
            choices = [*on_edges, *rows] if len(on_edges) == 1 else rows
            chosen = max(choices, key=lambda x: len(x) - len(x.lstrip("0")))
            chosen = listed[0][0] if keeps_first and listed[0] else chosen
            spellings |= {x: chosen for x in (*on_edges, *rows) if x != chosen}
    return spellings


def unify_spellings(
    tables: Mapping[str, Relation],
    backend: Backend,
    notes: Notes,
    fixed: Relation | None = None,
    may_sample: bool = False,
) -> dict[str, Relation]:
    """Respell ids and keys where that makes the tables match each other, or the `fixed` nodes.

    If it `may_sample`, as it may where an end that has no row is refused later, a large graph's
    ids are compared only if one of its first edges has such an end.
    """
    others = [] if fixed is None else [fixed]
    result = _unify_accents(_unify_point_zero(tables, others, notes), others, backend, notes)
    for key in key_roles({x for rows in tables.values() for x in rows.columns}):
        result = _unify_plain(result, [], [key], backend, notes)
    if may_sample and "edges" in result and _first_ends_have_rows(result):
        return result
    return _unify_plain(result, others, ID_ROLES, backend, notes)


def _first_ends_have_rows(tables: Mapping[str, Relation]) -> bool:
    edges, nodes = tables["edges"], [x for name, x in tables.items() if name != "edges"]
    if not any(is_text(x.types[role]) for x in tables.values() for role in _roles(x)):
        return True
    if edges.count() <= MAX_COMPARED_EDGES:
        return False
    ends = {str(x) for row in edges.select("src", "dst").take(SAMPLED_EDGES) for x in row.values()}
    found = (stacked(rows).where(col("id").is_in(ends)).distinct("id").count() for rows in nodes)
    return all(count == len(ends) for count in found)


def _unify_plain(
    tables: dict[str, Relation],
    fixed: Sequence[Relation],
    roles: Sequence[str],
    backend: Backend,
    notes: Notes,
) -> dict[str, Relation]:
    """Give one spelling to the `same_ids` among the values of these roles."""
    ranked = [rows for rows in (*fixed, *tables.values()) if set(roles) & set(rows.columns)]
    values = [
        rows.stack(*({"id": as_text(rows, x)} for x in roles if x in rows.columns))
        for rows in ranked
    ]
    texts = (
        x
        for x, rows in zip(values, ranked, strict=True)
        if any(is_text(rows.types.get(role, "")) for role in roles)
    )
    if len(ranked) < 2 or all(x.where(~col("id").is_numeral(18)).is_empty() for x in texts):
        return tables
    listed = union([x.distinct("id").with_columns(table=lit(k)) for k, x in enumerate(values)])
    listed = backend.materialize(listed.where(col("id").is_not_null()))
    lacking = listed.group_by("id", n=aggregates.count()).where(col("n") < len(ranked))
    plain = reduce(lambda text, step: text.replace(*step), _SPELLING, col("id").lower())
    if (lacking := backend.materialize(lacking.select(plain=plain))).is_empty():
        return tables
    listed = backend.materialize(listed.with_columns(plain=plain).join(lacking, ["plain"], "semi"))
    alike = (
        listed.distinct("plain", "id").group_by("plain", n=aggregates.count()).where(col("n") > 1)
    )
    found = listed.join(alike, ["plain"], "semi").sort("plain").take(MAX_RESPELT)
    nodes, ends = list[list[str]](), list[str]()
    for k, rows in enumerate(ranked):
        own = [row["id"] for row in found if row["table"] == k]
        ends += own if "src" in rows.columns else []
        nodes += [] if "src" in rows.columns else [own]
    spellings = same_ids(nodes, ends, keeps_first=bool(fixed))
    if not spellings:
        return tables
    examples, noun = sorted(spellings)[:MAX_EXAMPLES], "id" if "id" in roles else "key"
    notes.adjusted(
        "respelt_ids",
        f"Matched {counted(len(spellings), noun)} that the tables write in another case, with "
        f"other leading zeros or with a trailing slash (e.g. {examples[0]!r} as "
        f"{spellings[examples[0]]!r}).",
        amount=len(spellings),
        examples=examples,
    )
    changes = backend.relation(pa.table({"id": [*spellings], "spelling": [*spellings.values()]}))
    return {name: _respelt(rows, roles, changes) for name, rows in tables.items()}


def _unify_point_zero(
    tables: Mapping[str, Relation], fixed: Sequence[Relation], notes: Notes
) -> dict[str, Relation]:
    """Read `7.0` as `7` in columns of whole numbers, if another column has them so."""
    result = dict(tables)
    floated = [(name, role) for name, rows in tables.items() for role in _point_zero_roles(rows)]
    if floated:
        rest = [rows.drop(*(x for k, x in floated if k == name)) for name, rows in tables.items()]
        others = [stacked(rows) for rows in (*rest, *fixed) if _roles(rows)]
        whole = union([tables[name].select(id=_whole(role)) for name, role in floated])
        if others and not whole.distinct("id").join(union(others), ["id"], "semi").is_empty():
            for name, role in floated:
                result[name] = without_point_zero(result[name], role, f"the {name}", notes)
    return result


def _point_zero_roles(rows: Relation) -> list[str]:
    """Return the text columns whose ids are all whole numbers, some written as `7.0`."""
    roles = [role for role in _roles(rows) if is_text(rows.types[role])]
    first = rows.select(*roles).take(100) if roles else []
    return [
        role
        for role in roles
        if any(str(row[role]).endswith(".0") for row in first)
        and rows.where(~col(role).matches(r"^-?\d+(\.0)?$")).is_empty()
    ]


def _unify_accents(
    tables: dict[str, Relation], fixed: Sequence[Relation], backend: Backend, notes: Notes
) -> dict[str, Relation]:
    """Compose the accents of ids that a table lacks, if the composed form is in use too."""
    texts = [x for x in (*tables.values(), *fixed) if is_text(x.types[_roles(x)[0]])]
    foreign = [stacked(rows).where(~col("id").is_ascii()) for rows in texts]
    nodes = [ids for ids, rows in zip(foreign, texts, strict=True) if "id" in rows.columns]
    if len(texts) < 2 or all(ids.is_empty() for ids in nodes):
        return tables
    marked = union([ids.where(col("id").matches(_COMBINING)).distinct("id") for ids in foreign])
    lacking = marked.group_by("id", tables=aggregates.count()).where(col("tables") < len(texts))
    given = lacking.sort("id").first("id", MAX_RESPELT)
    forms = {x: composed for x in given if (composed := unicodedata.normalize("NFC", x)) != x}
    if not forms:
        return tables
    decomposed = backend.relation(pa.table({"id": list(forms), "composed": list(forms.values())}))
    decomposed = decomposed.join(union(foreign).rename(id="composed"), ["composed"], "semi")
    for ids in nodes:  # a table that has a row for each form means two nodes
        both = decomposed.join(ids, ["id"], "semi").join(
            ids.rename(id="composed"), ["composed"], "semi"
        )
        decomposed = decomposed.join(both, ["id"], "anti")
    decomposed = backend.materialize(decomposed.select("id", "composed"), keep=True)
    if not (count := decomposed.count()):
        return tables
    examples = decomposed.sort("composed").first("composed", MAX_EXAMPLES)
    message = f"Matched {counted(count, 'id')} whose accents are written in two ways"
    notes.adjusted(
        "composed_accents",
        f"{message} (e.g. {listing(examples)}).",
        amount=count,
        examples=examples,
    )
    changes = decomposed.rename(composed="spelling")
    return {name: _respelt(rows, ID_ROLES, changes) for name, rows in tables.items()}


def _respelt(rows: Relation, roles: Sequence[str], changes: Relation) -> Relation:
    """Replace each `id` of the changes by its `spelling`. A table that changes gets text."""
    own = {role: changes.rename(id=role) for role in roles if role in rows.columns}
    result = rows.with_columns(**{role: as_text(rows, role) for role in own})
    has_text = any(is_text(rows.types[role]) for role in own)
    if not has_text and all(result.join(x, [role], "semi").is_empty() for role, x in own.items()):
        return rows
    for role, x in own.items():
        result = result.join(x, [role], "left", "broadcast")
        result = result.with_columns(**{role: coalesce(col("spelling"), col(role))})
        result = result.select(*rows.columns)
    return result


def _whole(role: str) -> Expression:
    return col(role).replace(r"^(-?\d+)\.0$", r"\1")


def _roles(rows: Relation) -> list[str]:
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
