"""Find the arrivals that a fit's flows imply, and compare them with those that were given."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, amount

MAX_MISSED_SHARE = 0.1


def assign_inflow(engine: Engine, into: str, sent: Callable[[NodeColumns], Values]) -> None:
    """Split what each node has `sent` among its edges, and assign what each node receives.

    Also assigns `normaliser`.
    """
    engine.assign(lambda v: {"saved_departures": v.departures, "departures": sent(v)})
    engine.run_phases()
    engine.assign(lambda v: {"gamma_sum": v.strength * v.gamma_sum})
    engine.rename("gamma_sum", into)
    engine.rename("saved_departures", "departures")


def terms(given: Floats, fitted: Floats) -> dict[str, Floats]:
    """Return a node's terms of the totals that tell how many arrivals are missed."""
    short, over = np.maximum(given - fitted, 0.0), np.maximum(fitted - given, 0.0)
    return {"short": short, "over": over, "given": given, "fitted": fitted}


def missed_and_total(sums: Callable[[str], Values]) -> tuple[Values, Values]:
    """Return the arrivals that are missed and all arrivals, from the totals of `terms`."""
    # The two of each pair are equal once the departures total the arrivals.
    return np.maximum(sums("short"), sums("over")), np.maximum(sums("given"), sums("fitted"))


def missed_share(sums: Mapping[str, float]) -> float:
    """Return the share of the arrivals that is missed, from the totals of `terms`."""
    missed, total = missed_and_total(sums.__getitem__)
    return float(missed / total) if total else 0.0


def measure_arrivals(engine: Engine, notes: Notes) -> float:
    """Assign `fitted_arrivals` and `normaliser`, and return the share of arrivals missed."""
    assign_inflow(engine, "fitted_arrivals", lambda v: v.placed)
    missed = missed_share(engine.node_totals(lambda v: terms(v.arrivals, v.fitted_arrivals)))
    if missed > MAX_MISSED_SHARE:
        too_few = engine.top_nodes(lambda v: v.arrivals - v.fitted_arrivals, MAX_EXAMPLES - 2)
        too_many = engine.top_nodes(lambda v: v.fitted_arrivals - v.arrivals, MAX_EXAMPLES - 2)
        worst = [
            ", ".join(f"{node!r} ({amount(gap)} too {word})" for node, gap in nodes)
            for nodes, word in ((too_few, "few"), (too_many, "many"))
            if nodes
        ]
        notes.warn(
            f"The flows miss {missed:.0%} of the arrivals, most at {'; '.join(worst)}. The traffic "
            "may hold entries from outside, edges may be missing, or the counts may be too small "
            "to outweigh the prior. The vertices' fitted_arrivals show where."
        )
    return missed
