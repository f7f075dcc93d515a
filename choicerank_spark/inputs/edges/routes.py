"""`--order-column`: take each part for a route, whose rows are its visits to stops.

A stop may be visited twice, so within a part the nodes are the visits, and their flows are added
up by stop afterwards. Until its rows are checked, the order is read as one more key of `--by`.
"""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.inputs.graph import joined_tables
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.graph.schemas import DIRECTIONS
from choicerank_spark.inputs.sources import ids, number_parsing, total_rows, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import ORDER_NAME, Field, key_fields, key_roles
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import Expression, coalesce, col, lit, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import is_number, is_text

# Without `--by` the table is one route, which has this key under this name.
ONLY_KEY, ONLY_NAME = "all", "route"
MAX_TIED_SHARE = 0.5
MAX_UNNUMBERED_SHARE = 0.1  # of the counts
TWO_WAY_SHARE = 0.1  # at each end of a two-way line, the smaller count over the larger passes this
# Of the boardings. A miscount alone can turn a route around that has a rider or two.
MAX_BACKWARD_SHARE = 0.05


def key_fields_with_order(options: GraphOptions) -> tuple[Field, ...]:
    """Return the fields of `--by`, and after them that of the order, which all pairs look for."""
    by, order = key_fields(options.by or ()), options.traffic.order_column
    if order is None:
        is_looked_for = options.tables.all_pairs and not (
            options.is_inversion or options.has_network
        )
        found = Field(f"key{len(by)}", required=False, pattern=ORDER_NAME)
        return (*by, found) if is_looked_for and not options.traffic.nodes_as_columns else by
    if not options.tables.all_pairs or options.traffic.nodes_as_columns or options.has_network:
        raise InputError(
            "--order-column makes the pairs that run forwards among a table's rows: give it with "
            "--all-pairs, and without --edges, --network and --nodes-as-columns."
        )
    if options.settings.missing_traffic == "estimate":
        raise InputError(
            "--missing-traffic estimate goes by a node's edges, which on a route tell only its "
            "place. With --order-column, use --missing-traffic zero."
        )
    may_be_joined = options.traffic.join_vertices is not None
    role = f"key{len(by)}"
    return *by, Field(role, str(order), named_by="--order-column", may_be_elsewhere=may_be_joined)


def load_fields(options: GraphOptions) -> tuple[Field, ...]:
    """Return the field of `--load-column`, if that is given."""
    name = options.traffic.load_column
    return (Field("load", name, numeric=True, may_be_elsewhere=True),) if name else ()


def with_joined_order(nodes: dict[str, Relation], role: str) -> dict[str, Relation]:
    """Move the order from a table of `--join-vertices` to the tables of traffic that lack it."""
    joined = joined_tables.names_among(nodes)
    lacking = [name for name in nodes if name not in joined and role not in nodes[name].columns]
    source = next((name for name in joined if role in nodes[name].columns), None)
    if source is None or not lacking:
        return nodes
    pattern = ids.cast_to(nodes[source], "string")
    on = ["id", *(key for key in key_roles(pattern.columns) if key != role)]
    stops = pattern.distinct(*on, role)
    twice = stops.group_by(*on, rows=aggregates.count()).where(col("rows") > 1)
    if examples := twice.distinct("id").sort("id").first("id", MAX_EXAMPLES):
        raise InputError(
            f"{source.capitalize()} has several numbers for {listing(examples)}, so the counts "
            "cannot be put in order. Give it the columns of --by that tell routes apart or, if a "
            "route visits a stop twice, put the numbers in the table of counts."
        )
    ordered = {}
    for name in lacking:
        rows = nodes[name].with_columns(own_id=col("id"), id=col("id").cast("string"))
        ordered[name] = ids.join_on_keys(rows, stops, on, "left").drop("id").rename(own_id="id")
    return nodes | ordered | {source: nodes[source].drop(role)}


def has_order(rows: Relation, options: GraphOptions, reader: Reader) -> bool:
    """Tell whether the last key is the order of a route's stops, and report one that was found.

    A line on which trips run both ways may number its stations too. At both its ends people then
    get on and off.
    """
    role = f"key{len(options.by or ())}"
    if "load" in rows.columns and not {role, *DIRECTIONS} <= set(rows.columns):
        raise InputError(
            "--load-column is for a route. Give it with --all-pairs, the order of the stops as "
            "--order-column, and both the boardings and the alightings."
        )
    is_told = options.traffic.order_column is not None or "load" in rows.columns
    if is_told or role not in rows.columns:
        return role in rows.columns
    if not set(DIRECTIONS) <= set(rows.columns):
        return False
    name, visits = reader.found(role), with_sequence(rows, reader)
    keys = key_roles(visits.columns)
    if options.tables.sum_repeats and visits.distinct(*keys, "sequence").count() < visits.count():
        return False  # several routes, whose stops are to be added up
    ends = visits.group_by(
        *keys, first=aggregates.least("sequence"), last=aggregates.greatest("sequence")
    )
    visits = visits.join(ends, keys, "inner")
    sides = {x: total(coalesce(col(x), 0.0)) for x in DIRECTIONS}  # a blank is refused later
    at_ends = (
        visits.where(col("sequence") == col(x)).aggregate(**sides) for x in ("first", "last")
    )
    if all(min(x.values()) > TWO_WAY_SHARE * max(x.values()) for x in at_ends):
        reader.notes.adjusted(
            "order_not_used",
            f"Let trips run both ways along {name!r}, since people get on and off at both its "
            "ends. --order-column lets them run only forwards.",
            column=name,
        )
        return False
    message = f"Took the column {name!r} as the order of the stops, so trips run only forwards."
    reader.notes.adjusted("column_found", message, column=name)
    return True


