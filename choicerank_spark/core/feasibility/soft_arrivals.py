"""Find the sets of nodes that leave the posterior with no maximiser, and soften their arrivals.

No maximiser exists exactly when some set S of nodes is *overloaded*: the departures that can only
go to S (its load) reach Σ_S (c⁻ + α − 1) (its capacity). The strengths in S then fall towards 0, so
the sets worth trying are all the nodes that are weaker than some threshold. One pass of messages
tries every threshold. A set that is found is a proof, so traffic that has an estimate is never
taken for traffic that has none.

The fit has to match soft arrivals only to a degree. This is unbalanced matrix scaling (Chizat,
Peyré, Schmitzer and Vialard 2018); `model` has its formulas. Groups share no choice, so each is
then fitted on its own traffic, and a fault in one cannot reach another.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.model import THETA_LIMIT
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.fitted_arrivals import assign_inflow
from choicerank_spark.errors import MAX_EXAMPLES, amount, counted, listing
from choicerank_spark.options.settings import SOFT_TRUST, Settings

BINS_PER_NAT = 16
_SOFT_THETA = 2 * THETA_LIMIT  # above every θ


@dataclass(frozen=True)
class Overload:
    """An overloaded set, which is the nodes whose `theta_bin` is at most `max_theta_bin`."""

    max_theta_bin: float
    load: float
    capacity: float

    @property
    def severity(self) -> float:
        """Return the Poisson deviance of the load from the capacity, for ranking sets."""
        return self.load * math.log(self.load / self.capacity) - self.load + self.capacity

    def mark(self, engine: Engine) -> None:
        """Assign `is_overloaded` to the set, and `is_confined` to sources with no other target."""
        engine.assign(
            lambda v: {
                "is_overloaded": np.where(
                    v.theta_bin > self.max_theta_bin, 0.0, np.minimum(v.in_degree, 1.0)
                ),
                "is_confined": np.where(
                    v.max_target_bin > self.max_theta_bin, 0.0, np.where(v.departures > 0, 1.0, 0.0)
                ),
            }
        )


def find_overloads(engine: Engine) -> list[Overload]:
    """Return the overloaded sets that `theta` shows, smallest first. Each holds those before it."""
    engine.assign(
        lambda v: {
            "theta_bin": np.floor(np.where(v.softness > 0, _SOFT_THETA, v.theta) * BINS_PER_NAT)
        }
    )
    engine.gather("theta_bin", "max_target_bin", "max")
    capacity_at = engine.histogram(
        lambda v: {"bin": v.theta_bin, "mass": np.where(v.in_degree > 0, _capacity(v), 0.0)}
    )
    load_at = engine.histogram(lambda v: {"bin": v.max_target_bin, "mass": v.departures})
    capacity = load = 0.0
    found = []
    for level in sorted((capacity_at.keys() | load_at.keys()) - {_SOFT_THETA * BINS_PER_NAT}):
        capacity += capacity_at.get(level, 0.0)
        load += load_at.get(level, 0.0)
        # Spare capacity within the rounding of the counts cannot keep the strengths finite.
        if load > 0 and load >= capacity * (1 - 1e-14):
            found.append(Overload(level, load, capacity))
    if not found:
        engine.drop("theta_bin", "max_target_bin")
    return found


def soften_everywhere(engine: Engine, settings: Settings) -> None:
    """Trust all arrivals to the degree that was asked for, after `balance_by_group`."""
    engine.assign(lambda v: {"softness": _softness(settings.initial_trust)})


def soften_overloaded(
    engine: Engine, overloads: list[Overload], is_first: bool, settings: Settings, notes: Notes
) -> bool:
    """Remove these overloads, and tell whether that needed any arrivals to be softened.

    The first time, each group's departures are scaled to its own arrivals, which may be enough. The
    arrivals are softened in the groups that are still overloaded after that.
    """
    if is_first:
        max(overloads, key=lambda found: found.severity).mark(engine)
        _restrict_to_overloaded_groups(engine)
        _report_overload(engine, notes)
        balance_by_group(engine, settings.balance)
    # The set with the largest excess takes in most groups at once.
    max(overloads, key=lambda found: found.load - found.capacity).mark(engine)
    # Later sets were found with the groups apart, so only rounding can fail to confirm one.
    if is_needed := _restrict_to_overloaded_groups(engine) or not is_first:
        _soften_marked_groups(engine)
    engine.drop("theta_bin", "max_target_bin", "is_overloaded", "is_confined", "load")
    return is_needed


def soften_overloaded_nodes(engine: Engine) -> None:
    """Soften the groups in which one node is overloaded by the sources that have no other edge.

    That is the commonest overload, and finding it needs no rounds. Call `balance_by_group` first.
    """
    engine.assign(lambda v: {"strength": 1.0})
    assign_inflow(engine, "load", lambda v: np.where(v.out_degree > 1, 0.0, v.departures))
    engine.assign(lambda v: {"is_overloaded": np.where(v.load > _capacity(v), 1.0, 0.0)})
    if engine.node_totals(lambda v: {"nodes": v.is_overloaded})["nodes"]:
        _soften_marked_groups(engine)
    engine.drop("is_overloaded", "load")


def report_softening(engine: Engine, trust: float, notes: Notes) -> None:
    """Record an adjustment that names the nodes whose arrivals were softened."""
    soft = engine.node_totals(lambda v: {"nodes": np.where(v.softness > 0, 1.0, 0.0)})["nodes"]
    busiest = engine.top_nodes(lambda v: v.softness * v.full_posterior_count, MAX_EXAMPLES)
    examples = [node for node, _ in busiest]
    notes.adjusted(
        "soft_arrivals",
        f"Trusted the arrivals to a degree of {trust:g} in the overloaded groups, which have "
        f"{counted(soft, 'node')} (e.g. {listing(examples)}). --traffic-trust sets the degree.",
        traffic_trust=trust,
        nodes=int(soft),
        examples=examples,
    )


def _capacity(v: NodeColumns) -> Floats:
    """Return c⁻ + α − 1, raised where rounding hides the prior, since a load of c⁻ always fits."""
    return np.maximum(v.posterior_count, v.arrivals * (1 + 1e-12))


def _soften_marked_groups(engine: Engine) -> None:
    engine.group_totals(lambda v: {"load": v.is_overloaded})
    softness = _softness(SOFT_TRUST)
    engine.assign(lambda v: {"softness": np.where(v.load > 0, softness, v.softness)})


def _softness(trust: float) -> float:
    return (1 - trust) / trust


def balance_by_group(engine: Engine, balance: bool) -> None:
    """Save the traffic as it is and, if asked, scale each group's departures to its arrivals."""
    engine.assign(lambda v: {"placed": v.departures, "full_posterior_count": v.posterior_count})
    if not balance:
        return
    # One factor for the whole graph would carry one group's fault into all the others.
    _sum_by_group(engine, lambda v: v.departures, lambda v: v.arrivals)
    # A source's weights cancel in the ratio, and those of 0 keep other groups out of it.
    engine.gather("load", "load", "weighted")
    engine.gather("capacity", "capacity", "weighted")
    engine.assign(lambda v: {"departures": model.safe_divide(v.departures, v.load) * v.capacity})
    engine.drop("load", "capacity")


