"""Quantiles of a stream of draws, from four running moments.

Log strengths and log odds are close to normal, so a Cornish-Fisher expansion gives their quantiles
well, in memory that does not depend on the number of draws.

Executors receive this module by value, so it imports only types from the package.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypedDict

import numpy as np
from scipy.special import expit, ndtri

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Ints, Values

    class RunningMoments(TypedDict):
        """The sums of the first few powers of `count` draws, taken about `centre`."""

        centre: Floats
        count: int
        sums: Floats


PROBABILITY_INTERVAL_COLUMNS = ["probability_low", "probability_high"]


def begin(centre: Floats, powers: int = 4) -> RunningMoments:
    """Start the sums of powers, about a centre close enough that they do not cancel."""
    return {"centre": centre, "count": 0, "sums": np.zeros((powers, len(centre)))}


def add(running: RunningMoments, draw: Floats) -> None:
    """Add one draw."""
    power = gap = draw - running["centre"]
    for sums in running["sums"]:
        sums += power
        power = power * gap
    running["count"] += 1


def variance(running: RunningMoments) -> Floats:
    """Return the sample variance."""
    count, (first, second) = running["count"], running["sums"][:2]
    return np.asarray((second - first**2 / count) / (count - 1))


def interval(running: RunningMoments, level: float) -> tuple[Floats, Floats]:
    """Return the ends of the central interval."""
    mean, m2, m3, m4 = running["sums"] / running["count"]
    spread = np.maximum(m2 - mean**2, 1e-100)
    third = m3 - 3 * mean * m2 + 2 * mean**3
    fourth = m4 - 4 * mean * m3 + 6 * mean**2 * m2 - 3 * mean**4
    # The expansion is monotone only for moderate shapes.
    skew = np.clip(third / spread**1.5, -1.5, 1.5)
    kurtosis = np.clip(fourth / spread**2 - 3, -1, 4)

    def quantile(z: float) -> Floats:
        shape = (z**2 - 1) * skew / 6 + (z**3 - 3 * z) * kurtosis / 24
        shape -= (2 * z**3 - 5 * z) * skew**2 / 36
        return np.asarray(running["centre"] + mean + np.sqrt(spread) * (z + shape))

    z = float(ndtri((1 + level) / 2))
    return quantile(-z), quantile(z)


def add_edge_draws(
    running: RunningMoments | None, draws: list[Floats], src: Ints, dst: Ints, w: Values
) -> RunningMoments:
    """Add each edge's log odds under some draws of the strengths to its running moments.

    If there are no moments yet, the first draw becomes their centre.
    """
    if running is not None:
        running = {**running, "sums": running["sums"].copy()}  # a task may run twice
    for strength in draws:
        weighted_strength = w * strength[dst]
        others = np.bincount(src, weighted_strength)[src] - weighted_strength
        # A source's only edge gets odds so long that its probability is 1 to the last digit.
        odds = np.log(
            np.maximum(weighted_strength, 1e-300)
            / np.maximum(others, 1e-17 * weighted_strength + 1e-300)
        )
        if running is None:
            running = begin(odds)
        else:
            add(running, odds)
    assert running is not None
    return running


def edge_interval(level: float, running: RunningMoments) -> dict[str, Floats]:
    """Return the ends of each edge's interval, as probabilities."""
    ends = map(expit, interval(running, level))
    return dict(zip(PROBABILITY_INTERVAL_COLUMNS, ends, strict=True))