def without_unnumbered(rows: Relation, name: str, role: str, notes: Notes) -> Relation:
    """Leave out a few stops that have no number, as an agency lists those of a detour."""
    has_none = coalesce(ids.as_text(rows, role), "").matches(
        f"^({number_parsing.NO_VALUE.pattern})$"
    )
    if not total_rows.amount_roles(rows.columns):
        return rows
    size = total_rows.row_amount(rows)
    lacking, whole = rows.aggregate(x=total(when(has_none, size)), all=total(size)).values()
    if lacking is None:
        return rows
    if (share := lacking / (whole or 1.0)) > MAX_UNNUMBERED_SHARE:
        raise InputError(
            f"{name}: stops that have no number have {share:.0%} of the counts, which is too much "
            "to leave out. Number them, or name another column with --order-column."
        )
    dropped = rows.where(has_none)
    examples = dropped.distinct("id").sort("id").first("id", MAX_EXAMPLES)
    what = f"whose stop has no number (e.g. {listing(examples)})"
    total_rows.report(dropped, "unnumbered_stops", what, name, notes, examples, share=share)
    return rows.where(~has_none)


def with_sequence(rows: Relation, reader: Reader) -> Relation:
    """Turn the last key into the number `sequence`, and give a lone route its key."""
    *by, order = key_roles(rows.columns)
    rows, kind = rows.rename(**{order: "sequence"}), rows.types[order]
    if is_text(kind):
        rows = number_parsing.parse_numbers(rows, ["sequence"], reader.notation_of(order))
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
            raise InputError(
                "Most stops share their number with another. If the table has several routes, "
                "directions or variants, name the columns that tell them apart with --by."
            )
    return traffic.with_row_number("visit", ["part"], "sequence", "id")


def with_riders_aboard(visits: Relation, notes: Notes) -> Relation:
    """Count those `aboard` as boarding at the first stop, and any who stay as leaving at the last.

    A stop's `load` may be that on leaving it or on reaching it. The first is taken, unless the
    second balances the routes far better.
    """
    visits = visits.with_windows(last=aggregates.over(aggregates.greatest("visit"), ["part"]))
    is_first, is_last = col("visit") == 1, col("visit") == col("last")
    carried = when(is_last, 0.0, col("traffic_out")) - when(is_first, 0.0, col("traffic_in"))

    def riding_through(at: Expression, side: str) -> Expression:
        return when(at & (col("load") > col(side)), col("load") - col(side), 0.0)

    gaps = {
        side: total(riding_through(is_first, side) + carried - riding_through(is_last, side))
        for side in DIRECTIONS
    }
    sums = visits.group_by("part", **gaps).aggregate(**{x: total(abs(col(x))) for x in gaps})
    side = "traffic_in" if sums["traffic_in"] < sums["traffic_out"] / 2 else "traffic_out"
    aboard, staying = riding_through(is_first, side), riding_through(is_last, side)
    found = visits.aggregate(aboard=total(aboard), staying=total(staying))
    notes.adjusted(
        "riders_aboard",
        f"By the load on {'reaching' if side == 'traffic_in' else 'leaving'} each stop, "
        f"{amount(found['aboard'])} riders are aboard at a route's first stop, and are in the "
        f"loads but on no edge. {amount(found['staying'])} stay past its last, and count as ending "
        "there.",
        amount=found["aboard"],
        arrivals=found["staying"],
    )
    return visits.with_columns(
        aboard=aboard,
        traffic_out=col("traffic_out") + aboard,
        traffic_in=col("traffic_in") + staying,
    ).drop("load", "last")


def refuse_backward_rides(parts: Parts) -> None:
    """Refuse routes on which people get off at an earlier stop, on average, than they get on."""
    if not set(DIRECTIONS) <= set(parts.traffic.columns):
        return
    routes = parts.traffic.group_by(
        "part",
        on=total("traffic_out"),
        off=total("traffic_in"),
        on_at=total(col("traffic_out") * col("visit")),
        off_at=total(col("traffic_in") * col("visit")),
    )
    backward = routes.where(col("off_at") * col("on") < col("on_at") * col("off") * (1 - 1e-9))
    count, riders = backward.aggregate(count=aggregates.count(), on=total("on")).values()
    if count and riders > MAX_BACKWARD_SHARE * routes.aggregate(on=total("on"))["on"]:
        keys = ids.key_examples(parts.keys.join(backward, ["part"], "semi"))
        which = f" in {count:,} of the {counted(parts.count, 'part')} (e.g. {keys})"
        raise InputError(
            f"People get off before they get on{'' if parts.is_implied else which}, so the two "
            "counts are swapped or the stops are numbered backwards. The boardings are "
            "--traffic-out-column and the alightings --traffic-in-column, and --order-column must "
            "rise along the way."
        )
