"""Turn the given traffic into traffic that the edges can carry, and report each change."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import partial
from urllib.parse import unquote

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import NO_COUNT, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import missing_counts, page_views
from choicerank_spark.core.traffic.missing_counts import UNLISTED
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.core.traffic.unit import find_unit, report_prior
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, listing
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import Sizes

# So many unmatched ids of each table are compared, to find one id spelled in two ways.
MAX_COMPARED = 200
# Counters miss some people, but two counts of the same trips do not differ by more than this.
MAX_RATIO = 1.5
SIDES = ("arrivals", "departures")


def plain_spelling(text: str) -> str:
    """Return an id without its case, its spacing, a last full stop and leading zeros."""
    return re.sub(r"[\s_]|\.$|^0+", "", unicodedata.normalize("NFKC", text).casefold())


# What a spelling may differ in, and what is left of it without that.
_SPELLING_DIFFERENCES: dict[str, Callable[[str], str]] = {
    (
        "write the accents of some ids in different Unicode forms, e.g. {}, so they do not match. "
        "Normalise both to NFC."
    ): lambda text: unicodedata.normalize("NFC", text),
    (
        "differ in the quotes around some ids, e.g. {}. If no value in the files is enclosed in "
        "quotes, pass --no-quoted; if those are no part of the ids, --quoted."
    ): lambda text: text.strip('"'),
    "seem to spell some URLs differently, e.g. {}. --url-ids matches them.": lambda text: (
        unquote(re.sub(r"^https?://[^/]*|/?([?#].*)?$", "", text)) or "/" if "/" in text else text
    ),
    (
        "have ids that differ only in case, spacing, a full stop or leading zeros, e.g. {}, so "
        "they do not match. If they are one node, write them alike."
    ): plain_spelling,
}

_ISOLATED = NodeAdjustment(
    "isolated_vertices",
    lambda v: np.where(v.in_degree + v.out_degree > 0, 0.0, 1.0),
    "{nodes} with no edge: nothing to estimate, marked `isolated`",
)
_SET_ASIDE = {
    "departures": NodeAdjustment(
        "departures_set_aside",
        lambda v: np.where(v.out_degree > 0, 0.0, v.traffic_out),
        "Set aside {amount} departures at {nodes} with no out-edge",
    ),
    "arrivals": NodeAdjustment(
        "arrivals_set_aside",
        lambda v: v.traffic_in - v.arrivals,
        "Set aside {amount} arrivals at {nodes} with no in-edge",
    ),
}


def adjust(
    engine: Engine, settings: Settings, notes: Notes, unit_of_parts: float | None = None
) -> dict[str, float]:
    """Assign `arrivals`, `departures`, the prior and `posterior_count`.

    Return the traffic's totals and its `unit`. Parts show the unit better than their sums do, and
    report their own scaling.
    """
    scale, counted_sides = settings.traffic_scale, page_views.counted_sides(engine)
    if engine.has("traffic"):
        page_views.assign_directions(engine, settings, notes)
    if scale != 1:
        engine.assign(lambda v: {name: v[name] * scale for name in ("traffic_in", "traffic_out")})
        notes.adjusted("traffic_scaled", f"Multiplied all traffic by {scale:g}.", factor=scale)
    given = engine.node_totals(_given_terms)
    _refuse_unusable(engine, given, settings)
    unit, has_parts = unit_of_parts or find_unit(engine), unit_of_parts is not None
    if unit != 1 and not settings.is_prior_given:
        _assign_prior(engine, settings, unit, notes)
    for finding in (UNLISTED, _ISOLATED):
        finding.report(engine, given, notes)
    missing_counts.fill(engine, settings.missing_traffic, unit, notes)

    engine.assign(partial(carried_traffic, settings.set_aside))
    sums = given | engine.node_totals(_carried_terms) | {"unit": unit}
    for side, finding in _SET_ASIDE.items():
        finding.report(engine, sums, notes, given[f"given_{side}"])
    # Parts may have edges of their own, and so compare the totals themselves.
    require_like_totals(sums, [] if has_parts else counted_sides, settings)
    total = float(common_total(sums.__getitem__, counted_sides, settings))
    if settings.entry_share:
        page_views.report_entry_share(sums, settings.entry_share, notes)
    if settings.balance or settings.entry_share:
        is_quiet = bool(settings.entry_share or has_parts)
        for side in SIDES:
            _scale(engine, side, total, sums, Notes(quiet=True) if is_quiet else notes)
    engine.assign(lambda v: {"posterior_count": v.arrivals + (v.alpha - 1)})
    engine.drop("traffic_in", "listed", *NO_COUNT.values())
    return sums


def carried_traffic(set_aside: bool, v: NodeColumns) -> dict[str, Values]:
    """Return the `arrivals` and `departures` that a node's edges can carry."""
    return {
        "arrivals": np.where(v.in_degree > 0, v.traffic_in, 0.0) if set_aside else v.traffic_in,
        # The model has no term for departures from a dead end, set aside or not.
        "departures": np.where(v.out_degree > 0, v.traffic_out, 0.0),
    }


