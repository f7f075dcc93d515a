"""Read the edge features of `--feature-columns`: numbers as they are, categories as 0 or 1."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted, listing
from choicerank_spark.inputs.graph import sample_rules
from choicerank_spark.inputs.sources import number_parsing, validation
from choicerank_spark.inputs.sources.schema import AS_WRITTEN, Field
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, coalesce, col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import is_number, is_text

MAX_CATEGORIES = 12
# Text in which this share of the values are numbers is numbers, with faults.
MIN_NUMERIC_SHARE = 0.9


def fields(names: Sequence[str]) -> tuple[Field, ...]:
    """Return a field for each of the named columns, which keeps the column's own type."""
    return tuple(Field(f"given{k}", x, named_by="--feature-columns") for k, x in enumerate(names))


def expand(
    edges: Relation, names: Sequence[str], decimal: str | None, notes: Notes
) -> tuple[Relation, dict[str, str]]:
    """Replace those fields by `feature0` and so on, and return the user's name for each."""
    features: dict[str, str] = {}
    for field, name in zip(fields(names), names, strict=True):
        edges = edges.rename(**{field.role: "feature"})
        where = f"edges, column {name!r}"
        if (
            is_text(edges.types["feature"])
            and number_parsing.numeric_share(edges, "feature") >= MIN_NUMERIC_SHARE
        ):
            edges = number_parsing.parse_numbers(
                edges, ["feature"], number_parsing.Notation(where, decimal), notes
            )
        if is_number(edges.types["feature"]) or edges.types["feature"] == "boolean":
            edges = edges.with_columns(feature=col("feature").cast("double"))
            validation.verify(edges, where, ["src", "dst"], ["feature"])
            values = {name: col("feature")}
        else:
            values = _indicators(edges, name, notes)
        for label, value in values.items():
            column = f"feature{len(features)}"
            edges, features[column] = edges.with_columns(**{column: value}), label
        edges = edges.drop("feature", AS_WRITTEN["feature"])
        sample_rules.limit_feature_count(len(features))
    return edges, features


def _indicators(edges: Relation, name: str, notes: Notes) -> dict[str, Expression]:
    """Return a 0 or 1 for each category but the commonest. A blank is a category too."""
    value = coalesce(col("feature").cast("string"), "")
    sizes = edges.select(value=value).group_by("value", rows=aggregates.count())
    found = sizes.sort("value", descending="rows").first("value", MAX_CATEGORIES + 1)
    common = found[:MAX_CATEGORIES]
    tests = {f"{name}={category}": value == category for category in common[1:]}
    kinds = counted(len(common), "category", "categories")
    if len(found) > len(common):
        tests[f"{name} (the rest)"] = ~value.is_in(common)
        kinds = f"its {len(common)} commonest categories and the rest"
    notes.adjusted(
        "categories",
        f"Took {name!r} as {kinds}; their coefficients are relative to {listing(common[:1])}.",
        column=name,
        examples=common,
    )
    spelled = [unicodedata.normalize("NFKC", x).casefold().strip(" .") for x in found]
    if alike := [x for x, key in zip(found, spelled, strict=True) if spelled.count(key) > 1]:
        notes.warn(f"{name!r} has categories that look alike, {listing(alike)}. They stay apart.")
    return {label: test.cast("double") for label, test in tests.items()}
