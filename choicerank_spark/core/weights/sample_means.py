"""The means that a sample gives the edges' features, as the target of a coefficient search."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import EdgeView, Engine
from choicerank_spark.core.weights import edge_effects
from choicerank_spark.core.weights.centring import Centring
from choicerank_spark.core.weights.coefficient_search import CoefficientSearch, Linearisation
from choicerank_spark.core.weights.edge_effects import SamplePart

# The ridge about the default coefficients weighs as much as this many transitions.
PRIOR_TRANSITIONS = 8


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
