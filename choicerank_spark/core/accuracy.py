"""The paper's two errors, for each source with two or more out-edges, as formulas on its edges.

    KL = Σ p* log(p* / q), in nats          rank displacement = Σ |rank* − rank| / degree²

Ties in rank are scored by their expectation: the mean displacement over every way of breaking the
ties in the truth and, independently, in the estimate. The result depends on no order of rows, and a
uniform guess scores (1 − 1/degree²) / 3. Estimates are ranked in single precision, so that values
which differ only by rounding are tied. PageRank, which is one of the baselines, is here too.
"""

from __future__ import annotations

import math

import numpy as np

from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.traffic.fitted_arrivals import assign_inflow

BASELINES = ("traffic", "pagerank", "uniform")

TiedRanks = tuple[Floats, Floats]
"""The first and the last rank of the edges with which an edge is tied."""
DAMPING = 0.85
TOL = 1e-7


def error_column(method: str, error: str) -> str:
    """Return the name of the column that has one of a method's errors at each source."""
    return f"{method}__{error}"


def edge_terms(
    truth: Floats, share: Floats, true_ranks: TiedRanks, ranks_of_ties: TiedRanks
) -> dict[str, Floats]:
    """Return an edge's terms of its source's errors, from its true and estimated shares."""
    # A share of 0 for an edge that was taken would be an infinite error.
    log_ratio = np.log(np.maximum(truth, 1e-300) / np.maximum(share, 1e-300))
    return {
        "kl": truth * log_ratio,
        "misplaced": np.maximum(truth - share, 0.0),
        "rank_displacement": _mean_rank_distance(true_ranks, ranks_of_ties),
    }


def source_errors(sums: dict[str, Floats], departures: Floats, degree: Floats) -> dict[str, Floats]:
    """Return a source's errors, from the sums of `edge_terms`."""
    return {
        "kl": np.maximum(sums["kl"], 0.0),
        "misplaced": departures * sums["misplaced"],
        "rank_displacement": sums["rank_displacement"] / degree / degree,
    }


def log_loss_noise(transitions: float) -> float:
    """Return the difference in mean log loss that chance explains on this many transitions."""
    return 2 / math.sqrt(transitions)


def _mean_rank_distance(left: TiedRanks, right: TiedRanks) -> Floats:
    """Return E|X − Y| for X and Y that are each uniform on a range of tied ranks."""
    (a, b), (c, d) = left, right

    def twice_summed(x: Floats) -> Floats:  # its second difference is |x|
        return np.abs(x) * (x * x - 1) / 6

    total = (
        twice_summed(b - c + 1)
        - twice_summed(a - c)
        - twice_summed(b - d)
        + twice_summed(a - d - 1)
    )
    apart = np.abs(a + b - c - d) / 2  # exact where the runs do not overlap, and safe from rounding
    return np.where(np.minimum(b - c, d - a) > 0, total / ((b - a + 1) * (d - c + 1)), apart)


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
