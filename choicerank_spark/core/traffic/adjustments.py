"""Turn the given traffic into traffic that the edges can carry, and report each change."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection
from functools import partial
from urllib.parse import unquote

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import page_views
from choicerank_spark.core.traffic.node_adjustment import NodeAdjustment
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import Sizes

# So many unmatched ids of each table are compared, to find one id spelled in two ways.
MAX_COMPARED = 200
# A wrong zero at this share of the edges' ends adds about 0.1 to the KL divergence.
WARNING_SHARE = 0.01
# An export counts as cut to its busiest rows if the missing nodes have fewer edges by this many
# standard errors, and this share of the rows have at most twice the traffic of the last.
TRUNCATION_STANDARD_ERRORS = 5
TRUNCATION_SHARE_NEAR_LAST = 0.2

AS_ZERO = NodeAdjustment(
    "missing_vertices",
    lambda v: 1 - v.listed,
    "{nodes} on the edges but not among the vertices: counted as zero traffic",
)
ESTIMATED = NodeAdjustment(
    "missing_vertices",
    lambda v: 1 - v.listed,
    "{nodes} on the edges but not among the vertices: traffic estimated from their degrees",
)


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
        estimate_missing_traffic(engine, notes)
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
        "missing_ends": (1 - v.listed) * _degree(v),
    }
    for finding in (AS_ZERO, _ISOLATED, *_SET_ASIDE):
        terms.update(finding.terms(v))
    return terms


def _refuse_unusable(engine: Engine, sums: dict[str, float]) -> None:
    if sums["most"] > model.MAX_TRAFFIC:
        raise InputError(
            f"Traffic of {sums['most']:g} is past the limit of {model.MAX_TRAFFIC:g}. "
            "Bring it down with --traffic-scale."
        )
    if sums["missing_vertices"] + sums["isolated_vertices"] == sums["nodes"]:
        on_edges, listed = (listing(x.examples(engine, 3)) for x in (AS_ZERO, _ISOLATED))
        fix = "Check --id-column, and that both write ids the same way (case, leading zeros)."
        if "/" in on_edges and "/" in listed:
            fix = f"To match URLs with paths, pass --url-ids. Otherwise c{fix[1:]}"
        raise InputError(
            f"The tables share no id: the edges have {on_edges} and the vertices {listed}. {fix}"
        )


def _report(engine: Engine, sums: dict[str, float], settings: Settings, notes: Notes) -> None:
    unlisted = ESTIMATED if settings.missing_traffic == "estimate" else AS_ZERO
    for finding in (unlisted, _ISOLATED, *_SET_ASIDE):
        finding.report(engine, sums, notes)
    if sums["missing_vertices"] and sums["isolated_vertices"]:
        _warn_of_similar_ids(engine, notes)
    if settings.has_prior:
        _warn_of_weak_traffic(sums, notes)
    if settings.missing_traffic is None:
        warn_of_missing_nodes(sums, notes)


def _warn_of_similar_ids(engine: Engine, notes: Notes) -> None:
    """Warn of ids on the edges that differ from an id among the vertices only in spelling."""
    on_edges, listed = (
        [node for node in finding.examples(engine, MAX_COMPARED) if isinstance(node, str)]
        for finding in (AS_ZERO, _ISOLATED)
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


def warn_of_missing_nodes(sums: dict[str, float], notes: Notes) -> None:
    """Warn if nodes without a row have so many edges that a wrong zero would spoil the fit."""
    share = sums["missing_ends"] / (2 * sums["edges"])
    if share > WARNING_SHARE:
        notes.warn(
            f"No traffic is given for {counted(sums['missing_vertices'], 'node')} with {share:.0%} "
            "of the edges' ends, and it counts as zero. If the export is cut short or they were "
            "not measured, pass --missing-traffic estimate; if they had none, --missing-traffic "
            "zero."
        )


def estimate_missing_traffic(engine: Engine, notes: Notes) -> None:
    """Give each node without a row as much traffic per edge as the listed nodes have."""
    sums = engine.node_totals(_estimate_terms)
    if not sums["missing"] or not sums["known"]:
        return
    per_in, per_out = (
        sums[f"traffic_{way}"] / sums[f"{way}_degree"] if sums[f"{way}_degree"] else 0.0
        for way in ("in", "out")
    )
    most = _truncation_threshold(engine, sums)

    def guess(v: NodeColumns) -> dict[str, Values]:
        arriving, leaving = per_in * v.in_degree, per_out * v.out_degree
        share = 1 - v.listed
        if most is not None:
            share = share * np.minimum(model.safe_divide(most, arriving + leaving), 1.0)
        return {
            "traffic_in": v.traffic_in + share * arriving,
            "traffic_out": v.traffic_out + share * leaving,
        }

    engine.assign(guess)
    added = engine.node_totals(lambda v: {"added": (1 - v.listed) * v.traffic_in})["added"]
    cut = " The export looks cut to its busiest rows, so none got more than the last row has."
    notes.adjusted(
        "traffic_estimated",
        f"Estimated {amount(added)} arrivals for the nodes without a row, beside the "
        f"{amount(sums['traffic_in'])} that were given.{'' if most is None else cut}",
        amount=added,
        most=most,
    )


def _degree(v: NodeColumns) -> Floats:
    return v.in_degree + v.out_degree


def _known(v: NodeColumns) -> Floats:
    return v.listed * np.minimum(_degree(v), 1.0)


def _estimate_terms(v: NodeColumns) -> dict[str, Values | Maximum]:
    size, known = np.log(np.maximum(_degree(v), 1.0)), _known(v)
    return {
        "known": known,
        "missing": 1 - v.listed,
        "traffic_in": np.where(v.in_degree > 0, v.traffic_in, 0.0),
        "traffic_out": np.where(v.out_degree > 0, v.traffic_out, 0.0),
        "in_degree": known * v.in_degree,
        "out_degree": known * v.out_degree,
        "known_size": known * size,
        "missing_size": (1 - v.listed) * size,
        "squares": size * size,
        "minus_least": Maximum(np.where(known > 0, -(v.traffic_in + v.traffic_out), -np.inf)),
    }


def _truncation_threshold(engine: Engine, sums: dict[str, float]) -> float | None:
    """Return the least listed traffic if the export seems cut to its busiest rows, or None."""
    known, missing, least = sums["known"], sums["missing"], -sums["minus_least"]
    mean = (sums["known_size"] + sums["missing_size"]) / (known + missing)
    variance = max(sums["squares"] / (known + missing) - mean**2, 1e-12)
    gap = sums["known_size"] / known - sums["missing_size"] / missing
    if not least or gap <= TRUNCATION_STANDARD_ERRORS * math.sqrt(
        variance * (1 / known + 1 / missing)
    ):
        return None
    near = engine.node_totals(
        lambda v: {"rows": np.where(v.traffic_in + v.traffic_out > 2 * least, 0.0, _known(v))}
    )
    return least if near["rows"] >= TRUNCATION_SHARE_NEAR_LAST * known else None
