"""Proof that the posterior has no maximiser.

None exists exactly when, for some set S of nodes, the departures that can only land in S reach
Σ_S (c⁻ + α − 1). The strengths in S then sink, so the sets worth trying are "all nodes weaker than
t". One pass of messages tries every t. A set that is found is a proof, so traffic that has an
estimate is never taken for traffic that has none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.model import THETA_LIMIT

BINS_PER_NAT = 16
_SOFT_LEVEL = 2 * THETA_LIMIT  # above every θ


@dataclass(frozen=True)
class Overload:
    """The nodes up to a `level`, the departures that can only land there, and the room for them."""

    level: float
    load: float
    room: float

    @property
    def severity(self) -> float:
        """Return the Poisson deviance, which weighs both the excess and its ratio."""
        return self.load * math.log(self.load / self.room) - self.load + self.room

    def mark(self, engine: Engine) -> None:
        """Assign `sunk` for the set's nodes, and `trapped` for sources with no other target."""
        engine.assign(
            lambda v: {
                "sunk": np.where(v.level > self.level, 0.0, np.minimum(v.in_degree, 1.0)),
                "trapped": np.where(v.best > self.level, 0.0, np.where(v.departures > 0, 1.0, 0.0)),
            }
        )


def find_overloads(engine: Engine) -> list[Overload]:
    """Return the overloaded sets that `theta` shows, smallest first. Each holds those before it."""
    engine.assign(
        lambda v: {"level": np.floor(np.where(v.softness > 0, _SOFT_LEVEL, v.theta) * BINS_PER_NAT)}
    )
    engine.gather("level", "best", "max")
    room_at = engine.histogram(
        lambda v: {"bin": v.level, "mass": np.where(v.in_degree > 0, v.credit, 0.0)}
    )
    load_at = engine.histogram(lambda v: {"bin": v.best, "mass": v.departures})
    room = load = 0.0
    found = []
    for level in sorted((room_at.keys() | load_at.keys()) - {_SOFT_LEVEL * BINS_PER_NAT}):
        room += room_at.get(level, 0.0)
        load += load_at.get(level, 0.0)
        # Room that is lost in the rounding of the counts cannot hold the strengths up either.
        if load > 0 and load >= room * (1 - 1e-14):
            found.append(Overload(level, load, room))
    if not found:
        engine.drop("level", "best")
    return found
