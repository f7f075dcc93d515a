"""The node table: one row a node, and the whole state of a fit. Every column is listed here.

Under each heading stands who assigns the columns, and how long they live. The symbols are those of
`model`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from choicerank_spark.options.settings import Settings

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Values = Floats | float
"""One number a node, or one for all. On DataFrames, SQL expressions stand in for the arrays."""


class NodeColumns:
    """The table as a formula sees it: `v.strength`, or `v[name]`."""

    # The input, from the engine as it is laid out. For the whole fit, unless noted.
    traffic: Floats  # views, where one count stands for both directions; until `traffic.adjust`
    entries: Floats  # views that began a visit, if given; likewise
    exits: Floats  # views that ended one
    traffic_in: Floats  # arrivals as given, or from `views`; likewise
    listed: Floats  # 1 if the vertices table has the node; likewise
    traffic_out: Floats  # departures as given, or from `views`
    alpha: Floats  # α
    beta: Floats  # β
    start: Floats  # a strength to begin from, or 0
    in_degree: Floats
    out_degree: Floats

    # The graph, from the engine when asked. Until asked again.
    max_log_weight: Floats  # `weigh`: the largest log weight of the node's out-edges
    group: Floats  # `find_groups`: the same number for nodes whose strengths are comparable

    # The traffic that is fitted, from `traffic.adjust`. For the whole fit.
    arrivals: Floats  # c⁻
    departures: Floats  # c⁺; the sampler and `inflow` put their own values here for a round
    posterior_count: (
        Floats  # c⁻ + α − 1; where that is soft, what `steps` leaves of it at `strength`
    )

    # From `softening`, once groups are fitted apart. For the rest of the fit.
    full_posterior_count: Floats  # c⁻ + α − 1
    placed: Floats  # c⁺ before it was scaled by group: what the expected counts total. Else c⁺

    # The driver loop's, from `loop`. For the whole fit.
    next_strength: Floats  # the best λ so far: the one column that a checkpoint saves
    softness: Floats  # s: 0 where the arrivals are trusted in full
    curvature_floor: Floats  # α − 1; without a prior, the least traffic of any node
    exit: Floats  # ε, the appeal of leaving the graph from this node; 0 from `traffic.adjust`

    # A round's, from `Engine.run_phases`. Until the step has been taken.
    strength: Floats  # λ, the point that is tried; set by `steps`, and at the end the estimate
    normaliser: Floats  # Σ_j w_ij λ_j, which is z − ε; at the end, that of the estimate
    gamma_sum: Floats  # Σ_i w_ij γ_i, which is D − β
    hessian_term: Floats  # Σ_i w_ij² γ_i / z_i, in rounds that renew `hessian_diagonal`

    # A step's, from `steps.QuasiNewton`. Until it is accepted.
    trial_theta: Floats  # log λ at the point that is tried
    trial_gradient: Floats  # the gradient there
    direction: Floats  # the step to try, from `lbfgs` or `factor`
    optimal_total: (
        Floats  # βΣλ over the node's group at its best scale; only while the scale is set
    )
    trial_total: Floats  # βΣλ there at the trial point; likewise

    # A climb's, from `steps`. Until `finish`.
    theta: Floats  # log λ at the last accepted point
    gradient: Floats  # the gradient there
    accepted_z: Floats  # z there
    hessian_diagonal: Floats  # of minus the Hessian, at a recent point
    # `s0` to `s7` and `y0` to `y7`, from `lbfgs`: past steps, and the gradient's fall over each.

    # One calculation's. Dropped at its end.
    theta_bin: (
        Floats  # `collapse`: `theta`, rounded down to a bin; until an overload has its remedy
    )
    max_target_bin: Floats  # the highest level among the node's targets; likewise
    is_overloaded: Floats  # 1 in an overloaded set; likewise
    is_confined: Floats  # 1 for a source whose targets are all in that set; likewise
    load: Floats  # `softening`: the departures into the node's group, or into its part of that set
    capacity: Floats  # the arrivals there
    saved_departures: Floats  # `inflow`: what it puts back afterwards
    saved_exit: Floats
    group_size: Floats  # `procedure`: the size of the node's group, in a fit without a prior
    mass: Floats  # Σλ over that group; in `centring` and `shapes`, a sum over the node's edges
    # `from_x`, `to_x` and `sum_x`, from `centring`: what it takes off the edges' feature x.
    score: Floats  # `Engine.leaders`, on arrays

    # From `sample`. Until the edges have their weights.
    sample_departures: Floats  # the sample's transitions from the node
    base_strength: Floats  # λ in the fit that the edges' own effects are measured against
    base_max_log_weight: Floats  # `max_log_weight` there
    exposure: Floats  # `sample_departures` over z there

    # Results. Until the engine closes.
    fitted_arrivals: Floats  # `agreement`: the sum of the expected counts into the node
    unplaced: Floats  # `traffic.report_unplaced`: departures that take no edge
    strength_low: Floats  # `gibbs`: the ends of the credible interval
    strength_high: Floats
    normaliser_variance: (
        Floats  # `flows`: the variance that the edges' effects give the node's z, over z²
    )
    pagerank: Floats  # `pagerank`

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
    return {"alpha": settings.alpha, "beta": settings.beta, "start": 0.0}
