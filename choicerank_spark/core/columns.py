"""The columns of the node table, which has one row for each node and is the whole state of a fit.

Each heading says which module assigns the columns below it, and how long they are kept. The symbols
are those of `model`, and θ is log λ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from choicerank_spark.options.settings import Settings

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Values = Floats | float
"""A number for each row, or one for all rows. On DataFrames, SQL expressions stand for arrays."""

ENDS = ("src", "dst")
VISITS = ("views", "entries", "exits")  # of a page, as the output's vertices have them
NO_COUNT = {"traffic_in": "no_traffic_in", "traffic_out": "no_traffic_out"}


class NodeColumns:
    """The node table as a formula sees it. A column is `v.strength`, or `v[name]`."""

    # From the input. `traffic/adjustments` uses and drops the first seven.
    traffic: Floats  # views, where one count stands for both directions
    entries: Floats  # the views that began a visit, if they are given
    exits: Floats  # the views that ended a visit, if they are given
    traffic_in: Floats  # the arrivals as given, or as derived from the views
    listed: Floats  # 1 if the table of vertices has a row for the node, and otherwise 0
    no_traffic_in: Floats  # 1 if the node's row has no count of its arrivals
    no_traffic_out: Floats  # 1 if it has none of its departures
    traffic_out: Floats  # the departures as given, or as derived from the views
    alpha: Floats  # α
    beta: Floats  # β
    start: Floats  # the strength of a warm start, or 0 if there is none
    in_degree: Floats
    out_degree: Floats

    # From `Engine.set_weights` and `Engine.find_groups`, until those are called again.
    max_log_weight: Floats  # over the node's out-edges
    group: Floats  # the same number for nodes whose strengths are comparable

    # From `traffic/adjustments`, for the whole fit.
    arrivals: Floats  # c⁻
    departures: Floats  # c⁺; `gibbs` and `assign_inflow` put their own here for a round
    posterior_count: Floats  # c⁻ + α − 1; with soft arrivals, `model.soft_posterior_count`

    # From `feasibility/soft_arrivals`, for the rest of the fit.
    full_posterior_count: Floats  # c⁻ + α − 1, before softening
    placed: Floats  # c⁺ before any scaling by group, which is what the expected counts total

    # From `solver/loop`, for the whole fit.
    next_strength: Floats  # the best λ so far, and the one column that a checkpoint saves
    softness: Floats  # s, which is 0 where the arrivals are trusted in full
    curvature_floor: Floats  # α − 1; without a prior, the least traffic of any node

    # The input and the results of `Engine.run_phases`. The first two end as the estimate's.
    strength: Floats  # λ at the point that is being tried
    normaliser: Floats  # z, which is Σ_j w_ij λ_j
    gamma_sum: Floats  # Σ_i w_ij γ_i, which is D − β
    hessian_term: Floats  # Σ_i w_ij² γ_i / z_i, in the rounds that renew the preconditioner
    owner_gamma: Floats  # the owner's w γ, from which an engine works out the next
    owner_term: Floats  # the owner's term of that sum, or 0 if the node has no owner
    owner: Ints  # the owner's number, or any if there is none; it stays with the preconditioner

    # From `solver/steps`, until the step is accepted.
    trial_theta: Floats  # θ at the point that is being tried
    trial_gradient: Floats  # the gradient there
    direction: Floats  # the search direction, from `lbfgs` or `newton`
    optimal_total: Floats  # βΣλ over the node's group, at the group's best scale
    trial_total: Floats  # βΣλ over the node's group, at the point that is being tried

    # From `solver/steps`, until the solver stops.
    theta: Floats  # θ at the last accepted point
    gradient: Floats  # the gradient there
    accepted_z: Floats  # z there
    # `lbfgs` adds `s0` to `s7` and `y0` to `y7`: past steps, and the gradient's fall over each.

    # From `solver/preconditioner`, whose symbols these are, until it is renewed.
    diagonal: Floats  # d
    coupling: Floats  # u, and after its first use u / √(1 − Σ d u²); 0 outside every block
    owner_norm: Floats  # Σ d u² over the targets of the node's owner, while M⁻¹r is being found
    owner_sum: Floats  # Σ u r over them, likewise

    # From `feasibility`, until an overload has been dealt with.
    theta_bin: Floats  # θ, rounded down to the bin of a histogram
    max_target_bin: Floats  # the highest `theta_bin` among the node's targets
    is_overloaded: Floats  # 1 for a node in the overloaded set
    is_confined: Floats  # 1 for a source whose targets are all in that set
    load: Floats  # the departures into the node's group, or into its part of that set
    capacity: Floats  # the arrivals there

    # From `feasibility/empty_edges`, for the whole of a fit without a prior.
    source_component: Floats  # an edge has flow only if this number at its source
    target_component: Floats  # equals this one at its target
    empty_in_edges: Floats  # how many of the node's in-edges have none, if any edge is empty

    # From `weights/remote_targets`, for the rest of the fit, if any node is remote.
    remoteness: Floats  # the cost that is taken off every edge into the node

    # From `weights/sample_learning`, until the edges have their weights.
    sample_departures: Floats  # the sample's transitions from the node
    base_strength: Floats  # λ in the base fit, against which the edges' effects are measured
    base_max_log_weight: Floats  # `max_log_weight` in the base fit
    exposure: Floats  # `sample_departures` divided by z in the base fit

    # Working columns, which are dropped by the function that assigns them.
    saved_departures: Floats  # `assign_inflow` puts them back when it is done
    group_size: Floats  # the number of nodes in the node's group
    mass: Floats  # a sum over the node's group, or over its edges
    total_cost: Floats  # a weighted sum of the costs of its edges
    usual_cost: Floats  # the mean cost of its out-edges, by their weights
    score: Floats  # what `Engine.top_nodes` ranks by
    # `Centring` adds `from_x`, `to_x` and `sum_x` for each feature x of the edges.

    # Results, which stay until the engine closes.
    fitted_arrivals: Floats  # the sum of the expected counts into the node
    unplaced: Floats  # the departures that take no edge
    log_normaliser: Floats  # `model.log_normaliser`, if the edges have weights or costs
    strength_low: Floats  # the ends of the credible interval
    strength_high: Floats
    normaliser_variance: Floats  # the variance that the edges' effects give z, divided by z²
    pagerank: Floats

    def __init__(self, lookup: Callable[[str], Any]) -> None:
        self._lookup = lookup

    def __getitem__(self, name: str) -> Floats:
        values: Floats = self._lookup(name)
        return values

    if not TYPE_CHECKING:  # so that mypy refuses a column that is not listed

        def __getattr__(self, name):
            return self._lookup(name)


def default_columns(settings: Settings) -> dict[str, float]:
    """Return the input columns that a user may leave out, wholly or for some nodes."""
    alpha, beta = settings.prior
    return {"alpha": alpha, "beta": beta, "start": 0.0, **dict.fromkeys(NO_COUNT.values(), 0.0)}


def value_columns(names: Iterable[str]) -> list[str]:
    """Return the columns of a table of edges other than its two ends."""
    return [name for name in names if name not in ENDS]
