"""Intervals for the true count on each edge, as formulas on the edges.

They allow for each edge's own effect, which `weights/edge_effects` describes. Executors receive
this module by value, so it imports only types and `model` from the package.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from choicerank_spark.core import model

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Values
    from choicerank_spark.core.engine import EdgeView

COUNT_INTERVAL_COLUMNS = ["count_low", "count_high"]

# The expected count from which coverage is measured. Nearly any interval holds a 0 or a 1.
MIN_SCORED_COUNT = 20
# Without a sample nothing shows which edges hardly anyone takes, as between two cities. Real counts
# have more of those than the effects' law has, so the lower end takes this many times its variance.
LOWER_END_VARIANCE = 2.0


def normaliser_variance_terms(shape: float, is_sampled: bool, edge: EdgeView) -> dict[str, Floats]:
    """Return the variance that an edge's effect adds to its source's z, divided by z²."""
    return {
        "normaliser_variance": model.probability(edge) ** 2
        / _posterior_shape(shape, is_sampled, edge)
    }


def count_interval(
    shape: float, is_sampled: bool, z: float, unit: float, edge: EdgeView
) -> dict[str, Floats]:
    """Return the central interval of the true count, as wide as `z` standard deviations.

    A source's counts add up, so the edge's share is a Beta: one Gamma over itself and another. Its
    mean is the estimate, and its log odds vary as the edge's effect and the others' make them. The
    two Gammas' distances from median to quantile, in logarithms, add as deviations do. The
    `unit` is the traffic of one transition.
    """
    share, departures = model.probability(edge), edge("src_placed")
    rest = np.maximum(1 - share, 1e-12)
    own = 1 / _posterior_shape(shape, is_sampled, edge)
    # Capped at what one other edge could add, since the subtraction may leave only rounding.
    others = np.minimum(
        np.maximum(edge("src_normaliser_variance") - share**2 * own, 0.0) / rest**2, 1 / shape
    )
    transitions = departures / unit

    def end(side: float, widening: float) -> Floats:
        variance = (own + others) * widening
        own_mid, own_end = _log_quantiles(variance * rest, share * transitions, side * z)
        mid, other_end = _log_quantiles(variance * share, rest * transitions, -side * z)
        odds = np.log(np.maximum(share, 1e-300) / rest) + own_mid - mid
        odds = odds + side * np.sqrt((own_end - own_mid) ** 2 + (other_end - mid) ** 2)
        count: Floats = np.floor(transitions / (1 + np.exp(-model.clip_theta(odds))) + 0.5)
        return unit * count

    lower, upper = end(-1.0, 1.0 if is_sampled else LOWER_END_VARIANCE), end(1.0, 1.0)
    expected, has_others = share * departures, edge("src_out_degree") > 1
    return {
        "count_low": np.where(has_others, np.minimum(lower, expected), expected),
        "count_high": np.where(
            has_others, np.minimum(np.maximum(upper, expected), departures), expected
        ),
    }


def within_arrivals(interval: Mapping[str, Floats], edge: EdgeView) -> dict[str, Floats]:
    """Narrow an interval by the target's arrivals: no edge has more, and an only edge has all."""
    expected, arrivals = model.probability(edge) * edge("src_placed"), edge("dst_arrivals")
    least = np.where(edge("dst_in_degree") > 1, 0.0, np.minimum(arrivals, expected))
    return {
        "count_low": np.maximum(interval["count_low"], least),
        "count_high": np.minimum(interval["count_high"], np.maximum(arrivals, expected)),
    }


def _posterior_shape(shape: float, is_sampled: bool, edge: EdgeView) -> Values:
    """Return the shape of the Gamma law of an edge's effect, after the sample if there is one."""
    return shape + edge("sample_count") if is_sampled else shape


def _log_quantiles(variance: Values, mean: Floats, z: float) -> tuple[Floats, Floats]:
    """Return the logs of the median and of the quantile at `z` of a count divided by its mean.

    The ratio is taken to be a Gamma, with Wilson and Hilferty's approximation.
    """
    # The second term is Poisson's. Past a variance of 4 the cube root fails.
    ninth = np.minimum(variance + 1 / np.maximum(mean, 1e-9), 4.0) / 9
    mid, end = (3 * np.log(np.maximum(1 - ninth + x * np.sqrt(ninth), 0.02)) for x in (0.0, z))
    return mid, end
