"""Read `--edges`, a list of pairs or a wide matrix, and apply the rules for its values."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, WideMatrix, counted, listing
from choicerank_spark.inputs.graph import schemas
from choicerank_spark.inputs.sources import ids, number_parsing, validation
from choicerank_spark.inputs.sources.reader import Reader, filter_rows, report_found
from choicerank_spark.inputs.sources.schema import AS_WRITTEN, Field, Schema, key_fields
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.options.data import Source
from choicerank_spark.options.declare import parse_conditions, parse_names
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, coalesce, col, formula, lit
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.relations.types import is_number, is_text
from choicerank_spark.storage.typed_tables import is_path

MAX_TESTED_TARGETS = 200
Pairs = Iterable[tuple[Hashable, Hashable]]

# The value that stands for no edge in each column, and the words for it.
NO_EDGE = {"weight": (0.0, "a weight of 0"), "cost": (math.inf, "an infinite cost")}
BLANK_COST = "a blank or a mark for its cost"
MAX_CATEGORIES = 12
# Text in which this share of the values are numbers is numbers, with faults.
MIN_NUMERIC_SHARE = 0.9

MAX_FEATURES = 40  # each trial sums over every pair of them


def read(
    reader: Reader,
    source: Source | None,
    options: GraphOptions,
    read_nodes: Callable[[], dict[str, Relation]],
) -> Relation | None:
    """Return the edges, or None for `--all-pairs`.

    They still have any totals, and pairs that are no edge. `read_nodes` is called only to tell
    whether a table's columns are named for nodes.
    """
    names, feature_names = options.columns, parse_names(options.learning.feature_columns)
    values = (*_value_fields(options), *feature_fields(feature_names))
    where = parse_conditions(options.tables.edges_where, "edges_where")
    if source is None:
        if where or any(x.given for x in values):
            raise InputError("--all-pairs makes edges with no columns. To name one, give --edges.")
        return None
    fields = (*schemas.edge_fields(names), *values)
    schema = Schema(
        "edges",
        (*fields, *key_fields(options.by or (), required=False)),
        roles_by_width={2: ENDS, 3: (*ENDS, "weight")},
        where=where,
        may_be_matrix=True,
    )
    try:
        edges = reader.table(source, schema, keeps_totals=True)
    except WideMatrix as found:
        if found.doubtful and not _are_nodes(found.doubtful, read_nodes()):
            raise
        if flags := [x.flag for x in fields if x.given]:
            raise InputError(
                f"The edges are a wide matrix, which has no column to name: leave out {flags[0]}."
            ) from None
        role = _role_of_cells(options, is_path(source), found.has_percentages)
        edges = _filtered(_of_matrix(reader, source, role), role, schema, reader.notes)
    else:
        if options.tables.values and not (names.weight_column or names.cost_column):
            raise InputError(
                "--values is for a wide matrix, and the edges are a list of pairs. Name their "
                "column with --weight-column or --cost-column."
            )
        report_found(reader, schema, edges, {"weight": "weights", "cost": "costs"})
    return edges


def _value_fields(options: GraphOptions) -> list[Field]:
    """Return the fields for the weight and the cost, which are found by their names if need be."""
    names, settings = options.columns, options.settings
    if options.is_inversion:
        if schemas.has_cost_columns(names):
            raise InputError("invert uses no costs. Give their effect as --weight-column.")
        return list(schemas.weight_fields(names, costs=False))
    fields = schemas.weight_fields(names, costs=True)
    # With a decay, a column of another name would take the place of the kilometres it is meant for.
    is_found = {"weight": True, "cost": not settings.uses_costs}
    return [replace(x, pattern=schemas.PATTERNS[x.role]) if is_found[x.role] else x for x in fields]


def _role_of_cells(options: GraphOptions, is_file: bool, has_percentages: bool = False) -> str:
    """Return whether a matrix has each pair's `weight` or its `cost`, or refuse to guess."""
    if values := options.tables.values:
        if values == "costs" and options.is_inversion:
            raise InputError("invert uses no costs, so --values can only be weights.")
        return values.removesuffix("s")
    if has_percentages:
        return "weight"
    if options.settings.uses_costs:
        return "weight" if options.columns.latitude_column else "cost"
    if is_file and not options.is_inversion:
        raise InputError(
            "The edges are a wide matrix, whose cells may draw trips or deter them. Pass --values "
            "weights if they are a seed, such as earlier trips, or --values costs if they are "
            "times or distances."
        )
    return "weight"


def _filtered(cells: Relation, role: str, schema: Schema, notes: Notes) -> Relation:
    """Apply `--edges-where` to a matrix, whose columns go by their roles."""
    tested = {f"where{k}": x.column for k, x in enumerate(schema.where)}
    if other := next((x for x in tested.values() if x not in (*ENDS, role)), None):
        raise InputError(
            f"The edges are a wide matrix, which has no column {other!r}. --edges-where can test "
            f"its src, dst and {role}."
        )
    cells = cells.with_columns(**{k: col(x) for k, x in tested.items()})
    return filter_rows(cells, schema, "the matrix", notes)


def for_prepared_matrix(options: GraphOptions, has_lost_zeros: bool) -> GraphOptions:
    """Name the `count` of a matrix that `prepare` has read as what the matrix itself would be."""
    names = options.columns
    if not (names.weight_column or names.cost_column):
        names = replace(names, **{f"{_role_of_cells(options, is_file=True)}_column": "count"})
    if names.cost_column and has_lost_zeros:
        raise InputError(
            "prepare leaves out a matrix's cells of 0, which as costs are the cheapest edges. "
            "Give the matrix itself as --edges."
        )
    return replace(options, columns=names)