def common_total(
    sums: Callable[[str], Values],
    counted_sides: Collection[str],
    settings: Settings,
    is_part: bool = False,
) -> Values:
    """Return the total that both sides are scaled to, from theirs and that of the `given` views."""
    if settings.entry_share:
        return np.minimum(sums("given") * (1 - settings.entry_share), sums("arrivals"))
    if settings.balance_to or len(counted_sides) < 2:
        return sums(settings.balance_to or next(iter(counted_sides), "arrivals"))
    # A trip belongs to the part in which it began. Counters miss people, and seldom invent them.
    return sums("departures") if is_part else np.maximum(sums("departures"), sums("arrivals"))


def sizes(sums: dict[str, float]) -> Sizes:
    """Return the summary's `sizes` from what `adjust` returned."""
    counts: Sizes = {"nodes": int(sums["nodes"]), "edges": int(sums["edges"])}
    return {**counts, "arrivals": sums["arrivals"], "departures": sums["departures"]}


def _given_terms(v: NodeColumns) -> dict[str, Values | Maximum]:
    return {
        "nodes": 1.0,
        "edges": v.out_degree,
        "given_arrivals": v.traffic_in,
        "given_departures": v.traffic_out,
        "most": Maximum(np.maximum(v.traffic_in, v.traffic_out)),
        **UNLISTED.terms(v),
        **_ISOLATED.terms(v),
    }


def _carried_terms(v: NodeColumns) -> dict[str, Values]:
    return {
        "arrivals": v.arrivals,
        "departures": v.departures,
        "given": v.traffic_in,
        "isolated_views": _ISOLATED.amount_at_node(v) * v.traffic_in,
        **{name: x for finding in _SET_ASIDE.values() for name, x in finding.terms(v).items()},
    }


def _assign_prior(engine: Engine, settings: Settings, unit: float, notes: Notes) -> None:
    if settings.interval and unit < 1:
        raise InputError(
            "--interval measures the noise of counting, and this traffic is not whole counts. "
            "Turn it into counts with --traffic-scale, or use --count-interval."
        )
    alpha, beta = settings.with_prior_for(unit).prior
    engine.assign(lambda v: {"alpha": alpha, "beta": beta})
    report_prior(unit, notes)


def _refuse_unusable(engine: Engine, sums: dict[str, float], settings: Settings) -> None:
    if sums["most"] > model.MAX_TRAFFIC:
        raise InputError(
            f"Traffic of {sums['most']:g} is past the limit of {model.MAX_TRAFFIC:g}. "
            "Bring it down with --traffic-scale."
        )
    if sums["missing_vertices"] + sums["isolated_vertices"] == sums["nodes"]:
        on_edges, listed = (listing(x.examples(engine, 3)) for x in (UNLISTED, _ISOLATED))
        fix = "Check --id-column, and that both write ids the same way (case, leading zeros)."
        if "/" in on_edges and "/" in listed:
            fix = f"To match URLs with paths, pass --url-ids. Otherwise c{fix[1:]}"
        raise InputError(
            f"The tables share no id: the edges have {on_edges} and the vertices {listed}. {fix}"
        )
    if sums["missing_vertices"] and sums["isolated_vertices"] and not settings.missing_traffic:
        _refuse_similar_ids(engine)


def _refuse_similar_ids(engine: Engine) -> None:
    """Refuse ids on the edges that differ from an id among the vertices only in spelling."""
    on_edges, listed = (
        [node for node in finding.examples(engine, MAX_COMPARED) if isinstance(node, str)]
        for finding in (UNLISTED, _ISOLATED)
    )
    for how, spelling in _SPELLING_DIFFERENCES.items():
        common = set(map(spelling, on_edges)) & set(map(spelling, listed))
        if alike := sorted(x for x in on_edges if spelling(x) in common):
            raise InputError(
                f"The two tables {how.format(listing(alike[:MAX_EXAMPLES]))} If they are different "
                "nodes, pass --missing-traffic estimate or --missing-traffic zero."
            )


def require_like_totals(
    sums: Mapping[str, float], counted_sides: Collection[str], settings: Settings
) -> None:
    """Refuse totals that cannot be two counts of the same trips."""
    totals = f"{amount(sums['departures'])} departures and {amount(sums['arrivals'])} arrivals"
    smaller, larger = sorted(sums[side] for side in SIDES)
    if not smaller:
        raise InputError(
            f"The edges can carry {totals}, so there is nothing to estimate from. Check the "
            "traffic columns, the direction of the edges, and that both tables write ids alike."
        )
    is_decided = settings.balance_to or not settings.balance
    if len(counted_sides) == 2 and larger > MAX_RATIO * smaller and not is_decided:
        raise InputError(
            f"The edges can carry {totals}, which differ {larger / smaller:,.1f}-fold, though "
            "every trip is one of each. Check that the two have the same unit and period, and that "
            "no table is cut short. To keep one total and scale the other, pass --balance-to "
            "departures or --balance-to arrivals."
        )


def _scale(engine: Engine, side: str, total: float, sums: dict[str, float], notes: Notes) -> None:
    """Scale the arrivals or the departures to this total, and update `sums`."""
    before = sums[side]
    if before == 0 or abs(total - before) <= 1e-13 * total:
        return
    engine.assign(lambda v: {side: v[side] / before * total})
    factor, other = min(total / before, 1e300), "departures" if side == "arrivals" else "arrivals"
    notes.adjusted(
        f"{side}_scaled",
        f"Scaled the {side} by {factor:.6g}, from {amount(before)} to match the "
        f"{amount(total)} {other}.",
        factor=factor,
        share=abs(total - before) / max(sums[f"given_{side}"], before),
    )
    sums[side] = total
