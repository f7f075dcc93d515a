"""The part of an edge feature that the traffic says nothing of.

What a source's edges have in common cancels in its probabilities, and what a target's have in
common is taken up by its strength. Centring a feature at both ends by turns, weighted by the fitted
flows, leaves the rest: x̃ = x − `from_x` at the source − `to_x` at the target.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Floats, Values
from choicerank_spark.core.engine import Edge, End, Engine

SWEEPS = 2
MOST_SWEEPS = 50
NOTHING_LEFT = 1e-10  # of the variance within sources


class Centring:
    """Centres some features at the flows of `strength`, `offer` and the departures in `trips`."""

    def __init__(self, engine: Engine, columns: Sequence[str], trips: str) -> None:
        self._engine, self._columns, self._trips = engine, list(columns), trips
        engine.assign(lambda v: {f"{end}_{k}": 0.0 for k in columns for end in ("from", "to")})
        self._shift("src")

    def at_sources(self, column: str) -> float:
        """Return a feature's total over the flows. Only before any sweep."""
        return self._engine.totals(lambda v: {"x": v[self._trips] * v[f"from_{column}"]})["x"]

    def sweep(self, times: int = SWEEPS) -> None:
        """Centre at the targets, and at the sources again."""
        for _ in range(times):
            self._shift("dst")
            self._shift("src")

    def squares(self) -> Floats:
        """Return each feature's Σ x̃² over the flows."""
        columns, trips = self._columns, f"src_{self._trips}"
        sums = self._engine.edge_totals(
            lambda edge: {
                k: edge(trips) * model.share(edge) * model.centred(edge, k) ** 2 for k in columns
            }
        )
        return np.array([sums[k] for k in columns])

    def exhaust(self, within: Floats) -> Floats:
        """Sweep while it pays, given the first `squares`. Return the last, or 0 if they vanish."""
        before = within
        for _ in range(MOST_SWEEPS):
            self.sweep(1)
            left = self.squares()
            is_gone = left <= NOTHING_LEFT * within
            if (is_gone | (left > 0.8 * before)).all():
                break
            before = left
        return np.where(is_gone, 0.0, left)

    def anticipate(self, step: Floats) -> None:
        """Move `next` as the strengths will move once the coefficients have taken this step."""

        def moved(v: Columns) -> dict[str, Floats]:
            shift = sum(x * v[f"to_{k}"] for k, x in zip(self._columns, step, strict=True))
            # The prior holds a node that has few arrivals.
            shift = shift * model.ratio(v.arrivals, v.arrivals + (v.alpha - 1)) / (1 + v.softness)
            return {"next": np.exp(model.bounded(np.log(v.next) - shift))}

        self._engine.assign(moved)

    def close(self) -> None:
        """Drop the working columns."""
        self._engine.drop(*(f"{end}_{k}" for k in self._columns for end in ("from", "to")))

    def _shift(self, end: End) -> None:
        columns, trips = self._columns, f"src_{self._trips}"
        side = "from" if end == "src" else "to"

        def terms(edge: Edge) -> dict[str, Values]:
            flow = model.share(edge) * (1.0 if end == "src" else edge(trips))
            return {"mass": flow, **{f"sum_{k}": flow * model.centred(edge, k) for k in columns}}

        self._engine.sum_edges(terms, end)
        self._engine.assign(
            lambda v: {
                f"{side}_{k}": v[f"{side}_{k}"] + model.ratio(v[f"sum_{k}"], v.mass)
                for k in columns
            }
        )
        self._engine.drop("mass", *(f"sum_{k}" for k in columns))