def _of_matrix(reader: Reader, source: Source, role: str) -> Relation:
    reader.notes.adjusted(
        "matrix_as_edges",
        f"Took the edges for a wide matrix of {role}s, with a row for each source.",
        column=role,
    )
    cells = reader.matrix(source, are_costs=role == "cost", name="edges")
    is_mark = number_parsing.is_missing(cells, "count")
    cells = left_out(cells, {"a mark in place of a number": is_mark}, reader.notes)
    cells = cells.rename(**{"count": role, AS_WRITTEN["count"]: AS_WRITTEN[role]})
    return reader.backend.materialize(cells, keep=True)


def _are_nodes(labels: Sequence[str], tables: dict[str, Relation]) -> bool:
    """Tell whether most of these labels are ids in the tables of nodes."""
    if not tables:
        return False
    tested = labels[:MAX_TESTED_TARGETS]
    listed = union([ids.stacked(rows) for rows in tables.values()])
    return 2 * listed.where(col("id").is_in(tested)).distinct("id").count() > len(tested)


def without_absent_edges(edges: Relation, notes: Notes, uses_costs: bool = False) -> Relation:
    """Leave out the rows that have a weight of 0, or an infinite or blank cost, and report them."""
    tests = {
        words: (col(role) == value).is_true()
        for role, (value, words) in NO_EDGE.items()
        if role in edges.columns
    }
    if uses_costs and "cost" in edges.columns:
        tests[BLANK_COST] = number_parsing.is_missing(edges, "cost")
    return left_out(edges, tests, notes) if tests else edges


def left_out(edges: Relation, tests: Mapping[str, Expression], notes: Notes) -> Relation:
    """Leave out the rows that are no edge, and report each with the words of its first test."""
    sums, is_left = {}, lit(True)
    for k, test in enumerate(tests.values()):
        sums[f"absent{k}"], is_left = aggregates.count_if(is_left & test), is_left & ~test
    size, *counts = edges.aggregate(size=aggregates.count(), **sums).values()
    for (words, test), count in zip(tests.items(), counts, strict=True):
        if count:
            report_absent(count, size, _examples(edges.where(test)), words, notes)
            edges, size = edges.where(~test), size - count
    return edges


def report_absent(count: int, size: int, examples: Pairs, words: str, notes: Notes) -> None:
    """Report that so many of the pairs are no edges, or refuse them if none is left."""
    if count == size:
        raise InputError(f"The graph is empty: every pair has {words}, which means no edge.")
    pairs = [list(pair) for pair in examples]
    notes.adjusted(
        "no_edge",
        f"Left out {counted(count, 'pair')} with {words}, which means no edge "
        f"(e.g. {_shown(pairs)}).",
        amount=count,
        examples=pairs,
    )


def with_log_costs(edges: Relation) -> Relation:
    """Replace the costs by their logarithms, so that exp(−k × cost) is a power of the cost."""
    if count := (faulty := edges.where(col("cost") <= 0)).count():
        raise without_logarithm(count, _examples(faulty))
    return edges.with_columns(cost=formula(lambda column: np.log(column("cost"))))


def without_logarithm(count: int, examples: Pairs) -> InputError:
    """Return the error for so many costs that are not positive."""
    return InputError(
        f"--log-cost needs costs above 0, and finds 0 or less on {counted(count, 'edge')} "
        f"(e.g. {_shown(examples)}). Give them one, such as half the cost to the nearest other "
        "node, or leave them out."
    )


def some_pairs(edges: Relation) -> str:
    """Return the first few pairs of a table for a message, or no text if it has none."""
    return _shown(_examples(edges))


def _examples(edges: Relation) -> Pairs:
    return [(x["src"], x["dst"]) for x in edges.select(*ENDS).sort(*ENDS).take(MAX_EXAMPLES)]


def _shown(pairs: Iterable[Iterable[Hashable]]) -> str:
    return ", ".join(" → ".join(map(repr, pair)) for pair in pairs)


def feature_fields(names: Sequence[str]) -> tuple[Field, ...]:
    """Return a field for each of the named columns, which keeps the column's own type."""
    return tuple(Field(f"given{k}", x, named_by="--feature-columns") for k, x in enumerate(names))


def expand_features(
    edges: Relation, names: Sequence[str], notation: number_parsing.Notation, notes: Notes
) -> tuple[Relation, dict[str, str]]:
    """Replace those fields by `feature0` and so on, and return the user's name for each."""
    features: dict[str, str] = {}
    for field, name in zip(feature_fields(names), names, strict=True):
        edges = edges.rename(**{field.role: "feature"})
        where = f"edges, column {name!r}"
        if (
            is_text(edges.types["feature"])
            and number_parsing.numeric_share(edges, "feature") >= MIN_NUMERIC_SHARE
        ):
            edges = number_parsing.parse_numbers(edges, ["feature"], notation)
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
        limit_feature_count(len(features))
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


def limit_feature_count(features: int) -> None:
    """Refuse more features than can be learnt in good time."""
    if features > MAX_FEATURES:
        raise InputError(
            f"The edges have {features} features, counting each category, and the limit is "
            f"{MAX_FEATURES}. Name fewer, or merge categories."
        )
