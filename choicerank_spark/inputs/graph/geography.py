"""Distances on the Earth."""

from __future__ import annotations

import numpy as np

from choicerank_spark.core.columns import Floats

COORDINATES = ("latitude", "longitude")
EARTH_RADIUS_KM = 6371.0088


def kilometres(src_north: Floats, src_east: Floats, dst_north: Floats, dst_east: Floats) -> Floats:
    """Return the great-circle distance between points that are given in degrees."""
    y1, x1, y2, x2 = map(np.radians, (src_north, src_east, dst_north, dst_east))
    haversine = np.sin((y2 - y1) / 2) ** 2 + np.cos(y1) * np.cos(y2) * np.sin((x2 - x1) / 2) ** 2
    distance: Floats = 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))
    return distance
