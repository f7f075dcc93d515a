"""Turn the given traffic into traffic that the edges can carry, and report each change."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection
from functools import partial
from urllib.parse import unquote

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import missing_nodes, page_views
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, listing
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import Sizes

# So many unmatched ids of each table are compared, to find one id spelled in two ways.
MAX_COMPARED = 200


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
_SET_ASIDE = (
    NodeAdjustment(
        "departures_set_aside",
        lambda v: np.where(v.out_degree > 0, 0.0, v.traffic_out),
        "Set aside {amount} departures at {nodes} with no out-edge",
    ),
    NodeAdjustment(
        "arrivals_set_aside",
        lambda v: v.traffic_in - v.arrivals,
        "Set aside {amount} arrivals at {nodes} with no in-edge",
    ),
)


def adjust(engine: Engine, settings: Settings, notes: Notes) -> dict[str, float]:
    """Assign `arrivals`, `departures` and `posterior_count`, and return the traffic's totals."""
    scale, counted_sides = settings.traffic_scale, page_views.counted_sides(engine)
    if engine.has("traffic"):
        page_views.assign_directions(engine, settings, notes)
    if scale != 1:
        engine.assign(lambda v: {name: v[name] * scale for name in ("traffic_in", "traffic_out")})
        notes.adjusted("traffic_scaled", f"Multiplied all traffic by {scale:g}.", factor=scale)
    if settings.missing_traffic == "estimate":
        missing_nodes.estimate_traffic(engine, notes)
    engine.assign(partial(carried_traffic, settings.set_aside))
    sums = engine.node_totals(_terms)
    _refuse_unusable(engine, sums)
    _report(engine, sums, settings, notes)
    total = float(common_total(sums.__getitem__, counted_sides, settings))
    if settings.entry_share:
        page_views.report_entry_share(sums, settings.entry_share, notes)
    if settings.balance or settings.entry_share:
        for side in ("arrivals", "departures"):
            _scale(engine, side, total, sums, Notes(quiet=True) if settings.entry_share else notes)
    engine.assign(lambda v: {"posterior_count": v.arrivals + (v.alpha - 1)})
    engine.drop("traffic_in", "listed")
    return sums


def carried_traffic(set_aside: bool, v: NodeColumns) -> dict[str, Values]:
    """Return the `arrivals` and `departures` that a node's edges can carry."""
    return {
        "arrivals": np.where(v.in_degree > 0, v.traffic_in, 0.0) if set_aside else v.traffic_in,
        # The model has no term for departures from a dead end, set aside or not.
        "departures": np.where(v.out_degree > 0, v.traffic_out, 0.0),
    }


def common_total(
    sums: Callable[[str], Values], counted_sides: Collection[str], settings: Settings
) -> Values:
    """Return the total that both sides are scaled to, from theirs and that of the `given` views."""
    if settings.entry_share:
        return np.minimum(sums("given") * (1 - settings.entry_share), sums("arrivals"))
    # By default the side that is known exactly sets the total.
    usual = "departures" if list(counted_sides) == ["departures"] else "arrivals"
    return sums(settings.balance_to or usual)


def sizes(sums: dict[str, float]) -> Sizes:
    """Return the summary's `sizes` from what `adjust` returned."""
    counts: Sizes = {"nodes": int(sums["nodes"]), "edges": int(sums["edges"])}
    return {**counts, "arrivals": sums["arrivals"], "departures": sums["departures"]}


def _terms(v: NodeColumns) -> dict[str, Values | Maximum]:
    terms: dict[str, Values | Maximum] = {
        "nodes": 1.0,
        "edges": v.out_degree,
        "arrivals": v.arrivals,
        "departures": v.departures,
        "given": v.traffic_in,
        "isolated_views": _ISOLATED.amount_at_node(v) * v.traffic_in,
        "prior": np.where(v.traffic_in > 0, v.alpha - 1, 0.0),
        "fractions": np.where(v.traffic_in > np.floor(v.traffic_in), v.listed, 0.0),
        "most": Maximum(np.maximum(v.traffic_in, v.traffic_out)),
        **missing_nodes.terms(v),
    }
    for finding in (missing_nodes.AS_ZERO, _ISOLATED, *_SET_ASIDE):
        terms.update(finding.terms(v))
    return terms


def _refuse_unusable(engine: Engine, sums: dict[str, float]) -> None:
    if sums["most"] > model.MAX_TRAFFIC:
        raise InputError(
            f"Traffic of {sums['most']:g} is past the limit of {model.MAX_TRAFFIC:g}. "
            "Bring it down with --traffic-scale."
        )
    if sums["missing_vertices"] + sums["isolated_vertices"] == sums["nodes"]:
        on_edges, listed = (
            listing(x.examples(engine, 3)) for x in (missing_nodes.AS_ZERO, _ISOLATED)
        )
        fix = "Check --id-column, and that both write ids the same way (case, leading zeros)."
        if "/" in on_edges and "/" in listed:
            fix = f"To match URLs with paths, pass --url-ids. Otherwise c{fix[1:]}"
        raise InputError(
            f"The tables share no id: the edges have {on_edges} and the vertices {listed}. {fix}"
        )


def _report(engine: Engine, sums: dict[str, float], settings: Settings, notes: Notes) -> None:
    unlisted = (
        missing_nodes.ESTIMATED if settings.missing_traffic == "estimate" else missing_nodes.AS_ZERO
    )
    for finding in (unlisted, _ISOLATED, *_SET_ASIDE):
        finding.report(engine, sums, notes)
    if sums["missing_vertices"] and sums["isolated_vertices"]:
        _warn_of_similar_ids(engine, notes)
    if settings.has_prior:
        _warn_of_weak_traffic(sums, notes)
    if settings.missing_traffic is None:
        missing_nodes.warn_if_many(sums, notes)


def _warn_of_similar_ids(engine: Engine, notes: Notes) -> None:
    """Warn of ids on the edges that differ from an id among the vertices only in spelling."""
    on_edges, listed = (
        [node for node in finding.examples(engine, MAX_COMPARED) if isinstance(node, str)]
        for finding in (missing_nodes.AS_ZERO, _ISOLATED)
    )
    for how, spelling in _SPELLING_DIFFERENCES.items():
        common = set(map(spelling, on_edges)) & set(map(spelling, listed))
        if alike := sorted(x for x in on_edges if spelling(x) in common):
            notes.warn(f"The two tables {how.format(listing(alike[:MAX_EXAMPLES]))}")
            on_edges = [x for x in on_edges if x not in alike]


def _warn_of_weak_traffic(sums: dict[str, float], notes: Notes) -> None:
    total = sums["given"]
    a_whole = any(abs(total / whole - 1) < 0.01 for whole in (1, 100))
    if sums["fractions"] and sums["prior"] and (a_whole or total < sums["prior"]):
        notes.warn(
            f"The traffic totals {amount(total)} and looks like shares, not counts, so the prior "
            "will swamp it. Pass the real total as --traffic-scale (a hundredth of it for "
            "percentages), or a large number if it is unknown."
        )
    elif not sums["arrivals"] or not sums["departures"]:
        notes.warn(
            "No traffic runs along the edges, so the estimate is little more than the prior. "
            "Check the traffic columns, and that both tables write ids the same way."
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
    )
    sums[side] = total
