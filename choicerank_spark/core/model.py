"""The network choice model of Maystre and Grossglauser (ICML 2017), as formulas.

    p_ij = w_ij λ_j / z_i          z_i = Σ_k w_ik λ_k
    log posterior = Σ_i (c⁻_i + α − 1) log λ_i − c⁺_i log z_i − β λ_i

    γ phase   γ_i = c⁺_i / z_i
    λ phase   D_j = β + Σ_i w_ij γ_i       λ'_j = (c⁻_j + α − 1) / D_j

Soft arrivals, trusted to a degree f, have the softness s = 1/f − 1. With λ₀ the prior's mode, a
node's c⁻ + α − 1 then counts (λ/λ₀)⁻ˢ times in the gradient, and λ' = λ₀ ((c⁻ + α − 1) / (λ₀ D))ᶠ.

`columns` says which column holds which symbol. Executors receive this module by value, so it
imports only types from the package.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Ints, NodeColumns, Values
    from choicerank_spark.core.engine import EdgeView, LogWeight

# Bounds that keep every product of a strength, a weight and a count inside a double.
THETA_LIMIT = 300.0
MIN_LOG_WEIGHT = -230.0
MAX_TRAFFIC = 1e100


def log_weight(coefficients: Mapping[str, float], edge: EdgeView) -> Floats:
    """Return log(weight × exp(Σ coefficient × column)). A cost's coefficient is minus its decay."""
    total = np.log(edge("weight"))
    for column, coefficient in coefficients.items():
        total = total + coefficient * edge(column)
    return total


def edge_weight(log_weights: Floats, max_log_weight: Floats) -> Floats:
    """Return `w`, the weight divided by its source's largest, so that nothing underflows."""
    relative = np.exp(np.maximum(log_weights - max_log_weight, MIN_LOG_WEIGHT))
    return np.where(log_weights > -np.inf, relative, 0.0)


def is_empty(edge: EdgeView) -> Floats:
    """Return 1 for an edge that joins two components of `feasibility/empty_edges`, or else 0."""
    return np.minimum(np.abs(edge("src_source_component") - edge("dst_target_component")), 1.0)


def without_empty_edges(log_weights: LogWeight, edge: EdgeView) -> Floats:
    """Return the log weights, with −∞ for an empty edge."""
    return np.where(is_empty(edge) > 0, -np.inf, log_weights(edge))


def probability(edge: EdgeView) -> Floats:
    """Return p_ij, the probability that a departure from the source takes this edge."""
    return np.minimum(edge("w") * edge("dst_strength") / edge("src_normaliser"), 1.0)


def centred_feature(edge: EdgeView, column: str) -> Floats:
    """Return an edge's feature, less what `Centring` has taken off at its two ends."""
    return edge(column) - edge(f"src_from_{column}") - edge(f"dst_to_{column}")


def edge_flows(edge: EdgeView) -> dict[str, Floats]:
    """Return each edge's `probability` and `expected_count`."""
    share = probability(edge)
    return {"probability": share, "expected_count": share * edge("src_placed")}


def part_flows(numbers: Iterable[str], edge: EdgeView) -> dict[str, Floats]:
    """Return `edge_flows` with the columns that say which part and pair the edge is of."""
    return {**{name: edge(name) for name in numbers}, **edge_flows(edge)}


def log_normaliser(v: NodeColumns) -> Floats:
    """Return log z for the weights as they were before `edge_weight` divided them, or 0."""
    log_z = np.log(np.maximum(v.normaliser, 1e-300)) + v.max_log_weight
    return np.where(v.normaliser > 0, log_z, 0.0)


def safe_divide(top: Values, bottom: Values, otherwise: Values = 0.0) -> Floats:
    """Return the quotient where the divisor is positive, and `otherwise` elsewhere."""
    return np.where(bottom > 0, top / bottom, otherwise)


