"""Learn weights from a sample of transitions: the features' coefficients, then each edge's effect.

The sample is the edges' `seen`. It only ever says how a source's transitions divide, so its size,
and which sources it favours, do not matter. The traffic sets the totals.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from choicerank_spark.core import held_out, model, scatter, structure
from choicerank_spark.core.centring import Centring
from choicerank_spark.core.coefficients import ROUGH_TOL, Slope, Weighing
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.interface import Edge, Engine, LogWeight
from choicerank_spark.core.notes import Facts, Notes, log
from choicerank_spark.errors import counted, listing

PRECISION = 1e-4  # of the coefficients
ROUGH_PRECISION = 3e-2  # of those that are only tested
ANCHOR_TOL = 1e-6  # of the fit that the edges' effects are measured against
PRIOR_TRANSITIONS = 8  # that speak for the usual coefficients
SHAPES = np.exp(np.arange(-2.0, 9.1, 0.5))
SHAPE_SPREAD = 1.0  # of the prior of log r
CAUTION = 3.0  # standard errors of log r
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
        learnt["scales"] = _scales(weighing, list(names))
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
    engine.sum_edges(lambda edge: {"sampled": scatter.count(part, edge)}, "src")
    if scales := learnt["scales"]:
        aim = _SampleMeans(engine, part, scales, usual)
        if not weighing.search(
            list(scales), aim, ROUGH_PRECISION if part == "shown" else PRECISION
        ):
            notes.warn("The coefficients did not settle. Try fewer --feature-columns.")
    weighing.trial(ROUGH_TOL if part == "shown" else ANCHOR_TOL)
    learnt["coefficients"] = {k: weighing.coefficients[k] for k in usual}
    learnt["shape"], learnt["range_shape"] = _shapes(engine, part)
    engine.assign(
        lambda v: {
            "anchor": v.strength,
            "anchor_top": v.top,
            "exposure": model.ratio(v.sampled, v.offer),
        }
    )
    return partial(scatter.log_weight, dict(weighing.coefficients), part, learnt["shape"])


def _scales(weighing: Weighing, columns: list[str]) -> dict[str, float]:
    """Return a typical difference of each feature whose mean the traffic leaves open."""
    engine, centring = weighing.solver.engine, weighing.centring(columns)
    trips = engine.totals(lambda v: {"trips": v[weighing.solver.trips]})["trips"]
    sums = engine.edge_totals(
        lambda edge: {
            "seen": edge("seen"),
            **{f"sum_{k}": edge("seen") * edge(k) for k in columns},
            **{f"wide_{k}": np.where(np.abs(edge(k) - 0.5) > 0.5, 1.0, 0.0) for k in columns},
        }
    )
    means = {k: sums[f"sum_{k}"] / sums["seen"] for k in columns}
    squares = engine.edge_totals(
        lambda edge: {k: edge("seen") * (edge(k) - means[k]) ** 2 for k in columns}
    )
    within, scales = centring.squares(), {}
    for k, first, left in zip(columns, within, centring.exhaust(within), strict=True):
        rounding = 1e-12 * abs(means[k])
        if left and np.sqrt(first / trips) > rounding:
            # Centring removes a node that lies far out, and the sample edges that nobody takes.
            spreads = np.sqrt([max(left, 1e-6 * first) / trips, squares[k] / sums["seen"]])
            scales[k] = (
                float(spreads[spreads > rounding].min(initial=spreads[0]))
                if sums[f"wide_{k}"]
                else 0.5
            )
    centring.close()
    return scales


def _report_fixed(names: Mapping[str, str], scales: Mapping[str, float], notes: Notes) -> None:
    if fixed := [name for k, name in names.items() if k not in scales and k not in structure.USUAL]:
        notes.warn(
            f"The traffic already fixes the mean of {listing(fixed)}: a feature that depends only "
            "on the source, or only on the target, adds nothing. It got no coefficient."
        )


class _SampleMeans:
    """An `Aim`: at the sample's sources, each centred feature has the mean that the sample has."""

    def __init__(
        self, engine: Engine, part: str, scales: Mapping[str, float], usual: Mapping[str, float]
    ) -> None:
        self._engine, self._part, self._columns = engine, part, list(scales)
        self._scale = np.array(list(scales.values()))
        self._usual = np.array([usual[k] for k in scales])

    def measure(self, centring: Centring, at: Floats) -> Slope:
        columns, part, size = self._columns, self._part, len(self._columns)
        pairs = list(combinations_with_replacement(range(size), 2))

        def terms(edge: Edge) -> dict[str, Floats]:
            x = [model.centred(edge, k) for k in columns]
            seen, expected = scatter.count(part, edge), edge("src_sampled") * model.share(edge)
            return {
                "seen": seen,
                "pairs": np.where(seen > 0, 1.0, 0.0),
                **{f"gap{a}": seen * x[a] for a in range(size)},
                **{f"fall{a}_{b}": expected * x[a] * x[b] for a, b in pairs},
            }

        centring.sweep()
        sums, fall = self._engine.edge_totals(terms), np.zeros((size, size))
        for a, b in pairs:
            fall[a, b] = fall[b, a] = sums[f"fall{a}_{b}"]
        # A pair's transitions are not independent, so the ridge also weighs as much as one pair.
        ridge = (PRIOR_TRANSITIONS + sums["seen"] / max(sums["pairs"], 1)) * self._scale**2
        gap = np.array([sums[f"gap{a}"] for a in range(size)]) - ridge * (at - self._usual)
        fall += np.diag(ridge)
        size_of_gap = (sums["seen"] + PRIOR_TRANSITIONS) * self._scale
        wide = np.minimum(np.diag(fall) / self._scale, size_of_gap)
        return Slope(gap, fall, self._scale, wide, slight=0.05)


def _shapes(engine: Engine, part: str) -> tuple[float, float]:
    """Return the likeliest r, by a parabola through the best of `SHAPES`, and the r for ranges.

    A small sample sees the scatter of the busiest edges alone, so it narrows the ranges only as far
    as it rules wider ones out.
    """
    of_edges = engine.edge_totals(partial(scatter.likelihoods, part, SHAPES))
    # Each source's total is given, and its being met would pass for a small scatter.
    engine.sum_edges(lambda edge: {"mass": model.share(edge) ** 2}, "src")
    of_sources = engine.totals(
        lambda v: {
            name: scatter.log_likelihood(v.sampled, v.sampled, r / np.maximum(v.mass, 1e-9))
            for name, r in zip(of_edges, SHAPES, strict=True)
        }
    )
    engine.drop("mass")
    logs = np.log(SHAPES)
    heights = np.array([of_edges[name] - of_sources[name] for name in of_edges])
    heights -= ((logs - np.log(scatter.USUAL_SHAPE)) / SHAPE_SPREAD) ** 2 / 2
    best = int(heights.argmax())
    if best in (0, len(SHAPES) - 1):
        return float(SHAPES[best]), float(SHAPES[best])
    near = slice(best - 1, best + 2)
    bend, rise, _ = np.polyfit(logs[near], heights[near] - heights[best], 2)
    likeliest = float(np.exp(-rise / (2 * bend)))
    least = likeliest * float(np.exp(-CAUTION / np.sqrt(-2 * bend)))
    return likeliest, max(least, min(likeliest, scatter.USUAL_SHAPE))
