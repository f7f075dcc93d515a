"""Keep the rows that `--edges-where` and `--vertices-where` ask for. Values are text, never SQL."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.schema import Field, Schema

MOST_SHOWN = 12


def with_columns(schema: Schema) -> Schema:
    """Add the columns that the schema's `where` looks at."""
    flag = "--edges-where" if schema.name == "edges" else "--vertices-where"
    tested = (Field(f"where{k}", name, named_by=flag) for k, name in enumerate(schema.where))
    return replace(schema, fields=(*schema.fields, *tested))


def kept(rows: DataFrame, schema: Schema, where: str, notes: Notes) -> DataFrame:
    """Keep the rows that have, in each of those columns, one of its values."""
    if not schema.where:
        return rows
    texts = [_text(rows, f"where{k}") for k in range(len(schema.where))]
    tests = [x.isin(values) for x, values in zip(texts, schema.where.values(), strict=True)]
    passes = reduce(and_, tests)
    asked = " and ".join(f"{k} is {' or '.join(map(repr, x))}" for k, x in schema.where.items())
    used, size = rows.agg(F.count_if(passes), F.count("*")).collect()[0]
    if size and not used:
        seen = rows.groupBy(*texts).count().orderBy(F.desc("count")).take(MOST_SHOWN)
        found = listing(row[0] if len(texts) == 1 else tuple(row[:-1]) for row in seen)
        raise InputError(f"{where} has no row whose {asked}. Choose among: {found}.")
    notes.adjusted(
        "rows_selected",
        f"Kept {used:,} of the {counted(size, 'row')} of {where}: those whose {asked}.",
        amount=size - used,
    )
    return rows.where(passes).drop(*(f"where{k}" for k in range(len(texts))))


def _text(rows: DataFrame, column: str) -> Column:
    text = F.coalesce(F.col(column).cast("string"), F.lit(""))
    is_float = dict(rows.dtypes)[column] in ("float", "double")
    return F.regexp_replace(text, r"\.0$", "") if is_float else text
