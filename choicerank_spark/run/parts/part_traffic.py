"""Adjust the traffic of every part at once, by the rules of `core/traffic` with sums by part."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

from choicerank_spark.core.columns import NodeColumns, Values
from choicerank_spark.core.feasibility.empty_edges import MAX_IMBALANCE
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import adjustments, page_views
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, part_names
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources import ids
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import Expression, coalesce, col, formula, when
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.storage.backends import Backend
from choicerank_spark.summary import PartsSummary

_SIDES = ("arrivals", "departures")
_DEGREES = {"in_degree": "dst", "out_degree": "src"}
MAX_PRIOR_SHARE = 0.02  # of the arrivals


@dataclass(frozen=True)
class PartTraffic:
    """The adjusted traffic of each node in each part, and its totals."""

    # part, id, traffic_in, traffic_out, the `departures` to fit, the `unplaced` departures that
    # have no edge, the part's `edge_set` if it has one, and on a route `visit` and `sequence`
    rows: Relation
    totals: Relation  # part, and its `rows` and `edges`: those of the sources with departures
    sizes: PartsSummary  # the keys that need no fit


def adjust_parts(
    parts: Parts,
    whole: Relation,
    counted_sides: Collection[str],
    settings: Settings,
    backend: Backend,
    notes: Notes,
) -> PartTraffic:
    """Return each part's traffic. `whole` has the whole's adjusted traffic and its degrees."""
    rows = parts.traffic
    if "traffic" in rows.columns:
        given = [name for name in ("entries", "exits") if name in rows.columns]
        rows = _assign(rows, partial(page_views.directions, given), "traffic_in", "traffic_out")
    scaled = {x: col(x) * settings.traffic_scale for x in ("traffic_in", "traffic_out")}
    of_routes = ["visit", "sequence"] if parts.are_routes else []
    rows = rows.select("part", "id", *of_routes, **scaled)
    if settings.missing_traffic == "estimate":
        rows = _with_estimated_nodes(rows, whole)
    rows = _with_degrees(rows, parts, whole)
    rows = _assign(rows, partial(adjustments.carried_traffic, settings.set_aside), *_SIDES)
    rows = backend.materialize(rows)

    totals = rows.group_by(
        "part",
        **{side: total(side) for side in _SIDES},
        given=total("traffic_in"),
        rows=aggregates.count(),
        edges=total(when(col("departures") > 0, col("out_degree"), 0)),
    )
    totals = backend.materialize(_with_factors(totals, counted_sides, settings))
    edge_count = _report(totals, parts, settings, notes)
    if parts.edges:
        _report_set_aside(rows, notes)
    factors = totals.select("part", "arrivals_factor", "departures_factor", "has_arrivals")
    balanced = {side: col(side) * col(f"{side}_factor") for side in _SIDES}
    adjusted = rows.join_by_number(factors, "part").select(
        "part",
        "id",
        *(["edge_set"] if parts.edges else []),
        *of_routes,
        traffic_in=balanced["arrivals"],
        traffic_out=balanced["departures"],
        departures=when(col("has_arrivals"), balanced["departures"], 0.0),
        unplaced=col("traffic_out") - col("departures"),
    )
    if parts.are_routes:
        adjusted = backend.materialize(adjusted)
        report_route_loads(adjusted, parts, settings, notes)
    sizes: PartsSummary = {"by": list(parts.names), "count": parts.count, "edges": edge_count}
    return PartTraffic(adjusted, totals.select("part", "rows", "edges"), sizes)


def _assign(
    rows: Relation, node_formula: Callable[[NodeColumns], Mapping[str, Values]], *names: str
) -> Relation:
    def result(name: str) -> Expression:
        return formula(lambda column: node_formula(NodeColumns(column))[name])

    return rows.with_columns(**{name: result(name) for name in names})


def _with_estimated_nodes(rows: Relation, whole: Relation) -> Relation:
    """Spread the estimate for a node with no row in any part as the other nodes' traffic is."""
    degrees = {"traffic_in": "in_degree", "traffic_out": "out_degree"}
    listed = rows.join(whole.select("id", *degrees.values()), ["id"], "inner")
    of_whole = whole.join(rows, ["id"], "semi").aggregate(**{x: total(x) for x in degrees})
    shares = listed.group_by(
        "part",
        **{
            f"{x}_share": total(when(col(degree) > 0, col(x) / (of_whole[x] or 1.0), 0.0))
            for x, degree in degrees.items()
        },
    )
    unlisted = whole.join(rows, ["id"], "anti").join(shares, [], "cross")
    estimates = {x: col(x) * col(f"{x}_share") for x in degrees}
    return union([rows, unlisted.select("part", "id", **estimates)])


def _with_degrees(rows: Relation, parts: Parts, whole: Relation) -> Relation:
    if parts.edges is None:
        return rows.join(whole.select("id", *_DEGREES), ["id"], "inner")
    rows = rows.join_by_number(parts.keys.select("part", "edge_set"), "part")
    for degree, end in _DEGREES.items():
        own, node = (f"{end}_visit", "visit") if parts.are_routes else (end, "id")
        at_end = parts.edges.group_by("edge_set", own, **{degree: aggregates.count()})
        rows = rows.join(at_end.rename(**{own: node}), ["edge_set", node], "left")
    return rows.with_columns(**{x: coalesce(col(x), 0) for x in _DEGREES})


