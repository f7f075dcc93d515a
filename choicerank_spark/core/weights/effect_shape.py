"""Fit r, the shape of the edges' own effects, to a sample. `scatter` has the formulas."""

from __future__ import annotations

from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.weights import edge_effects

SHAPES = np.exp(np.arange(-2.0, 9.1, 0.5))
SHAPE_SPREAD = 1.0  # of the prior of log r
CAUTION = 3.0  # standard errors of log r


def fit_shapes(engine: Engine, part: str) -> tuple[float, float]:
    """Return the likeliest r, by a parabola through the best of `SHAPES`, and the r for ranges.

    A small sample sees the scatter of the busiest edges alone, so it narrows the ranges only as far
    as it rules wider ones out.
    """
    of_edges = engine.edge_totals(partial(edge_effects.likelihoods, part, SHAPES))
    # Each source's total is given, and its being met would pass for a small scatter.
    engine.sum_edges(lambda edge: {"mass": model.share(edge) ** 2}, "src")
    of_sources = engine.totals(
        lambda v: {
            name: edge_effects.log_likelihood(v.sampled, v.sampled, r / np.maximum(v.mass, 1e-9))
            for name, r in zip(of_edges, SHAPES, strict=True)
        }
    )
    engine.drop("mass")
    logs = np.log(SHAPES)
    heights = np.array([of_edges[name] - of_sources[name] for name in of_edges])
    heights -= ((logs - np.log(edge_effects.USUAL_SHAPE)) / SHAPE_SPREAD) ** 2 / 2
    best = int(heights.argmax())
    if best in (0, len(SHAPES) - 1):
        return float(SHAPES[best]), float(SHAPES[best])
    near = slice(best - 1, best + 2)
    bend, rise, _ = np.polyfit(logs[near], heights[near] - heights[best], 2)
    likeliest = float(np.exp(-rise / (2 * bend)))
    least = likeliest * float(np.exp(-CAUTION / np.sqrt(-2 * bend)))
    return likeliest, max(least, min(likeliest, edge_effects.USUAL_SHAPE))
