"""Estimate r, the shape of the edges' effects, from a sample. `edge_effects` has the model."""

from __future__ import annotations

from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.weights import edge_effects
from choicerank_spark.core.weights.edge_effects import SamplePart

SHAPE_GRID = np.exp(np.arange(-2.0, 9.1, 0.5))
LOG_SHAPE_PRIOR_SD = 1.0  # the standard deviation of the prior of log r
STANDARD_ERRORS = 3.0  # the least shape lies this many standard errors of log r below the likeliest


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
