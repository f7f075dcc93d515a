"""Send traffic along the edges once, outside the solver, to see how much reaches each node."""

from __future__ import annotations

from collections.abc import Callable

from choicerank_spark.core.columns import NodeColumns, Values
from choicerank_spark.core.engine import Engine


def assign_inflow(engine: Engine, into: str, sent: Callable[[NodeColumns], Values]) -> None:
    """Split what each node has `sent` among its edges, and assign what each node receives.

    Also assigns `normaliser`.
    """
    engine.assign(lambda v: {"saved_departures": v.departures, "departures": sent(v)})
    engine.run_phases()
    engine.assign(lambda v: {"gamma_sum": v.strength * v.gamma_sum})
    engine.rename("gamma_sum", into)
    engine.rename("saved_departures", "departures")
