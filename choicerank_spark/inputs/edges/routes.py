"""`--order-column`: take each part for a route, whose rows are its visits to stops.

A stop may be visited twice, so within a part the nodes are the visits, and their flows are added
up by stop afterwards. Until its rows are checked, the order is read as one more key of `--by`.
"""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, counted
from choicerank_spark.inputs.sources import number_parsing, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import Field, key_fields, key_roles
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col, lit
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import is_number, is_text

# Without `--by` the table is one route, which has this key under this name.
ONLY_KEY, ONLY_NAME = "all", "route"
MAX_TIED_SHARE = 0.5


def key_fields_with_order(options: GraphOptions) -> tuple[Field, ...]:
    """Return the fields of `--by`, and after them that of any `--order-column`."""
    by, order = key_fields(options.by or ()), options.traffic.order_column
    if order is None:
        return by
    if not options.tables.all_pairs or options.traffic.nodes_as_columns:
        raise InputError(
            "--order-column makes the pairs that run forwards among a table's rows: give it with "
            "--all-pairs, and without --edges and --nodes-as-columns."
        )
    if options.settings.missing_traffic == "estimate":
        raise InputError(
            "--missing-traffic estimate goes by a node's edges, which on a route tell only its "
            "place. With --order-column, use --missing-traffic zero."
        )
    return *by, Field(f"key{len(by)}", str(order), named_by="--order-column")


def with_sequence(rows: Relation, reader: Reader) -> Relation:
    """Turn the last key into the number `sequence`, and give a lone route its key."""
    *by, order = key_roles(rows.columns)
    rows, kind = rows.rename(**{order: "sequence"}), rows.types[order]
    if is_text(kind):
        notation = number_parsing.Notation("--order-column", reader.decimal)
        rows = number_parsing.parse_numbers(rows, ["sequence"], notation, reader.notes)
    elif not is_number(kind):
        raise InputError(f"--order-column must hold numbers, and is {kind}. Number the stops.")
    rows = rows.with_columns(sequence=col("sequence").cast("double"))
    validation.verify(rows, "vertices", ["id", *by], ["sequence"])
    return rows if by else rows.with_columns(key0=lit(ONLY_KEY))


def with_visits(traffic: Relation, notes: Notes) -> Relation:
    """Number each part's rows as `visit`, and report those that share their `sequence`."""
    places = traffic.group_by("part", "sequence", stops=aggregates.count())
    tied = places.where(col("stops") > 1).aggregate(rows=aggregates.total("stops"))["rows"]
    if tied:
        message = (
            f"{counted(tied, 'row')} have the same number in --order-column as another of their "
            "route, so no trip is placed between those."
        )
        notes.adjusted("tied_stops", message, rows=tied)
        if tied > MAX_TIED_SHARE * traffic.count():
            notes.warn(
                "Most stops share their number with another. If the table has several routes, "
                "directions or variants, name the columns that tell them apart with --by."
            )
    return traffic.with_row_number("visit", ["part"], "sequence", "id")
