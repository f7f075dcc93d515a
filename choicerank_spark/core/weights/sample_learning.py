"""Learn weights from a sample of transitions: the features' coefficients, then each edge's effect.

The sample is the edges' `sample_count`. It only says how each source's transitions divide, so its
size, and which sources it favours, do not matter. The traffic sets the totals.

Each method is scored on a part of the sample that it did not learn from. The score is the log loss,
−log p of a held-out transition on average. It is `evaluate`'s KL plus the truth's own entropy,
which a small sample cannot tell but which is the same for every method.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.accuracy import log_loss_noise, pagerank
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import EdgeView, Engine, LogWeight, NodeFormula
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.solver.loop import LearningProgress
from choicerank_spark.core.weights import edge_effects, structure
from choicerank_spark.core.weights.coefficient_search import (
    COARSE_TOL,
    Centring,
    CoefficientSearch,
    Linearisation,
)
from choicerank_spark.core.weights.edge_effects import SamplePart
from choicerank_spark.errors import counted, listing
from choicerank_spark.summary import HeldOutScores, Sample

PRECISION = 1e-4  # the precision of the final coefficients
COARSE_PRECISION = 3e-2  # the precision of coefficients that are only tested
BASE_FIT_TOL = 1e-6  # the tolerance of the fit that the edges' effects are measured against
MIN_PAIRS = 30
SHAPE_GRID = np.exp(np.arange(-2.0, 9.1, 0.5))
LOG_SHAPE_PRIOR_SD = 1.0  # the standard deviation of the prior of log r
STANDARD_ERRORS = 3.0  # the least shape lies this many standard errors of log r below the likeliest
# The ridge about the default coefficients weighs as much as this many transitions.
PRIOR_TRANSITIONS = 8
HELD_OUT_SHARE = 0.2
MIN_HELD_OUT = 20  # held-out transitions, below which a score would be noise
PAGERANK_TOL = 1e-2
_BASELINES: dict[str, NodeFormula] = {
    # A sample of another period may reach a node that has no arrivals.
    "traffic": lambda v: {"strength": v.arrivals + v.curvature_floor},
    "pagerank": lambda v: {"strength": v.pagerank},
    "uniform": lambda v: {"strength": 1.0},
}


def learn(search: CoefficientSearch, names: Mapping[str, str], notes: Notes) -> bool:
    """Set the edges' weights from the sample, or return False if it would not help.

    What was found is recorded in `progress.learnt`. `names` has the features to learn, each with
    its name in the summary.
    """
    engine, learnt = search.solver.engine, search.solver.progress.learnt
    defaults = {k: search.coefficients.setdefault(k, 0.0) for k in names}
    if not _is_enough(engine, notes):
        return False
    if "scales" not in learnt:  # else an interrupted run got this far
        learnt["held_out"] = score_baselines(search)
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
        scores["log_loss"]["choicerank_sample"] = log_loss(engine)
        engine.assign(lambda v: {"next_strength": v.base_strength})
        search.apply_weights()
        search.assign_last_fit()
    if is_useful := not _is_worse(scores, notes):
        log.info("Learning from the whole sample.")
        search.apply_weights(_learn_log_weight(search, defaults, "whole", notes))
    else:
        search.coefficients.update(defaults)
        learnt.pop("shape", None)
        learnt.pop("range_shape", None)
        learnt["scales"] = {}
    engine.drop("base_strength", "base_max_log_weight", "exposure", "sample_departures")
    return is_useful


def describe(learnt: LearningProgress, names: Mapping[str, str]) -> Sample:
    """Return what the summary says of the learning. A feature that was not learnt has None."""
    scales, found = learnt.get("scales", {}), learnt.get("coefficients", {})
    return {
        "coefficients": {name: found[k] if k in scales else None for k, name in names.items()},
        "scatter": learnt.get("shape"),
        "held_out": learnt.get("held_out"),
    }


def _is_enough(engine: Engine, notes: Notes) -> bool:
    """Tell whether there is enough to learn from, and warn if not."""
    sums = engine.edge_totals(
        lambda edge: {"edges": 1.0, "pairs": np.where(edge("sample_count") > 0, 1.0, 0.0)}
    )
    if sums["pairs"] < min(MIN_PAIRS, sums["edges"] / 2):
        notes.warn(
            f"Learnt nothing from the sample: it has {counted(sums['pairs'], 'pair')}, and fewer "
            f"than {MIN_PAIRS} mislead as often as they help. Give a larger one."
        )
        return False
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
    return partial(edge_effects.log_weight, search.terms(), part, learnt["shape"])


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


def fit_shapes(engine: Engine, part: SamplePart) -> tuple[float, float]:
    """Return the likeliest r, and a more cautious r for the count intervals.

    The first is the top of a parabola through the best points of `SHAPE_GRID`. A small sample shows
    the scatter of the busiest edges alone, so it narrows the intervals only as far as it rules
    wider ones out.
    """
    of_edges = engine.edge_totals(partial(edge_effects.likelihoods, part, SHAPE_GRID))
    # Each source's total is given, and its being met would pass for a small scatter.
    engine.sum_edges(lambda edge: {"mass": model.probability(edge) ** 2}, "src")
    of_sources = engine.node_totals(
        lambda v: {
            name: edge_effects.log_likelihood(
                v.sample_departures, v.sample_departures, r / np.maximum(v.mass, 1e-9)
            )
            for name, r in zip(of_edges, SHAPE_GRID, strict=True)
        }
    )
    engine.drop("mass")
    logs = np.log(SHAPE_GRID)
    heights = np.array([of_edges[name] - of_sources[name] for name in of_edges])
    heights -= ((logs - np.log(edge_effects.DEFAULT_SHAPE)) / LOG_SHAPE_PRIOR_SD) ** 2 / 2
    best = int(heights.argmax())
    if best in (0, len(SHAPE_GRID) - 1):
        return float(SHAPE_GRID[best]), float(SHAPE_GRID[best])
    near = slice(best - 1, best + 2)
    quadratic, slope, _ = np.polyfit(logs[near], heights[near] - heights[best], 2)
    likeliest = float(np.exp(-slope / (2 * quadratic)))
    least = likeliest * float(np.exp(-STANDARD_ERRORS / np.sqrt(-2 * quadratic)))
    return likeliest, max(least, min(likeliest, edge_effects.DEFAULT_SHAPE))


def feature_scales(search: CoefficientSearch, columns: list[str]) -> dict[str, float]:
    """Return a typical difference of each feature, except those whose mean the traffic fixes."""
    engine, centring = search.solver.engine, search.centring(columns)
    departures = search.solver.total_departures()
    sums = engine.edge_totals(
        lambda edge: {
            "sample_count": edge("sample_count"),
            **{f"sum_{k}": edge("sample_count") * edge(k) for k in columns},
            **{
                f"outside_unit_{k}": np.where(np.abs(edge(k) - 0.5) > 0.5, 1.0, 0.0)
                for k in columns
            },
        }
    )
    means = {k: sums[f"sum_{k}"] / sums["sample_count"] for k in columns}
    squares = engine.edge_totals(
        lambda edge: {k: edge("sample_count") * (edge(k) - means[k]) ** 2 for k in columns}
    )
    within, scales = centring.squares(), {}
    for k, first, left in zip(columns, within, centring.sweep_until_stable(within), strict=True):
        rounding = 1e-12 * abs(means[k])
        if left and np.sqrt(first / departures) > rounding:
            # The smaller of two spreads is taken. A remote node does not widen the one over the
            # flows, and edges that nobody takes do not widen the one over the sample.
            spreads = np.sqrt(
                [max(left, 1e-6 * first) / departures, squares[k] / sums["sample_count"]]
            )
            least = float(spreads[spreads > rounding].min(initial=spreads[0]))
            # A feature between 0 and 1 has the scale 0.5, however rare its ones are.
            scales[k] = least if sums[f"outside_unit_{k}"] else 0.5
    centring.close()
    return scales


class SampleMeans:
    """The `TargetMeans` of a sample: each centred feature has the mean that it has there."""

    def __init__(
        self,
        engine: Engine,
        part: SamplePart,
        scales: Mapping[str, float],
        defaults: Mapping[str, float],
    ) -> None:
        self._engine, self._part, self._columns = engine, part, list(scales)
        self._scale = np.array(list(scales.values()))
        self._defaults = np.array([defaults[k] for k in scales])

    def linearise(self, centring: Centring, at: Floats) -> Linearisation:
        """Return a trial's gap from the sample, with a ridge about the default coefficients."""
        columns, part, size = self._columns, self._part, len(self._columns)
        pairs = list(combinations_with_replacement(range(size), 2))

        def terms(edge: EdgeView) -> dict[str, Floats]:
            x = [model.centred_feature(edge, k) for k in columns]
            observed = edge_effects.sample_count(part, edge)
            expected = edge("src_sample_departures") * model.probability(edge)
            return {
                "sample_count": observed,
                "pairs": np.where(observed > 0, 1.0, 0.0),
                **{f"gap{a}": observed * x[a] for a in range(size)},
                **{f"jacobian{a}_{b}": expected * x[a] * x[b] for a, b in pairs},
            }

        centring.sweep()
        sums, jacobian = self._engine.edge_totals(terms), np.zeros((size, size))
        for a, b in pairs:
            jacobian[a, b] = jacobian[b, a] = sums[f"jacobian{a}_{b}"]
        # A pair's transitions are not independent, so the ridge also weighs as much as one pair.
        ridge = (PRIOR_TRANSITIONS + sums["sample_count"] / max(sums["pairs"], 1)) * self._scale**2
        gap = np.array([sums[f"gap{a}"] for a in range(size)]) - ridge * (at - self._defaults)
        jacobian += np.diag(ridge)
        largest_gap = (sums["sample_count"] + PRIOR_TRANSITIONS) * self._scale
        gap_scale = np.minimum(np.diag(jacobian) / self._scale, largest_gap)
        return Linearisation(gap, jacobian, self._scale, gap_scale, negligible_coefficient=0.05)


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


def _is_worse(scores: HeldOutScores | None, notes: Notes) -> bool:
    """Tell whether learning from the sample lost to the paper's model by more than chance."""
    if not scores:
        return False
    extra_loss = scores["log_loss"]["choicerank_sample"] - scores["log_loss"]["choicerank"]
    if is_worse := extra_loss > 0.02 + log_loss_noise(scores["transitions"]):
        notes.warn(
            "Learnt nothing from the sample: on held-out transitions that did worse than the "
            f"paper's model, by {extra_loss:.2g} nats. Check that it is a sample of this traffic."
        )
    return is_worse
