"""The preconditioner M, a first guess at minus the Hessian that has one block for each source.

Minus the Hessian in θ is diag(λD) − Σ_i c⁺_i p_i p_iᵀ, where p_i is source i's probabilities. Its
diagonal alone misses the slowest errors: a few targets that depend on one source can all be too
strong together, and only the prior objects. So each target has an *owner*, the source that sends it
the most flow among those with a choice, and M keeps the terms between the targets of one owner.

With a_j = √c⁺ p_j for the owner of j, a block is diag(d) − a aᵀ, where d is the Hessian's diagonal
plus a². By the Sherman–Morrison formula, with u = a / d and both sums over the owner's targets,

    (M⁻¹r)_j = r_j / d_j + u_j Σ u_k r_k / (1 − Σ d_k u_k²)

That costs one sum over the nodes, grouped by owner, and no pass over the edges. On a web graph most
nodes are held by many sources and gain nothing from their block, so they are left out of it.
"""

from __future__ import annotations

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns
from choicerank_spark.core.engine import Engine

# Without a prior, the block of a source that has its targets to itself is singular.
MIN_DENOMINATOR = 1e-12
# A node leaves its block if the others' part of Σ d u² is below this share of the denominator.
MIN_OTHERS_SHARE = 0.3


def renew(engine: Engine) -> None:
    """Build M at the point that was just tried, after `Engine.run_phases` with the Hessian."""

    def block(v: NodeColumns) -> dict[str, Floats]:
        # a² is at most the node's inflow, which stands in for it if `owner_term` has overflowed.
        squared = v.strength * np.minimum(v.strength * v.owner_term, v.gamma_sum)
        # Half the gradient keeps a node's own step of θ below 2.
        diagonal = np.maximum(model.hessian_diagonal(v), np.abs(v.trial_gradient) / 2) + squared
        return {"diagonal": diagonal, "coupling": np.sqrt(squared) / diagonal}

    engine.assign(block)
    engine.drop("hessian_term")


def solve(engine: Engine) -> None:
    """Replace the column `direction` by M⁻¹ times it."""
    is_new = engine.has("owner_term")  # the denominators' sum then shares the pass

    def terms(v: NodeColumns) -> dict[str, Floats]:
        norm = {"owner_norm": _own_norm(v)} if is_new else {}
        return {"owner_sum": v.coupling * v.direction, **norm}

    def solved(v: NodeColumns) -> dict[str, Floats]:
        shared = v.owner_sum / _denominator(v) if is_new else v.owner_sum
        return {"direction": v.direction / v.diagonal + v.coupling * shared}

    engine.owner_totals(terms)
    engine.assign(solved)
    if is_new:
        engine.assign(_simplified)
    engine.drop("owner_sum", "owner_norm", "owner_term")


def clear(engine: Engine) -> None:
    """Drop the columns that hold M."""
    engine.drop("diagonal", "coupling", "owner", "hessian_term", "owner_term")


def _simplified(v: NodeColumns) -> dict[str, Floats]:
    """Fold the denominator into u, and give a node that leaves its block the Hessian's diagonal."""
    stays = v.owner_norm - _own_norm(v) > MIN_OTHERS_SHARE * _denominator(v)
    alone = v.diagonal * np.maximum(1 - _own_norm(v), MIN_DENOMINATOR)
    return {
        "diagonal": np.where(stays, v.diagonal, alone),
        "coupling": np.where(stays, v.coupling / np.sqrt(_denominator(v)), 0.0),
    }


def _own_norm(v: NodeColumns) -> Floats:
    return v.diagonal * v.coupling * v.coupling


def _denominator(v: NodeColumns) -> Floats:
    return np.maximum(1 - v.owner_norm, MIN_DENOMINATOR)
