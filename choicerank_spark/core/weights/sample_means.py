"""What a sample asks of the features' coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import Edge, Engine
from choicerank_spark.core.weights import edge_effects
from choicerank_spark.core.weights.centring import Centring
from choicerank_spark.core.weights.coefficient_search import Slope, Weighing

PRIOR_TRANSITIONS = 8  # that speak for the usual coefficients


def feature_scales(weighing: Weighing, columns: list[str]) -> dict[str, float]:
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
            # A node far out does not widen the first, nor do edges that nobody takes the second.
            spreads = np.sqrt([max(left, 1e-6 * first) / trips, squares[k] / sums["seen"]])
            least = float(spreads[spreads > rounding].min(initial=spreads[0]))
            scales[k] = least if sums[f"wide_{k}"] else 0.5  # for one of 0 or 1, however rare
    centring.close()
    return scales


class SampleMeans:
    """An `Aim`: at the sample's sources, each centred feature has the mean that the sample has."""

    def __init__(
        self, engine: Engine, part: str, scales: Mapping[str, float], usual: Mapping[str, float]
    ) -> None:
        self._engine, self._part, self._columns = engine, part, list(scales)
        self._scale = np.array(list(scales.values()))
        self._usual = np.array([usual[k] for k in scales])

    def measure(self, centring: Centring, at: Floats) -> Slope:
        """Compare the sample with a trial, less a ridge about the usual coefficients."""
        columns, part, size = self._columns, self._part, len(self._columns)
        pairs = list(combinations_with_replacement(range(size), 2))

        def terms(edge: Edge) -> dict[str, Floats]:
            x = [model.centred(edge, k) for k in columns]
            seen, expected = edge_effects.count(part, edge), edge("src_sampled") * model.share(edge)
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
