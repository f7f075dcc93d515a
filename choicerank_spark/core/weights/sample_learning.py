"""Learn weights from a sample of transitions: the features' coefficients, then each edge's effect.

The sample is the edges' `seen`. It only ever says how a source's transitions divide, so its size,
and which sources it favours, do not matter. The traffic sets the totals.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.engine import Engine, LogWeight
from choicerank_spark.core.notes import Facts, Notes, log
from choicerank_spark.core.weights import edge_effects, held_out, structure
from choicerank_spark.core.weights.coefficient_search import ROUGH_TOL, Weighing
from choicerank_spark.core.weights.effect_shape import fit_shapes
from choicerank_spark.core.weights.sample_means import SampleMeans, feature_scales
from choicerank_spark.errors import counted, listing

PRECISION = 1e-4  # of the coefficients
ROUGH_PRECISION = 3e-2  # of those that are only tested
ANCHOR_TOL = 1e-6  # of the fit that the edges' effects are measured against
FEW_PAIRS = 30


def learn(weighing: Weighing, names: Mapping[str, str], notes: Notes) -> None:
    """Weigh the edges by these features and their own effects. `progress.learnt` has the rest."""
    engine, learnt = weighing.solver.engine, weighing.solver.progress.learnt
    usual = {k: weighing.coefficients.setdefault(k, 0.0) for k in names}
    if not _is_enough(engine, notes):
        weighing.weigh()
        return
    if "scales" not in learnt:  # else an interrupted run got this far
        learnt["held_out"] = held_out.baselines(weighing)
        if not learnt["held_out"] or any(weighing.coefficients.values()):
            weighing.trial(ROUGH_TOL)
        learnt["scales"] = feature_scales(weighing, list(names))
        learnt["coefficients"] = usual
    else:
        weighing.coefficients.update(learnt["coefficients"])
        weighing.trial(ROUGH_TOL)
    _report_fixed(names, learnt["scales"], notes)
    scores = learnt["held_out"]
    if scores and "choicerank_sample" not in scores["log_loss"]:
        log.info("Learning from the sample, less the part that is held out.")
        weighing.trial(ROUGH_TOL, _with_effects(weighing, usual, "shown", notes))
        scores["log_loss"]["choicerank_sample"] = held_out.log_loss(engine)
        engine.assign(lambda v: {"next": v.anchor})
        weighing.weigh()
        weighing.look()
    log.info("Learning from the whole sample.")
    weighing.weigh(_with_effects(weighing, usual, "seen", notes))
    engine.drop("anchor", "anchor_top", "exposure", "sampled")
    held_out.warn_if_worse(scores, notes)


def describe(learnt: Facts, names: Mapping[str, str]) -> Facts:
    """Return what the summary says of the learning. A feature that told nothing has no number."""
    scales, found = learnt.get("scales", {}), learnt.get("coefficients", {})
    return {
        "coefficients": {name: found[k] if k in scales else None for k, name in names.items()},
        "scatter": learnt.get("shape"),
        "held_out": learnt.get("held_out"),
    }


def _is_enough(engine: Engine, notes: Notes) -> bool:
    """Tell whether there is enough to learn from, and warn of counts that look edited."""
    engine.sum_edges(lambda edge: {"sampled": edge("seen")}, "src")
    sums = engine.edge_totals(
        lambda edge: {
            "edges": 1.0,
            "on_offer": np.where(edge("src_sampled") > 0, 1.0, 0.0),
            "pairs": np.where(edge("seen") > 0, 1.0, 0.0),
            "repeated": np.where(edge("seen") > 1, 1.0, 0.0),
        }
    )
    engine.drop("sampled")
    if sums["pairs"] < min(FEW_PAIRS, sums["edges"] / 2):
        notes.warn(
            f"Learnt nothing from the sample: it has {counted(sums['pairs'], 'pair')}, and fewer "
            f"than {FEW_PAIRS} mislead as often as they help. Give a larger one."
        )
        return False
    if sums["repeated"] == sums["pairs"] < sums["on_offer"] / 2:
        notes.warn(
            "The sample misses most edges of its sources, yet has no count of 1. If it was scaled "
            "up, or cut to its busiest rows, it is trusted too far: give the counts as observed."
        )
    return True


def _with_effects(
    weighing: Weighing, usual: Mapping[str, float], part: str, notes: Notes
) -> LogWeight:
    """Go from the last trial to the log weights that this part of the sample gives."""
    engine, learnt = weighing.solver.engine, weighing.solver.progress.learnt
    precision, tol = (ROUGH_PRECISION, ROUGH_TOL) if part == "shown" else (PRECISION, ANCHOR_TOL)
    engine.sum_edges(lambda edge: {"sampled": edge_effects.count(part, edge)}, "src")
    if scales := learnt["scales"]:
        aim = SampleMeans(engine, part, scales, usual)
        if not weighing.search(list(scales), aim, precision):
            notes.warn("The coefficients did not settle. Try fewer --feature-columns.")
    weighing.trial(tol)
    learnt["coefficients"] = {k: weighing.coefficients[k] for k in usual}
    learnt["shape"], learnt["range_shape"] = fit_shapes(engine, part)
    engine.assign(
        lambda v: {
            "anchor": v.strength,
            "anchor_top": v.top,
            "exposure": model.ratio(v.sampled, v.offer),
        }
    )
    return partial(edge_effects.log_weight, dict(weighing.coefficients), part, learnt["shape"])


def _report_fixed(names: Mapping[str, str], scales: Mapping[str, float], notes: Notes) -> None:
    if fixed := [name for k, name in names.items() if k not in scales and k not in structure.USUAL]:
        notes.warn(
            f"The traffic already fixes the mean of {listing(fixed)}: a feature that depends only "
            "on the source, or only on the target, adds nothing. It got no coefficient."
        )
