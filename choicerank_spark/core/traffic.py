"""Turn the traffic that was given into traffic that the edges can carry, and say what changed."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Values
from choicerank_spark.core.interface import Engine, Largest
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import EXAMPLES, InputError, counted, listing
from choicerank_spark.options.settings import Settings

MOST_COMPARED = 200  # ids of each table that the other lacks, in the search for twins

# Each finding: how much of it a node has, and the sentence that reports it.
_FINDINGS: dict[str, tuple[Callable[[Columns], Values], str]] = {
    "missing_vertices": (
        lambda v: 1 - v.listed,
        "{nodes} on the edges but not among the vertices: counted as zero traffic",
    ),
    "isolated_vertices": (
        lambda v: np.where(v.in_degree + v.out_degree > 0, 0.0, 1.0),
        "{nodes} with no edge: nothing to estimate, marked `isolated`",
    ),
    "departures_set_aside": (
        lambda v: np.where(v.out_degree > 0, 0.0, v.traffic_out),
        "Set aside {amount} departures at {nodes} with no out-edge",
    ),
    "arrivals_set_aside": (
        lambda v: v.traffic_in - v.arrivals,
        "Set aside {amount} arrivals at {nodes} with no in-edge",
    ),
}


def adjust(engine: Engine, settings: Settings, notes: Notes) -> dict[str, float]:
    """Assign `arrivals`, `departures` and `credit`. Return the totals of the table."""
    scale, keep = settings.traffic_scale, not settings.set_aside
    if scale != 1:
        engine.assign(lambda v: {name: v[name] * scale for name in ("traffic_in", "traffic_out")})
        notes.adjusted("traffic_scaled", f"Multiplied all traffic by {scale:g}.", factor=scale)
    engine.assign(
        lambda v: {
            "arrivals": v.traffic_in if keep else np.where(v.in_degree > 0, v.traffic_in, 0.0),
            # The model has no term for departures from a dead end, set aside or not.
            "departures": np.where(v.out_degree > 0, v.traffic_out, 0.0),
        }
    )
    sums = engine.totals(_terms)
    if sums["most"] > model.MOST_TRAFFIC:
        raise InputError(
            f"Traffic of {sums['most']:g} is past the limit of {model.MOST_TRAFFIC:g}. "
            "Bring it down with --traffic-scale."
        )
    if sums["missing_vertices"] + sums["isolated_vertices"] == sums["nodes"]:
        on_edges, listed = (
            listing(node for node, _ in engine.leaders(_FINDINGS[kind][0], 3))
            for kind in ("missing_vertices", "isolated_vertices")
        )
        raise InputError(
            f"The tables share no id: the edges have {on_edges} and the vertices {listed}. "
            "Check --id-column, and that both write ids the same way (case, leading zeros)."
        )
    for kind in _FINDINGS:
        if sums[f"{kind}_nodes"]:
            _report(engine, notes, kind, sums)
    if sums["missing_vertices"] and sums["isolated_vertices"]:
        _warn_of_twin_ids(engine, notes)
    if settings.has_prior:
        _warn_of_weak_traffic(sums, notes)
    if settings.balance:
        _balance(engine, sums, notes)
    engine.assign(lambda v: {"credit": v.arrivals + (v.alpha - 1)})
    engine.drop("traffic_in", "listed")
    return sums


def report_unplaced(engine: Engine, exit_strength: float, notes: Notes) -> None:
    """Assign `unplaced`: departures from dead ends, and those that the fit sends off the graph."""
    engine.assign(lambda v: {"unplaced": v.departures * model.ratio(v.exit, v.exit + v.offer)})
    if exit_strength:
        sums = engine.totals(lambda v: {"left": v.unplaced, "all": v.departures})
        most = engine.leaders(lambda v: v.unplaced, EXAMPLES)
        named = ", ".join(f"{node!r} ({amount(left)})" for node, left in most)
        share = sums["left"] / sums["all"] if sums["all"] else 0.0
        notes.adjusted(
            "exit",
            f"Let users leave the graph (exit strength {exit_strength:g}): {amount(sums['left'])} "
            f"departures ({share:.1%}) could not be placed on an edge, most at {named or 'none'}.",
            exit_strength=exit_strength,
            amount=sums["left"],
            examples=[node for node, _ in most],
        )
    engine.assign(lambda v: {"unplaced": np.where(v.out_degree > 0, v.unplaced, v.traffic_out)})


def sizes(sums: dict[str, float]) -> dict[str, float]:
    """Return the summary's `sizes` from what `adjust` returned."""
    counts = {name: int(sums[name]) for name in ("nodes", "edges")}
    return {**counts, "arrivals": sums["arrivals"], "departures": sums["departures"]}


def amount(value: float) -> str:
    """Write a count for people."""
    return f"{value:,.0f}" if 100 <= value < 1e15 else f"{value:.4g}"


def _terms(v: Columns) -> dict[str, Values | Largest]:
    terms: dict[str, Values | Largest] = {
        "nodes": 1.0,
        "edges": v.out_degree,
        "arrivals": v.arrivals,
        "departures": v.departures,
        "given": v.traffic_in,
        "prior": np.where(v.traffic_in > 0, v.alpha - 1, 0.0),
        "fractions": np.where(v.traffic_in > np.floor(v.traffic_in), 1.0, 0.0),
        "most": Largest(np.maximum(v.traffic_in, v.traffic_out)),
    }
    for kind, (measure, _) in _FINDINGS.items():
        terms[kind] = found = measure(v)
        terms[f"{kind}_nodes"] = np.where(found > 0, 1.0, 0.0)
    return terms


def _report(engine: Engine, notes: Notes, kind: str, sums: dict[str, float]) -> None:
    measure, sentence = _FINDINGS[kind]
    nodes = int(sums[f"{kind}_nodes"])
    examples = [node for node, _ in engine.leaders(measure, EXAMPLES)]
    text = sentence.format(nodes=counted(nodes, "node"), amount=amount(sums[kind]))
    notes.adjusted(
        kind,
        f"{text} (e.g. {listing(examples)}).",
        nodes=nodes,
        amount=sums[kind],
        examples=examples,
    )


def _warn_of_twin_ids(engine: Engine, notes: Notes) -> None:
    """Point out ids that look the same, one with `ü` and one with `u` and a combining mark."""
    on_edges, listed = (
        {
            unicodedata.normalize("NFC", node)
            for node, _ in engine.leaders(_FINDINGS[kind][0], MOST_COMPARED)
            if isinstance(node, str)
        }
        for kind in ("missing_vertices", "isolated_vertices")
    )
    if twins := sorted(on_edges & listed)[:EXAMPLES]:
        notes.warn(
            f"The two tables write the accents of some ids in different Unicode forms, e.g. "
            f"{listing(twins)}, so they do not match. Normalise both to NFC."
        )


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


def _balance(engine: Engine, sums: dict[str, float], notes: Notes) -> None:
    arrivals, departures = sums["arrivals"], sums["departures"]
    if departures == 0 or abs(arrivals - departures) <= 1e-13 * arrivals:
        return
    engine.assign(lambda v: {"departures": v.departures / departures * arrivals})
    factor = min(arrivals / departures, 1e300)
    notes.adjusted(
        "departures_scaled",
        f"Scaled the departures by {factor:.6g}, from {amount(departures)} to match the "
        f"{amount(arrivals)} arrivals.",
        factor=factor,
    )
    sums["departures"] = arrivals