def gamma_messages(
    departures: Floats, normaliser: Floats, out_degree: Floats | Ints | None = None
) -> dict[str, Floats]:
    """Return what each source sends in the λ phase: `gamma`, and given `out_degree`, two more.

    Those are for the preconditioner. `gamma_over_z` gives the Hessian's diagonal, and
    `owner_gamma` is γ for a source that has a choice, since only such a source can be an owner.
    """
    # A dead end has no departures, so any positive divisor gives it the right zeros.
    z = np.maximum(normaliser, 1e-300)
    gamma = departures / z
    if out_degree is None:
        return {"gamma": gamma}
    owner_gamma = np.where(out_degree > 1, gamma, 0.0)
    return {"gamma": gamma, "gamma_over_z": gamma / z, "owner_gamma": owner_gamma}


def clip_theta(theta: Floats) -> Floats:
    """Clip log strengths to the range in which the arithmetic cannot overflow."""
    return np.minimum(np.maximum(theta, -THETA_LIMIT), THETA_LIMIT)


def has_soft_arrivals(v: NodeColumns) -> bool:
    """Tell whether any node's arrivals may be soft, so that formulas can skip those terms."""
    softness: Values = v.softness
    return not isinstance(softness, float) or softness > 0


def soft_posterior_count(v: NodeColumns) -> Floats:
    """Return c⁻ + α − 1 softened at `strength`: less for a strong node, more for a weak one."""
    log_factor: Floats = v.softness * (np.log(prior_mode(v)) - np.log(v.strength))
    return v.full_posterior_count * np.exp(clip_theta(log_factor))


def arrivals_term_gain(v: NodeColumns, step: Floats) -> Floats:
    """Return how much the arrivals' term of the log posterior rose over a step of θ."""
    if not has_soft_arrivals(v):
        return v.posterior_count * step
    return v.posterior_count * safe_divide(
        np.expm1(np.minimum(v.softness * step, THETA_LIMIT)), v.softness, step
    )


def gradient(v: NodeColumns) -> Floats:
    """Return the log posterior's gradient in θ."""
    gradient_at = v.posterior_count - v.strength * (v.beta + v.gamma_sum)
    if has_soft_arrivals(v):
        # An overloaded set's θ falls by log(overload) / s. If that reaches the bound, it stays.
        at_bound = v.softness * (np.exp(1e-9 - THETA_LIMIT) - v.strength) > 0
        gradient_at = np.where(at_bound, np.maximum(gradient_at, 0.0), gradient_at)
    return gradient_at


def mm_step(v: NodeColumns) -> Floats:
    """Return λ', the paper's next iterate. If D is 0, as it can be with no prior, λ stays."""
    step = safe_divide(v.posterior_count, v.beta + v.gamma_sum, v.strength)
    if has_soft_arrivals(v):
        held_back = v.softness / (1 + v.softness)
        step = step * np.exp(held_back * (np.log(v.strength) - np.log(np.maximum(step, 1e-300))))
    return np.maximum(step, np.exp(-THETA_LIMIT))


def prior_curvature(v: NodeColumns) -> Floats:
    """Return what the prior and soft arrivals add to the diagonal of minus the Hessian."""
    return (
        v.beta * v.strength + v.softness * v.posterior_count
        if has_soft_arrivals(v)
        else v.beta * v.strength
    )


def min_curvature(v: NodeColumns) -> Floats:
    """Return an approximate lower bound on the curvature that a node adds to any set.

    The rows of minus the Hessian sum to `prior_curvature` or more, and its inverse has no negative
    entry, so no Newton step exceeds the largest |g| over that. A set that is too weak for that to
    hold it gets its prior counts from sources that it shares, and those hold it.
    """
    return np.maximum(prior_curvature(v), v.curvature_floor)


def hessian_diagonal(v: NodeColumns) -> Floats:
    """Return the diagonal of minus the Hessian in θ, with a floor against rounding errors."""
    exact = v.strength * (v.beta + v.gamma_sum) - v.strength * v.strength * v.hessian_term
    if has_soft_arrivals(v):
        exact = np.maximum(exact, 0.0) + v.softness * v.posterior_count
    return np.maximum(np.maximum(exact, v.beta * v.strength), 1e-12 * v.posterior_count + 1e-200)


def prior_mode(v: NodeColumns) -> Floats:
    """Return the prior's mode, which is the strength of a node about which nothing is known."""
    return safe_divide(v.alpha - 1, v.beta, 1.0)
