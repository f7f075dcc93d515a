"""PageRank, for the paper's baseline, on the model's own two phases."""

from __future__ import annotations

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.inflow import assign_inflow

DAMPING = 0.85
TOL = 1e-7


def pagerank(engine: Engine, tol: float = TOL) -> None:
    """Assign `rank`, scaled so that a node with no in-edge has 1.

    With equal strengths and the ranks as departures, a round spreads each rank over its out-edges.
    What dead ends hold would be spread evenly, which changes the scale alone.
    """
    engine.assign(lambda v: {"rank": 1.0, "strength": 1.0})
    while True:  # the change falls by the damping factor or faster
        assign_inflow(engine, "pull", lambda v: np.where(v.out_degree > 0, v.rank, 0.0))
        sums = engine.totals(
            lambda v: {"change": np.abs(1 + DAMPING * v.pull - v.rank), "all": v.rank}
        )
        engine.assign(lambda v: {"rank": 1 + DAMPING * v.pull})
        if sums["change"] < tol * sums["all"]:
            return
