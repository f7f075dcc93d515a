"""The edges' own features, from `--feature-columns`: numbers as they are, categories as 0 or 1."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core import observed
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted, listing
from choicerank_spark.inputs import decimals, validation
from choicerank_spark.inputs.schema import Field

MOST_CATEGORIES = 12
MOSTLY = 0.9  # text in which this share of the values are numbers is numbers, with faults


def fields(names: Sequence[str]) -> tuple[Field, ...]:
    """Return the columns to read, as they are stored."""
    return tuple(Field(f"given{k}", x, named_by="--feature-columns") for k, x in enumerate(names))


def expand(
    edges: DataFrame, names: Sequence[str], decimal: str | None, notes: Notes
) -> tuple[DataFrame, dict[str, str]]:
    """Replace those columns by `feature0` and so on. Also return what the user calls each."""
    features: dict[str, str] = {}
    for field, name in zip(fields(names), names, strict=True):
        edges = edges.withColumnRenamed(field.role, "feature")
        kind, where = edges.schema["feature"].dataType, f"edges, column {name!r}"
        if isinstance(kind, T.StringType) and decimals.numeric_share(edges, "feature") >= MOSTLY:
            edges, kind = decimals.parse_numbers(edges, ["feature"], where, decimal), T.DoubleType()
        if isinstance(kind, T.NumericType | T.BooleanType):
            edges = edges.withColumn("feature", F.col("feature").cast("double"))
            validation.verify(edges, where, ["src", "dst"], ["feature"])
            values = {name: F.col("feature")}
        else:
            values = _indicators(edges, name, notes)
        for label, value in values.items():
            column = f"feature{len(features)}"
            edges, features[column] = edges.withColumn(column, value), label
        edges = edges.drop("feature", "feature_text")
        observed.require_few(len(features))
    return edges, features


def _indicators(edges: DataFrame, name: str, notes: Notes) -> dict[str, Column]:
    """Compare each category with the commonest. A blank is a category too."""
    value = F.coalesce(F.col("feature").cast("string"), F.lit(""))
    sizes = edges.groupBy(value.alias("value")).count().orderBy(F.desc("count"), "value")
    found = [row.value for row in sizes.take(MOST_CATEGORIES + 1)]
    common = found[:MOST_CATEGORIES]
    tests = {f"{name}={category}": value == F.lit(category) for category in common[1:]}
    kinds = counted(len(common), "category", "categories")
    if len(found) > len(common):
        tests[f"{name} (the rest)"] = ~value.isin(common)
        kinds = f"its {len(common)} commonest categories and the rest"
    notes.adjusted(
        "categories",
        f"Took {name!r} as {kinds}; their coefficients are relative to {listing(common[:1])}.",
        column=name,
        examples=common,
    )
    spelled = [unicodedata.normalize("NFKC", x).casefold().strip(" .") for x in found]
    if twins := [x for x, key in zip(found, spelled, strict=True) if spelled.count(key) > 1]:
        notes.warn(f"{name!r} has categories that look alike, {listing(twins)}. They stay apart.")
    return {label: test.cast("double") for label, test in tests.items()}
