"""Fit some of the parts of `--by` at once, as one graph with a node for each part and node.

No edge joins two parts, so each part is one or more groups of that graph, and the solver needs to
know nothing of them. The edges' weights are the whole's probabilities. A node about which a part
tells nothing keeps the prior's mode, so a quiet part has the whole's shares. Without a prior, a
part whose traffic no flow meets is not refused: its departures are met, and its arrivals nearly.
"""

from __future__ import annotations

from choicerank_spark.core import model
from choicerank_spark.core.columns import NodeColumns, Values
from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.feasibility import empty_edges, soft_arrivals
from choicerank_spark.core.inflow import assign_inflow
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.solver.convergence import residual_terms
from choicerank_spark.core.solver.loop import Progress, RoundCallback, Solver, initial_strength
from choicerank_spark.core.solver.steps import MinoriseMaximise
from choicerank_spark.core.traffic.adjustments import carried_traffic
from choicerank_spark.options.settings import Settings

# Parts start near their estimate, and factorising a batch can cost as much as this many rounds.
ROUNDS_BEFORE_NEWTON = 100


def estimate_parts(
    engine: Engine, settings: Settings, progress: Progress, on_round: RoundCallback
) -> None:
    """Fit the engine's graph, and assign `placed` and `fitted_arrivals`.

    Its nodes must have `traffic_in`, the `departures` to fit, and the `traffic_out` to share out.
    """
    engine.assign(lambda v: {"arrivals": carried_traffic(True, v)["arrivals"]})
    engine.assign(
        lambda v: {
            "posterior_count": v.arrivals + (v.alpha - 1),
            "next_strength": initial_strength(v, settings),
        }
    )
    solver = Solver(engine, settings, progress, on_round, Notes(quiet=True), ROUNDS_BEFORE_NEWTON)
    if not settings.has_prior:
        empty_edges.separate_groups(solver)
    # From the start, or an overload in one part would change the fit of the others in its batch.
    solver.balance_by_group()
    if settings.has_prior and settings.trust == "auto":
        soft_arrivals.soften_overloaded_nodes(engine)
    solver.solve()
    engine.assign(lambda v: {"strength": v.next_strength, "placed": v.traffic_out})
    assign_inflow(engine, "fitted_arrivals", lambda v: v.placed)


def assign_residual_terms(engine: Engine) -> dict[str, bool]:
    """Assign each node's `residual_terms` at the estimate, and tell by name which are maxima."""
    is_maximum = {}

    def terms(v: NodeColumns) -> dict[str, Values]:
        found = residual_terms(v, model.gradient(v))
        is_maximum.update({name: isinstance(x, Maximum) for name, x in found.items()})
        return {name: x.values if isinstance(x, Maximum) else x for name, x in found.items()}

    MinoriseMaximise(engine).round()
    engine.assign(terms)
    return is_maximum
