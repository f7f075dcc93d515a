"""Learn weights from a sample of transitions: the features' coefficients, then each edge's effect.

The sample is the edges' `sample_count`. It only says how each source's transitions divide, so its
size, and which sources it favours, do not matter. The traffic sets the totals.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.engine import Engine, LogWeight
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.solver.loop import LearningProgress
from choicerank_spark.core.weights import edge_effects, held_out, structure
from choicerank_spark.core.weights.coefficient_search import COARSE_TOL, CoefficientSearch
from choicerank_spark.core.weights.edge_effects import SamplePart
from choicerank_spark.core.weights.effect_shape import fit_shapes
from choicerank_spark.core.weights.sample_means import SampleMeans, feature_scales
from choicerank_spark.errors import counted, listing
from choicerank_spark.summary import Sample

PRECISION = 1e-4  # the precision of the final coefficients
COARSE_PRECISION = 3e-2  # the precision of coefficients that are only tested
BASE_FIT_TOL = 1e-6  # the tolerance of the fit that the edges' effects are measured against
MIN_PAIRS = 30


def learn(search: CoefficientSearch, names: Mapping[str, str], notes: Notes) -> None:
    """Set the edges' weights from the sample, and record what was found in `progress.learnt`.

    `names` has the features to learn, each with its name in the summary.
    """
    engine, learnt = search.solver.engine, search.solver.progress.learnt
    defaults = {k: search.coefficients.setdefault(k, 0.0) for k in names}
    if not _is_enough(engine, notes):
        search.apply_weights()
        return
    if "scales" not in learnt:  # else an interrupted run got this far
        learnt["held_out"] = held_out.score_baselines(search)
        if not learnt["held_out"] or any(search.coefficients.values()):
            search.fit_trial(COARSE_TOL)
        learnt["scales"] = feature_scales(search, list(names))
        learnt["coefficients"] = defaults
    else:
        search.coefficients.update(learnt["coefficients"])
        search.fit_trial(COARSE_TOL)
    _report_fixed(names, learnt["scales"], notes)
    scores = learnt["held_out"]
    if scores and "choicerank_sample" not in scores["log_loss"]:
        log.info("Learning from the sample, less the part that is held out.")
        search.fit_trial(COARSE_TOL, _learn_log_weight(search, defaults, "training", notes))
        scores["log_loss"]["choicerank_sample"] = held_out.log_loss(engine)
        engine.assign(lambda v: {"next_strength": v.base_strength})
        search.apply_weights()
        search.assign_last_fit()
    log.info("Learning from the whole sample.")
    search.apply_weights(_learn_log_weight(search, defaults, "whole", notes))
    engine.drop("base_strength", "base_max_log_weight", "exposure", "sample_departures")
    held_out.warn_if_worse(scores, notes)


def describe(learnt: LearningProgress, names: Mapping[str, str]) -> Sample:
    """Return what the summary says of the learning. A feature that was not learnt has None."""
    scales, found = learnt.get("scales", {}), learnt.get("coefficients", {})
    return {
        "coefficients": {name: found[k] if k in scales else None for k, name in names.items()},
        "scatter": learnt.get("shape"),
        "held_out": learnt.get("held_out"),
    }


def _is_enough(engine: Engine, notes: Notes) -> bool:
    """Tell whether there is enough to learn from, and warn of counts that look edited."""
    engine.sum_edges(lambda edge: {"sample_departures": edge("sample_count")}, "src")
    sums = engine.edge_totals(
        lambda edge: {
            "edges": 1.0,
            "eligible": np.where(edge("src_sample_departures") > 0, 1.0, 0.0),
            "pairs": np.where(edge("sample_count") > 0, 1.0, 0.0),
            "repeated": np.where(edge("sample_count") > 1, 1.0, 0.0),
        }
    )
    engine.drop("sample_departures")
    if sums["pairs"] < min(MIN_PAIRS, sums["edges"] / 2):
        notes.warn(
            f"Learnt nothing from the sample: it has {counted(sums['pairs'], 'pair')}, and fewer "
            f"than {MIN_PAIRS} mislead as often as they help. Give a larger one."
        )
        return False
    if sums["repeated"] == sums["pairs"] < sums["eligible"] / 2:
        notes.warn(
            "The sample misses most edges of its sources, yet has no count of 1. If it was scaled "
            "up, or cut to its busiest rows, it is trusted too far: give the counts as observed."
        )
    return True


def _learn_log_weight(
    search: CoefficientSearch, defaults: Mapping[str, float], part: SamplePart, notes: Notes
) -> LogWeight:
    """Fit the coefficients and the effects to a part of the sample, and return the log weight."""
    engine, learnt = search.solver.engine, search.solver.progress.learnt
    precision, tol = (
        (COARSE_PRECISION, COARSE_TOL) if part == "training" else (PRECISION, BASE_FIT_TOL)
    )
    engine.sum_edges(
        lambda edge: {"sample_departures": edge_effects.sample_count(part, edge)}, "src"
    )
    if scales := learnt["scales"]:
        target = SampleMeans(engine, part, scales, defaults)
        if not search.find(list(scales), target, precision):
            notes.warn("The coefficients did not settle. Try fewer --feature-columns.")
    search.fit_trial(tol)
    learnt["coefficients"] = {k: search.coefficients[k] for k in defaults}
    learnt["shape"], learnt["range_shape"] = fit_shapes(engine, part)
    engine.assign(
        lambda v: {
            "base_strength": v.strength,
            "base_max_log_weight": v.max_log_weight,
            "exposure": model.safe_divide(v.sample_departures, v.normaliser),
        }
    )
    return partial(edge_effects.log_weight, dict(search.coefficients), part, learnt["shape"])


def _report_fixed(names: Mapping[str, str], scales: Mapping[str, float], notes: Notes) -> None:
    if fixed := [
        name
        for k, name in names.items()
        if k not in scales and k not in structure.DEFAULT_COEFFICIENTS
    ]:
        notes.warn(
            f"The traffic already fixes the mean of {listing(fixed)}: a feature that depends only "
            "on the source, or only on the target, adds nothing. It got no coefficient."
        )