def _restrict_to_overloaded_groups(engine: Engine) -> bool:
    """Unmark the groups that are not overloaded themselves, and tell whether any is left."""
    _sum_by_group(
        engine,
        lambda v: v.is_confined * v.departures,
        lambda v: v.is_overloaded * _capacity(v),
    )
    engine.assign(
        lambda v: {"load": np.where(v.load > v.capacity * (1 - 1e-13), v.is_overloaded, 0.0)}
    )
    if found := engine.node_totals(lambda v: {"nodes": v.load})["nodes"] > 0:
        engine.rename("load", "is_overloaded")
        engine.gather("is_overloaded", "load", "max")
        engine.assign(lambda v: {"is_confined": v.is_confined * v.load})
    engine.drop("load", "capacity")
    return found


def _report_overload(engine: Engine, notes: Notes) -> None:
    """Record an adjustment that names the set which `Overload.mark` has marked."""
    sums = engine.node_totals(
        lambda v: {
            "sources": v.is_confined,
            "nodes": v.is_overloaded,
            "departures": v.is_confined * v.departures,
            "arrivals": v.is_overloaded * v.arrivals,
        }
    )
    sources = [
        node for node, _ in engine.top_nodes(lambda v: v.is_confined * v.departures, MAX_EXAMPLES)
    ]
    targets = [
        node
        for node, _ in engine.top_nodes(lambda v: v.is_overloaded * v.posterior_count, MAX_EXAMPLES)
    ]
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
    engine: Engine, sent: Callable[[NodeColumns], Values], capacity: Callable[[NodeColumns], Values]
) -> None:
    """Assign to each node its group's `load`, from what is `sent`, and its `capacity`."""
    engine.assign(lambda v: {"strength": 1.0})
    assign_inflow(engine, "load", sent)
    engine.group_totals(lambda v: {"load": v.load, "capacity": capacity(v)})
