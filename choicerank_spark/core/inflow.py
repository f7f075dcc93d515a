"""Where departures land: one round of messages outside the solver's own."""

from __future__ import annotations

from collections.abc import Callable

from choicerank_spark.core.columns import Columns, Values
from choicerank_spark.core.engine import Engine


def assign_inflow(engine: Engine, into: str, sent: Callable[[Columns], Values]) -> None:
    """Send these departures along the edges by `strength`, and assign what each node receives.

    Also assigns `offer`. Nobody leaves the graph here, as in the expected counts.
    """
    engine.assign(
        lambda v: {
            "held_departures": v.departures,
            "held_exit": v.exit,
            "departures": sent(v),
            "exit": 0.0,
        }
    )
    engine.run_phases()
    engine.assign(lambda v: {"pull": v.strength * v.pull})
    engine.rename("pull", into)
    engine.rename("held_departures", "departures")
    engine.rename("held_exit", "exit")