def _with_factors(totals: Relation, counted_sides: Collection[str], settings: Settings) -> Relation:
    """Add the factors that balance each part. One that lacks a side stays as it is."""
    common = formula(lambda sums: adjustments.common_total(sums, counted_sides, settings))
    is_balanced = (col("arrivals") > 0) & (col("departures") > 0)
    is_asked = bool(settings.balance or settings.entry_share)
    return totals.with_columns(
        **{
            f"{x}_factor": when(is_balanced, common / col(x) if is_asked else 1.0, 1.0)
            for x in _SIDES
        },
        has_arrivals=col("arrivals") > 0,
    )


def _report(totals: Relation, parts: Parts, settings: Settings, notes: Notes) -> int:
    """Record what was done to the parts, one adjustment for each kind, and count their edges."""
    # The gap is what is left once `--entry-share` has scaled both sides.
    gap = abs(col("departures") * (col("departures_factor") - col("arrivals_factor")))
    is_scaled = gap > col("departures") * 1e-12
    lacks_arrivals = (col("departures") > 0) & ~col("has_arrivals")
    found = totals.aggregate(
        edges=total("edges"),
        departures=total("departures"),
        scaled=aggregates.count_if(is_scaled),
        gap=total(gap),
        lacking=aggregates.count_if(lacks_arrivals),
        lacking_departures=total(when(lacks_arrivals, col("departures"), 0.0)),
    )
    if not found["edges"]:
        raise InputError(
            "No part has departures from a node with an out-edge, so there is nothing to share "
            "out. Check the traffic columns, and that the tables write ids and keys the same way."
        )
    if found["scaled"]:
        advice = " With --no-balance the departures are shared out as they were counted."
        if settings.balance_to or settings.entry_share:  # it is refused or has no effect then
            advice = ""
        notes.adjusted(
            "parts_balanced",
            f"Balanced the traffic of {counted(found['scaled'], 'part')}, in which the arrivals "
            f"and the departures differed by {found['gap'] / found['departures']:.1%} in all."
            + advice,
            amount=found["gap"],
            parts=found["scaled"],
        )
    if found["lacking"]:
        lacking = parts.keys.join(totals.where(lacks_arrivals), ["part"], "semi")
        notes.adjusted(
            "parts_without_arrivals",
            f"Gave the whole's shares to {amount(found['lacking_departures'])} departures in "
            f"{counted(found['lacking'], 'part')} with no arrivals "
            f"(e.g. {ids.key_examples(lacking)}).",
            amount=found["lacking_departures"],
            parts=found["lacking"],
        )
    return int(found["edges"])


def _report_set_aside(rows: Relation, notes: Notes) -> None:
    """Report the traffic that has no edge in its own part. The whole may have had one for it."""
    left = rows.aggregate(
        departures=total(col("traffic_out") - col("departures")),
        arrivals=total(col("traffic_in") - col("arrivals")),
    )
    if any(left.values()):
        notes.adjusted(
            "set_aside_in_parts",
            f"Set aside {amount(left['departures'])} departures and {amount(left['arrivals'])} "
            "arrivals at nodes that have no edge for them in their part.",
            amount=left["departures"],
            arrivals=left["arrivals"],
        )


def report_route_loads(visits: Relation, parts: Parts, settings: Settings, notes: Notes) -> None:
    """Check the routes' adjusted traffic."""
    _report_negative_loads(visits, parts, notes)
    rows, arrivals = visits.aggregate(rows=aggregates.count(), x=total("traffic_in")).values()
    if (settings.alpha - 1) * rows > MAX_PRIOR_SHARE * arrivals:
        notes.warn(
            f"The prior adds {settings.alpha - 1:g} to the arrivals of each stop, which average "
            f"{amount(arrivals / rows)}, so the flows will not meet the counts closely. For flows "
            "that do, pass --alpha 1 --beta 0."
        )


def _report_negative_loads(visits: Relation, parts: Parts, notes: Notes) -> None:
    """Name the routes on which more people get off than are on board."""
    places = visits.group_by("part", "sequence", on=total("traffic_out"), off=total("traffic_in"))
    places = places.with_columns(change=col("on") - col("off"))
    loads = places.with_running_total("load", "part", "sequence", "change")
    # People get off before others get on.
    loads = loads.with_columns(deficit=col("on") - col("load"))
    routes = loads.group_by("part", deficit=aggregates.greatest("deficit"), riders=total("off"))
    faulty = routes.where((col("deficit") > col("riders") * MAX_IMBALANCE) & (col("riders") > 0))
    if not (count := faulty.count()):
        return
    at = faulty.join(loads, ["part", "deficit"], "inner").group_by(
        "part", "deficit", "riders", sequence=aggregates.least("sequence")
    )
    named = at.join(parts.keys, ["part"], "inner")
    worst = (
        named.with_columns(**ids.keys_as_text(named))
        .sort("part", descending="deficit")
        .take(MAX_EXAMPLES)
    )
    examples = [parts.key_of(row) for row in worst]
    shown = (
        f"{'' if parts.is_implied else part_names([key]) + ' with '}a load of "
        f"-{amount(row['deficit'])} at number {row['sequence']:g} "
        f"(of {amount(row['riders'])} riders)"
        for key, row in zip(examples, worst, strict=True)
    )
    which = "" if parts.is_implied else f" in {count:,} of the {counted(parts.count, 'part')}"
    notes.warn(
        f"More people get off than are on board{which}, so the flows there keep the departures and "
        f"miss some arrivals. The worst: {'; '.join(shown)}."
    )
