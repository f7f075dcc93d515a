"""Soft arrivals: trust them only to a degree, everywhere or in the groups that are overloaded.

This is unbalanced matrix scaling (Chizat, Peyré, Schmitzer and Vialard 2018); `model` has its
formulas. Groups share no choice, so each is then fitted on its own traffic, and a fault in one
cannot reach another.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Values
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility.overloads import Overload
from choicerank_spark.core.inflow import assign_inflow
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import EXAMPLES, amount, counted, listing
from choicerank_spark.options.settings import SOFT_TRUST, Settings


def soften_everywhere(engine: Engine, settings: Settings) -> None:
    """Trust all arrivals to the degree that was asked for. The engine must have its groups."""
    _separate_groups(engine, settings.balance)
    engine.assign(lambda v: {"softness": _softness(settings.first_trust)})


def soften_overloaded(
    engine: Engine, overloads: list[Overload], is_first: bool, settings: Settings, notes: Notes
) -> bool:
    """Mend the groups that these sets lie in. Tell whether any needed more than its own totals."""
    if is_first:
        max(overloads, key=lambda found: found.severity).mark(engine)
        _narrow_overload(engine)
        _report_overload(engine, notes)
        _separate_groups(engine, settings.balance)
    # The set with the largest excess takes in most groups at once.
    max(overloads, key=lambda found: found.load - found.room).mark(engine)
    # Later sets were found with the groups apart, so only rounding can fail to confirm one.
    if is_needed := _narrow_overload(engine) or not is_first:
        engine.group_totals(lambda v: {"load": v.sunk})
        softness = _softness(SOFT_TRUST)
        engine.assign(lambda v: {"softness": np.where(v.load > 0, softness, v.softness)})
    engine.drop("level", "best", "sunk", "trapped", "load")
    return is_needed


def report_softening(engine: Engine, trust: float, notes: Notes) -> None:
    """Say where the remedy softened the arrivals."""
    soft = engine.totals(lambda v: {"nodes": np.where(v.softness > 0, 1.0, 0.0)})["nodes"]
    busiest = engine.leaders(lambda v: v.softness * v.full_credit, EXAMPLES)
    examples = [node for node, _ in busiest]
    notes.adjusted(
        "soft_arrivals",
        f"Trusted the arrivals to a degree of {trust:g} in the overloaded groups, which have "
        f"{counted(soft, 'node')} (e.g. {listing(examples)}). --traffic-trust sets the degree.",
        traffic_trust=trust,
        nodes=int(soft),
        examples=examples,
    )


def _softness(trust: float) -> float:
    return (1 - trust) / trust


def _separate_groups(engine: Engine, balance: bool) -> None:
    """Prepare for softening. `placed` keeps the departures that the expected counts share out."""
    engine.assign(lambda v: {"placed": v.departures, "full_credit": v.credit})
    if not balance:
        return
    # One factor for the whole graph would carry one group's fault into all the others.
    _sum_by_group(engine, lambda v: v.departures, lambda v: v.arrivals)
    engine.gather("load", "load", "max")
    engine.gather("room", "room", "max")
    engine.assign(lambda v: {"departures": model.ratio(v.departures, v.load) * v.room})
    engine.drop("load", "room")


def _narrow_overload(engine: Engine) -> bool:
    """Keep `sunk` and `trapped` only in groups that are overloaded themselves. Tell if any is."""
    _sum_by_group(engine, lambda v: v.trapped * v.departures, lambda v: v.sunk * v.credit)
    engine.assign(lambda v: {"load": np.where(v.load > v.room * (1 - 1e-13), v.sunk, 0.0)})
    if found := engine.totals(lambda v: {"nodes": v.load})["nodes"] > 0:
        engine.rename("load", "sunk")
        engine.gather("sunk", "load", "max")
        engine.assign(lambda v: {"trapped": v.trapped * v.load})
    engine.drop("load", "room")
    return found


def _report_overload(engine: Engine, notes: Notes) -> None:
    """Name the set that `sunk` and `trapped` mark."""
    sums = engine.totals(
        lambda v: {
            "sources": v.trapped,
            "nodes": v.sunk,
            "departures": v.trapped * v.departures,
            "arrivals": v.sunk * v.arrivals,
        }
    )
    sources = [node for node, _ in engine.leaders(lambda v: v.trapped * v.departures, EXAMPLES)]
    targets = [node for node, _ in engine.leaders(lambda v: v.sunk * v.credit, EXAMPLES)]
    notes.adjusted(
        "overload",
        f"The paper's estimate does not exist: {amount(sums['departures'])} departures from "
        f"{counted(sums['sources'], 'node')} (e.g. {listing(sources)}) can only reach "
        f"{counted(sums['nodes'], 'node')} (e.g. {listing(targets)}), where the arrivals total "
        f"{amount(sums['arrivals'])}. Fitted each group of nodes on its own traffic.",
        nodes=int(sums["nodes"]),
        amount=sums["departures"],
        arrivals=sums["arrivals"],
        examples=targets,
        sources=sources,
    )


def _sum_by_group(
    engine: Engine, sent: Callable[[Columns], Values], room: Callable[[Columns], Values]
) -> None:
    """Assign `load`, what is sent into the node's group, and the group's `room`."""
    engine.assign(lambda v: {"strength": 1.0})
    assign_inflow(engine, "load", sent)
    engine.group_totals(lambda v: {"load": v.load, "room": room(v)})
