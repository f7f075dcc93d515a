"""Check every row of a table in one pass; a second pass fetches examples only after a fault."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core.notes import Facts
from choicerank_spark.core.ranges import RANGES
from choicerank_spark.errors import EXAMPLES, InputError, counted
from choicerank_spark.inputs.schema import ORIGIN

_NO_ID = "null or empty", "Remove those rows or fill them in."


def is_valid(role: str) -> Column:
    """Test a column's values: ids must be there, and numbers within their range, unlike NaN."""
    if role not in RANGES:
        return F.col(role).isNotNull()
    return F.coalesce(F.col(role).between(RANGES[role].low, RANGES[role].high), F.lit(False))


def verify(
    frame: DataFrame, name: str, keys: Sequence[str], numbers: Sequence[str], **facts: Column
) -> Facts:
    """Check these ids, and those of the numbers that the table has.

    Return `rows`, a `digest` of the contents, and the aggregates in `facts`.
    """
    roles = [role for role in (*keys, *numbers) if role in frame.columns]
    broken = [~is_valid(role) for role in roles]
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
    faults = []
    for k, role in enumerate(roles):
        if rows := found[f"broken{k}"]:
            fault, fix = _NO_ID if role in keys else (RANGES[role].fault, RANGES[role].fix)
            examples = _examples(frame.where(broken[k]), keys, role)
            if re.search(r"\('[\d.]+,\d+'\)", examples):  # as text, in a workbook
                fix += " If the comma is a decimal mark, pass --decimal comma."
            elif re.search(r"\(None\).* \(sheet ", examples):  # xls does not mark them
                fix += " If they are formulas, open and save the workbook to store their values."
            faults.append(
                f"{name}: {role} is {fault} in {counted(rows, 'row')}, e.g. {examples}. {fix}"
            )
    if faults:
        raise InputError("\n".join(faults))
    return {**found, "digest": f"{found['rows']}:{found['digest']}:{found['parity']}"}


def verify_nodes(
    frame: DataFrame, name: str, numbers: Sequence[str] = (), **facts: Column
) -> Facts:
    """Do the same for a table that must have one row an `id`."""
    found = verify(frame, name, ["id"], numbers, **facts, ids=F.count_distinct("id"))
    if found["ids"] < found["rows"]:
        files = [F.min(ORIGIN).alias(ORIGIN)] if ORIGIN in frame.columns else []
        repeated = frame.groupBy("id").agg(F.count("*").alias("rows"), *files).where("rows > 1")
        raise InputError(
            f"{name} has more than one row for {counted(repeated.count(), 'id')}, e.g. "
            f"{_examples(repeated.orderBy('id'), ['id'], 'id')}. If they are parts of its traffic, "
            "such as devices or days, pass --sum-repeats; to take one kind of row, "
            "--vertices-where COLUMN=VALUE."
        )
    return found


def id_type(frame: DataFrame, role: str, name: str) -> T.DataType:
    """Return the type of an id column, if it is an integer or a string."""
    kind = frame.schema[role].dataType
    if isinstance(kind, T.NullType):
        return T.StringType()  # `verify` then reports the nulls
    whole = isinstance(kind, T.DecimalType) and kind.scale == 0  # as Parquet's uint64 is read
    if not (whole or isinstance(kind, T.IntegralType | T.StringType)):
        raise InputError(
            f"{name}: {role} is {kind.simpleString()}, and ids must be integers or strings. "
            "Cast it, or name another column."
        )
    return kind


def with_whole_ids(frame: DataFrame, roles: Sequence[str], as_text: bool) -> DataFrame:
    """Undo what pandas does to integers when one is missing. Fractions stay, or become text."""
    for role in roles:
        exact = {"double": 2**53, "float": 2**24}.get(dict(frame.dtypes)[role])
        if exact is None:
            continue
        value = F.when(~F.isnan(role), F.col(role))
        is_whole = (value % 1 == 0) & (F.abs(value) <= exact)
        if as_text:
            text = F.when(is_whole, value.cast("long").cast("string"))
            frame = frame.withColumn(role, F.coalesce(text, value.cast("string")))
        elif frame.where(~is_whole).isEmpty():
            frame = frame.withColumn(role, value.cast("long"))
    return frame


def common_id_type(kinds: Sequence[T.DataType]) -> T.DataType:
    """Return a type that holds the ids of every table."""
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    if any(isinstance(kind, T.StringType) for kind in kinds):
        return T.StringType()
    digits = [kind.precision for kind in kinds if isinstance(kind, T.DecimalType)]
    return T.DecimalType(max(20, *digits), 0) if digits else T.LongType()


def ids_as(frame: DataFrame, roles: Sequence[str], kind: T.DataType) -> DataFrame:
    """Convert ids to a type, leaving out rows whose id would change: '01' is not 1."""
    for role in roles:
        if frame.schema[role].dataType != kind:
            cast = f"try_cast(string({role}) AS {kind.simpleString()})"
            frame = frame.where(f"string({cast}) = string({role})").withColumn(role, F.expr(cast))
    return frame


def _examples(rows: DataFrame, keys: Sequence[str], role: str) -> str:
    value = f"{role}_text" if f"{role}_text" in rows.columns else role
    found, shown = [row.asDict() for row in rows.take(EXAMPLES)], []
    file = found[0].get(ORIGIN) if found else None
    for row in (row for row in found if row.get(ORIGIN) == file):
        where = " → ".join(repr(row[key]) for key in keys)
        if role not in keys:
            where += f" ({row[value]!r})"
        elif len(keys) == 1 and row[role] is None:
            where = repr({k: x for k, x in row.items() if not k.endswith("_text")})
        shown.append(where)
    return ", ".join(shown) + (f" in {file}" if file else "")
