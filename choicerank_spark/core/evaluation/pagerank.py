"""Compute PageRank, which is one of the paper's baselines, with the model's own two phases."""

from __future__ import annotations

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.inflow import assign_inflow

DAMPING = 0.85
TOL = 1e-7


def pagerank(engine: Engine, tol: float = TOL) -> None:
    """Assign `pagerank`, scaled so that a node with no in-edge has 1.

    With equal strengths and the ranks as departures, a round spreads each rank over its out-edges.
    What dead ends hold would be spread evenly, which changes the scale alone.
    """
    engine.assign(lambda v: {"pagerank": 1.0, "strength": 1.0})
    while True:  # the change falls by the damping factor or faster
        assign_inflow(engine, "gamma_sum", lambda v: np.where(v.out_degree > 0, v.pagerank, 0.0))
        sums = engine.node_totals(
            lambda v: {"change": np.abs(1 + DAMPING * v.gamma_sum - v.pagerank), "all": v.pagerank}
        )
        engine.assign(lambda v: {"pagerank": 1 + DAMPING * v.gamma_sum})
        if sums["change"] < tol * sums["all"]:
            return
