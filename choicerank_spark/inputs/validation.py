"""Check every row of a table in one pass; a second pass fetches examples only after a fault."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.errors import EXAMPLES, InputError, counted

_LARGEST = 1.7976931348623157e308


@dataclass(frozen=True)
class Rule:
    """What every value of a column must be."""

    role: str
    holds: Any  # a Column that is true for good rows; null counts as false
    fault: str
    fix: str


def has_id(role: str) -> Rule:
    """Require an id."""
    return Rule(
        role, F.col(role).isNotNull(), "null or empty", "Remove those rows or fill them in."
    )


def within(role: str, low: float, high: float, fault: str, fix: str) -> Rule:
    """Require a number in a closed range. Spark's NaN is above every number, so it fails too."""
    return Rule(role, F.col(role).between(low, high), fault, fix)


def is_count(role: str) -> Rule:
    """Require a finite number that is not negative."""
    fault = "negative, missing, infinite or not a number"
    return within(role, 0.0, _LARGEST, fault, "Write 0 where there is none.")


def is_weight(role: str) -> Rule:
    """Require a finite positive number."""
    fix = "Remove edges that cannot be taken."
    return within(role, 5e-324, _LARGEST, "not a positive finite number", fix)


def is_cost(role: str) -> Rule:
    """Require a number that a decay can multiply."""
    return within(role, -1e100, 1e100, "missing or not a finite number", "Give every edge a cost.")


def verify(
    frame: Any, name: str, keys: Sequence[str], rules: Sequence[Rule], facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Apply the rules. Return `rows`, a `digest` of the contents, and the aggregates in `facts`."""
    rules = [rule for rule in [*map(has_id, keys), *rules] if rule.role in frame.columns]
    broken = [~F.coalesce(rule.holds, F.lit(False)) for rule in rules]
    hashed = F.xxhash64(*(role for role in frame.columns if not role.endswith("_text")))
    aggregates = {
        "rows": F.count("*"),
        "digest": F.sum(F.shiftright(hashed, 40)),  # sums see repeated rows, and do not overflow
        "parity": F.bit_xor(hashed),
        **{f"broken{k}": F.count_if(test) for k, test in enumerate(broken)},
        **facts,
    }
    found = frame.agg(*(x.alias(k) for k, x in aggregates.items())).collect()[0].asDict()
    if not found["rows"]:
        raise InputError(f"{name} is empty: it has no rows. Check the path and any filter.")
    faults = [
        f"{name}: {rule.role} is {rule.fault} in {counted(found[f'broken{k}'], 'row')}, "
        f"e.g. {_examples(frame.where(broken[k]), keys, rule.role)}. {rule.fix}"
        for k, rule in enumerate(rules)
        if found[f"broken{k}"]
    ]
    if faults:
        raise InputError("\n".join(faults))
    return {**found, "digest": f"{found['rows']}:{found['digest']}:{found['parity']}"}


def verify_nodes(frame: Any, name: str, rules: Sequence[Rule] = (), **facts: Any) -> dict[str, Any]:
    """Do the same for a table that must have one row an `id`."""
    found = verify(frame, name, ["id"], rules, {**facts, "ids": F.count_distinct("id")})
    if found["ids"] < found["rows"]:
        repeated = frame.groupBy("id").count().where("count > 1")
        raise InputError(
            f"{name} has more than one row for {counted(repeated.count(), 'id')}, e.g. "
            f"{_examples(repeated.orderBy('id'), ['id'], 'id')}. Sum them or keep one."
        )
    return found


def id_type(frame: Any, role: str, name: str) -> Any:
    """Return the type of an id column, if it is an integer or a string."""
    kind = frame.schema[role].dataType
    if isinstance(kind, T.NullType):
        return T.StringType()  # `verify` then reports the nulls
    whole = isinstance(kind, T.DecimalType) and kind.scale == 0  # as Parquet's uint64 is read
    if not (whole or isinstance(kind, T.IntegralType | T.StringType)):
        raise InputError(
            f"{name}: {role} is {kind.simpleString()}, and ids must be integers or strings. "
            "Cast it (pandas turns integers into floats when a value is missing)."
        )
    return kind


def common_id_type(kinds: Sequence[Any]) -> Any:
    """Return a type that holds the ids of every table."""
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    if any(isinstance(kind, T.StringType) for kind in kinds):
        return T.StringType()
    digits = [kind.precision for kind in kinds if isinstance(kind, T.DecimalType)]
    return T.DecimalType(max(20, *digits), 0) if digits else T.LongType()


def ids_as(frame: Any, roles: Sequence[str], kind: Any) -> Any:
    """Convert ids to a type, leaving out rows whose id would change: '01' is not 1."""
    for role in roles:
        if frame.schema[role].dataType != kind:
            cast = f"try_cast(string({role}) AS {kind.simpleString()})"
            frame = frame.where(f"string({cast}) = string({role})").withColumn(role, F.expr(cast))
    return frame


def _examples(rows: Any, keys: Sequence[str], role: str) -> str:
    value = f"{role}_text" if f"{role}_text" in rows.columns else role
    shown = []
    for row in rows.take(EXAMPLES):
        where = " → ".join(repr(row[key]) for key in keys)
        if role not in keys:
            where += f" ({row[value]!r})"
        elif len(keys) == 1 and row[role] is None:
            where = repr({k: x for k, x in row.asDict().items() if not k.endswith("_text")})
        shown.append(where)
    return ", ".join(shown)
