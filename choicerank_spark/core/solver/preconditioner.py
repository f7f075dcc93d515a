"""The preconditioner M, a first guess at minus the Hessian that has one block for each source.

Minus the Hessian in θ is diag(λD) − Σ_i c⁺_i p_i p_iᵀ, where p_i is source i's probabilities. Its
diagonal alone misses the slowest errors: a few targets that depend on one source can all be too
strong together, and only the prior objects. So each target has an *owner*, the source that sends it
the most flow among those with a choice, and M keeps the terms between the targets of one owner.

With a_j = √c⁺ p_j for the owner of j, a block is diag(d) − a aᵀ, where d is the Hessian's diagonal
plus a². By the Sherman–Morrison formula, with u = a / d and both sums over the owner's targets,

    (M⁻¹r)_j = r_j / d_j + u_j Σ u_k r_k / (1 − Σ d_k u_k²)

That costs one sum over the nodes, grouped by owner, and no pass over the edges.
"""

from __future__ import annotations

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns
from choicerank_spark.core.engine import Engine

# Without a prior, the block of a source that has its targets to itself is singular.
MIN_DENOMINATOR = 1e-12


def renew(engine: Engine) -> None:
    """Build M at the point that was just tried, after `Engine.run_phases` with the Hessian."""

    def block(v: NodeColumns) -> dict[str, Floats]:
        # a² is at most the node's inflow, which stands in for it if `owner_term` has overflowed.
        squared = v.strength * np.minimum(v.strength * v.owner_term, v.gamma_sum)
        # Half the gradient keeps a node's own step of θ below 2.
        diagonal = np.maximum(model.hessian_diagonal(v), np.abs(v.trial_gradient) / 2) + squared
        return {"diagonal": diagonal, "coupling": np.sqrt(squared) / diagonal}

    engine.assign(block)
    engine.drop("hessian_term", "owner_term", "owner_norm")


def solve(engine: Engine) -> None:
    """Replace the column `direction` by M⁻¹ times it."""
    is_new = not engine.has("owner_norm")  # both sums then share one pass

    def terms(v: NodeColumns) -> dict[str, Floats]:
        norm = {"owner_norm": v.diagonal * v.coupling * v.coupling} if is_new else {}
        return {"owner_sum": v.coupling * v.direction, **norm}

    def solved(v: NodeColumns) -> dict[str, Floats]:
        shared = v.owner_sum / np.maximum(1 - v.owner_norm, MIN_DENOMINATOR)
        return {"direction": v.direction / v.diagonal + v.coupling * shared}

    engine.group_totals(terms, by="owner")
    engine.assign(solved)
    engine.drop("owner_sum")


def clear(engine: Engine) -> None:
    """Drop the columns that hold M."""
    engine.drop("diagonal", "coupling", "owner", "owner_norm", "hessian_term", "owner_term")
