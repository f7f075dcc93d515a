"""The network choice model of Maystre and Grossglauser (ICML 2017), as formulas.

    p_ij = w_ij λ_j / z_i          z_i = ε_i + Σ_k w_ik λ_k
    log posterior = Σ_i (c⁻_i + α − 1) log λ_i − c⁺_i log z_i − β λ_i

    γ phase   γ_i = c⁺_i / z_i
    λ phase   D_j = β + Σ_i w_ij γ_i       λ'_j = (c⁻_j + α − 1) / D_j

`columns` says which column holds which symbol. Executors receive this module by value, so it
imports only types from the package.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Columns, Floats, Values

# Bounds that keep every product of a strength, a weight and a count inside a double.
THETA_LIMIT = 300.0
LEAST_LOG_WEIGHT = -230.0
MOST_TRAFFIC = 1e100


def is_weighted(present: Collection[str]) -> bool:
    """Tell whether edges with these columns differ in weight."""
    return "weight" in present or "cost" in present


def log_weight(edge: Callable[[str], Floats], present: Collection[str], decay: float) -> Floats:
    """Return log(weight × exp(−decay × cost)), from those of the two that the edges have."""
    weight = edge("weight") if "weight" in present else 1.0
    return np.log(weight) - decay * (edge("cost") if "cost" in present else 0.0)


def edge_weight(log_weights: Floats, top: Floats) -> Floats:
    """Scale weights by their source's largest, `top`: probabilities stay, nothing underflows."""
    return np.exp(np.maximum(log_weights - top, LEAST_LOG_WEIGHT))


def edge_flows(
    edge: Callable[[str], Floats], present: Collection[str], decay: float
) -> dict[str, Floats]:
    """Return each edge's `probability` and `expected_count`.

    `edge` also gives the target's `strength`, and the source's `offer`, `top` and `departures`.
    """
    appeal = edge("strength")
    if is_weighted(present):
        appeal = appeal * edge_weight(log_weight(edge, present, decay), edge("top"))
    probability = np.minimum(appeal / edge("offer"), 1.0)
    return {"probability": probability, "expected_count": probability * edge("departures")}


def ratio(top: Values, bottom: Values, otherwise: Values = 0.0) -> Floats:
    """Divide where the divisor is positive."""
    return np.where(bottom > 0, top / bottom, otherwise)


def gamma_messages(
    departures: Floats, offer: Floats, exit_strength: Floats, bend: bool = False
) -> dict[str, Floats]:
    """Return what a source adds to each sum: γ to `pull`, and perhaps γ / z to `bend`."""
    # A dead end has no departures, so any positive divisor gives it the right zeros.
    total = np.maximum(offer + exit_strength, 1e-300)
    gamma = departures / total
    return {"pull": gamma, "bend": gamma / total} if bend else {"pull": gamma}


def bounded(theta: Floats) -> Floats:
    """Keep log strengths where the arithmetic is safe."""
    return np.minimum(np.maximum(theta, -THETA_LIMIT), THETA_LIMIT)


def gradient(v: Columns) -> Floats:
    """Return the log posterior's gradient in θ."""
    return v.credit - v.strength * (v.beta + v.pull)


def plain_step(v: Columns) -> Floats:
    """Return the paper's next iterate. Only without a prior can D be 0; λ then stays."""
    return np.maximum(ratio(v.credit, v.beta + v.pull, v.strength), np.exp(-THETA_LIMIT))


def diagonal(v: Columns) -> Floats:
    """Return the diagonal of minus the Hessian, kept above what rounding could make of it."""
    exact = v.strength * (v.beta + v.pull) - v.strength * v.strength * v.bend
    return np.maximum(np.maximum(exact, v.beta * v.strength), 1e-12 * v.credit + 1e-200)


def curvature(v: Columns) -> Floats:
    """Return the diagonal, floored so that no step exceeds 2."""
    return np.maximum(v.diagonal, np.abs(v.gradient) / 2)


def prior_mode(v: Columns) -> Floats:
    """Return the strength of a node about which nothing is known."""
    return ratio(v.alpha - 1, v.beta, 1.0)
