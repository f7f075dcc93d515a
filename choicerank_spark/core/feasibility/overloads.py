"""Find a set of nodes that proves that the posterior has no maximiser.

No maximiser exists exactly when some set S of nodes is *overloaded*: the departures that can only
go to S (its load) reach Σ_S (c⁻ + α − 1) (its capacity). The strengths in S then fall towards 0, so
the sets worth trying are all the nodes that are weaker than some threshold. One pass of messages
tries every threshold. A set that is found is a proof, so traffic that has an estimate is never
taken for traffic that has none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.model import THETA_LIMIT

BINS_PER_NAT = 16
_SOFT_THETA = 2 * THETA_LIMIT  # above every θ


@dataclass(frozen=True)
class Overload:
    """An overloaded set, which is the nodes whose `theta_bin` is at most `max_theta_bin`."""

    max_theta_bin: float
    load: float
    capacity: float

    @property
    def severity(self) -> float:
        """Return the Poisson deviance of the load from the capacity, for ranking sets."""
        return self.load * math.log(self.load / self.capacity) - self.load + self.capacity

    def mark(self, engine: Engine) -> None:
        """Assign `is_overloaded` to the set, and `is_confined` to sources with no other target."""
        engine.assign(
            lambda v: {
                "is_overloaded": np.where(
                    v.theta_bin > self.max_theta_bin, 0.0, np.minimum(v.in_degree, 1.0)
                ),
                "is_confined": np.where(
                    v.max_target_bin > self.max_theta_bin, 0.0, np.where(v.departures > 0, 1.0, 0.0)
                ),
            }
        )


def find_overloads(engine: Engine) -> list[Overload]:
    """Return the overloaded sets that `theta` shows, smallest first. Each holds those before it."""
    engine.assign(
        lambda v: {
            "theta_bin": np.floor(np.where(v.softness > 0, _SOFT_THETA, v.theta) * BINS_PER_NAT)
        }
    )
    engine.gather("theta_bin", "max_target_bin", "max")
    capacity_at = engine.histogram(
        lambda v: {"bin": v.theta_bin, "mass": np.where(v.in_degree > 0, v.posterior_count, 0.0)}
    )
    load_at = engine.histogram(lambda v: {"bin": v.max_target_bin, "mass": v.departures})
    capacity = load = 0.0
    found = []
    for level in sorted((capacity_at.keys() | load_at.keys()) - {_SOFT_THETA * BINS_PER_NAT}):
        capacity += capacity_at.get(level, 0.0)
        load += load_at.get(level, 0.0)
        # Spare capacity within the rounding of the counts cannot keep the strengths finite.
        if load > 0 and load >= capacity * (1 - 1e-14):
            found.append(Overload(level, load, capacity))
    if not found:
        engine.drop("theta_bin", "max_target_bin")
    return found
