"""The values that each column of the input may hold, for tables and for arrays alike."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

LEAST = math.ulp(0.0)
LARGEST = sys.float_info.max


@dataclass(frozen=True)
class Range:
    """A closed range, what to call a value outside it, and what to do about one."""

    low: float
    high: float
    fault: str
    fix: str


_COUNT = Range(
    0.0, LARGEST, "negative, missing, infinite or not a number", "Write 0 where there is none."
)
_MEND = "Mend it, or give one number for all nodes."
_PLACE = "Give every node on an edge its coordinates in degrees, or remove its edges."

RANGES = {
    **dict.fromkeys(("traffic_in", "traffic_out", "traffic", "entries", "exits", "count"), _COUNT),
    "weight": Range(
        LEAST, LARGEST, "not a positive finite number", "Remove edges that cannot be taken."
    ),
    "cost": Range(-1e100, 1e100, "missing or not a finite number", "Give every edge a cost."),
    "feature": Range(-1e100, 1e100, "missing or not a finite number", "Give every edge a value."),
    "alpha": Range(1 + 1e-15, 1e30, "not a number above 1", _MEND),
    "beta": Range(1e-30, 1e30, "not a positive number", _MEND),
    "strength": Range(1e-300, 1e300, "not a positive number", "Use a fit's output."),
    "latitude": Range(-90, 90, "missing or outside ±90", _PLACE),
    "longitude": Range(-180, 360, "missing or outside -180 to 360", _PLACE),
}
