"""Score methods on the part of a sample that they did not learn from.

The score is the log loss, −log p of a held-out transition on average. It is `evaluate`'s KL plus
the truth's own entropy, which a small sample cannot tell but which is the same for every method.
"""

from __future__ import annotations

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import EdgeView, Engine, NodeFormula
from choicerank_spark.core.evaluation.accuracy import log_loss_noise
from choicerank_spark.core.evaluation.pagerank import pagerank
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.weights.coefficient_search import COARSE_TOL, CoefficientSearch
from choicerank_spark.summary import HeldOutScores

HELD_OUT_SHARE = 0.2
MIN_HELD_OUT = 20  # held-out transitions, below which a score would be noise
PAGERANK_TOL = 1e-2
_BASELINES: dict[str, NodeFormula] = {
    # A sample of another period may reach a node that has no arrivals.
    "traffic": lambda v: {"strength": v.arrivals + 1},
    "pagerank": lambda v: {"strength": v.pagerank},
    "uniform": lambda v: {"strength": 1.0},
}


def score_baselines(search: CoefficientSearch) -> HeldOutScores | None:
    """Return the scores of the paper's model and the baselines, or None if too little is held."""
    engine, given = search.solver.engine, search.coefficients
    sums = engine.edge_totals(
        lambda edge: {
            "held_out_count": np.where(edge("src_out_degree") > 1, edge("held_out_count"), 0.0)
        }
    )
    if sums["held_out_count"] < MIN_HELD_OUT:
        return None
    scores, search.coefficients = {}, {}
    if "weight" in engine.edge_columns:  # the baselines ignore the weights
        search.apply_weights(lambda edge: 0.0)
    pagerank(engine, PAGERANK_TOL)
    for method, strengths in _BASELINES.items():
        engine.assign(strengths)
        engine.gather("strength", "normaliser", "weighted")
        scores[method] = log_loss(engine)
    engine.drop("pagerank")
    search.fit_trial(COARSE_TOL)
    search.coefficients = given
    scores = {"choicerank": log_loss(engine), **scores}
    return {"transitions": sums["held_out_count"], "log_loss": scores}


def log_loss(engine: Engine) -> float:
    """Return the mean log loss of the held-out transitions at sources that have a choice."""

    def terms(edge: EdgeView) -> dict[str, Floats]:
        held_out_count = np.where(edge("src_out_degree") > 1, edge("held_out_count"), 0.0)
        return {
            "held_out_count": held_out_count,
            "loss": -held_out_count * np.log(np.maximum(model.probability(edge), 1e-300)),
        }

    sums = engine.edge_totals(terms)
    return sums["loss"] / sums["held_out_count"]


def warn_if_worse(scores: HeldOutScores | None, notes: Notes) -> None:
    """Warn where learning from the sample lost to the paper's model by more than chance."""
    if scores:
        extra_loss = scores["log_loss"]["choicerank_sample"] - scores["log_loss"]["choicerank"]
        if extra_loss > 0.02 + log_loss_noise(scores["transitions"]):
            notes.warn(
                f"On held-out transitions, learning from the sample did worse than the paper's "
                f"model, by {extra_loss:.2g} nats. Check that it is a sample of this traffic."
            )
