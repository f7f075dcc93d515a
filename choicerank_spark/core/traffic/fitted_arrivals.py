"""Compare the arrivals that a fit's flows imply with the arrivals that were given."""

from __future__ import annotations

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.inflow import assign_inflow
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, amount

MAX_MISSED_SHARE = 0.1


def measure_arrivals(engine: Engine, notes: Notes) -> float:
    """Assign `fitted_arrivals` and `normaliser`, and return the share of arrivals missed."""
    assign_inflow(engine, "fitted_arrivals", lambda v: v.placed)
    sums = engine.node_totals(
        lambda v: {
            "short": np.maximum(v.arrivals - v.fitted_arrivals, 0.0),
            "over": np.maximum(v.fitted_arrivals - v.arrivals, 0.0),
            "given": v.arrivals,
            "fitted": v.fitted_arrivals,
        }
    )
    # The two are equal once the departures total the arrivals.
    total = max(sums["given"], sums["fitted"])
    missed = max(sums["short"], sums["over"]) / total if total else 0.0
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
