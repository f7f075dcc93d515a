"""The values that each column of the input may hold, for tables and for arrays alike."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace

from choicerank_spark.options.settings import MAX_PRIOR

SMALLEST_FLOAT = math.ulp(0.0)
LARGEST_FLOAT = sys.float_info.max


@dataclass(frozen=True)
class AllowedValues:
    """A closed range of values, with the words for a value outside it and for the fix."""

    low: float
    high: float
    fault: str
    fix: str


_COUNT = AllowedValues(
    0.0,
    LARGEST_FLOAT,
    "negative, missing, infinite or not a number",
    "Write 0 where there is none.",
)
_TRAFFIC = replace(
    _COUNT,
    fix=f"{_COUNT.fix} Blank cells and marks such as n/a are taken with --missing-traffic zero or "
    "--missing-traffic estimate.",
)
_PRIOR_FIX = "Mend it, or give one number for all nodes."
_COORDINATE_FIX = "Give every node on an edge its coordinates in degrees, or remove its edges."

ALLOWED_VALUES = {
    **dict.fromkeys(("traffic_in", "traffic_out", "traffic", "entries", "exits"), _TRAFFIC),
    "count": _COUNT,
    "weight": AllowedValues(
        SMALLEST_FLOAT,
        LARGEST_FLOAT,
        "not a positive finite number",
        "Write 0 for an edge that cannot be taken.",
    ),
    "cost": AllowedValues(
        -1e100,
        1e100,
        "missing or not a finite number",
        "Give every edge a cost, or inf if it cannot be taken.",
    ),
    "feature": AllowedValues(
        -1e100, 1e100, "missing or not a finite number", "Give every edge a value."
    ),
    "sequence": AllowedValues(
        -1e100, 1e100, "not a number", "--order-column must number the stops of each route."
    ),
    "alpha": AllowedValues(1 + 1e-15, MAX_PRIOR, "not a number above 1", _PRIOR_FIX),
    "beta": AllowedValues(1 / MAX_PRIOR, MAX_PRIOR, "not a positive number", _PRIOR_FIX),
    "strength": AllowedValues(1e-300, 1e300, "not a positive number", "Use a fit's output."),
    "latitude": AllowedValues(-90, 90, "missing or outside ±90", _COORDINATE_FIX),
    "longitude": AllowedValues(-180, 360, "missing or outside -180 to 360", _COORDINATE_FIX),
}
