"""Remove from an edge feature the part that the strengths can account for.

What a source's edges have in common cancels in its probabilities, and what a target's have in
common is taken up by its strength. Centring a feature at both ends by turns, weighted by the fitted
flows, leaves the rest: x̃ = x − `from_x` at the source − `to_x` at the target.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import EdgeView, End, Engine

SWEEPS = 2
MAX_SWEEPS = 50
NEGLIGIBLE_VARIANCE = 1e-10  # as a share of the variance within sources


class Centring:
    """Centres some features of the edges, weighted by the flows of the last fit."""

    def __init__(self, engine: Engine, columns: Sequence[str], departures: str) -> None:
        self._engine, self._columns, self._departures_column = engine, list(columns), departures
        engine.assign(lambda v: {f"{end}_{k}": 0.0 for k in columns for end in ("from", "to")})
        self._centre_at("src")

    def total_over_flows(self, column: str) -> float:
        """Return a feature's total over the flows. This is right only before the first sweep."""
        return self._engine.node_totals(
            lambda v: {"x": v[self._departures_column] * v[f"from_{column}"]}
        )["x"]

    def sweep(self, times: int = SWEEPS) -> None:
        """Centre the features at the targets, and then at the sources again."""
        for _ in range(times):
            self._centre_at("dst")
            self._centre_at("src")

    def squares(self) -> Floats:
        """Return each feature's Σ x̃² over the flows."""
        columns, departures = self._columns, f"src_{self._departures_column}"
        sums = self._engine.edge_totals(
            lambda edge: {
                k: edge(departures) * model.probability(edge) * model.centred_feature(edge, k) ** 2
                for k in columns
            }
        )
        return np.array([sums[k] for k in columns])

    def sweep_until_stable(self, within: Floats) -> Floats:
        """Sweep until the `squares` stop falling, and return them, with 0 for any that vanish.

        `within` is what `squares` returned before the first sweep.
        """
        before = within
        for _ in range(MAX_SWEEPS):
            self.sweep(1)
            left = self.squares()
            is_gone = left <= NEGLIGIBLE_VARIANCE * within
            if (is_gone | (left > 0.8 * before)).all():
                break
            before = left
        return np.where(is_gone, 0.0, left)

    def predict_strengths(self, step: Floats) -> None:
        """Move `next_strength` to about where this step of the coefficients will take it."""

        def moved(v: NodeColumns) -> dict[str, Floats]:
            shift = sum(x * v[f"to_{k}"] for k, x in zip(self._columns, step, strict=True))
            # The prior holds a node that has few arrivals.
            shift = (
                shift * model.safe_divide(v.arrivals, v.arrivals + (v.alpha - 1)) / (1 + v.softness)
            )
            return {"next_strength": np.exp(model.clip_theta(np.log(v.next_strength) - shift))}

        self._engine.assign(moved)

    def close(self) -> None:
        """Drop the working columns."""
        self._engine.drop(*(f"{end}_{k}" for k in self._columns for end in ("from", "to")))

    def _centre_at(self, end: End) -> None:
        columns, departures = self._columns, f"src_{self._departures_column}"
        side = "from" if end == "src" else "to"

        def terms(edge: EdgeView) -> dict[str, Values]:
            flow = model.probability(edge) * (1.0 if end == "src" else edge(departures))
            return {
                "mass": flow,
                **{f"sum_{k}": flow * model.centred_feature(edge, k) for k in columns},
            }

        self._engine.sum_edges(terms, end)
        self._engine.assign(
            lambda v: {
                f"{side}_{k}": v[f"{side}_{k}"] + model.safe_divide(v[f"sum_{k}"], v.mass)
                for k in columns
            }
        )
        self._engine.drop("mass", *(f"sum_{k}" for k in columns))
