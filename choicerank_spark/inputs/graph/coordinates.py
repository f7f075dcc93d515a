"""The vertices' coordinates, and the distances between them as the edges' costs."""

from __future__ import annotations

import numpy as np

from choicerank_spark.core.columns import Floats
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.relations.expression import col, formula
from choicerank_spark.relations.relation import Relation

COORDINATES = ("latitude", "longitude")

EARTH_RADIUS_KM = 6371.0088


def vertex_coordinates(vertices: Relation, id_type: str) -> Relation:
    """Return the vertices' coordinates, with ids of this type."""
    if not set(COORDINATES) <= set(vertices.columns):
        raise InputError(
            "A map needs both latitude and longitude on the vertices. Name them with "
            "--latitude-column and --longitude-column."
        )
    return ids.cast_to(vertices.select("id", *COORDINATES), id_type)


def with_distances(edges: Relation, vertices: Relation) -> Relation:
    """Add `cost`, the great-circle distance between an edge's ends in kilometres."""
    if not set(COORDINATES) <= set(vertices.columns):
        raise InputError(
            "Costs need a cost column on the edges (--cost-column), or latitude and longitude "
            "on the vertices (--latitude-column, --longitude-column); neither was found."
        )
    ends = ids.ends_of(edges)
    if not ends.is_empty():
        placed = ends.join(vertices, ["id"], "left").sort("id")
        validation.verify(placed, "vertices", ["id"], COORDINATES)
    for end in ("src", "dst"):
        named = {end: col("id"), f"{end}_y": col("latitude"), f"{end}_x": col("longitude")}
        edges = edges.join(vertices.select(**named), [end], "left")
    degrees = "src_y", "src_x", "dst_y", "dst_x"
    distance = formula(lambda column: kilometres(*map(column, degrees)))
    return edges.with_columns(cost=distance).drop(*degrees)


def kilometres(src_north: Floats, src_east: Floats, dst_north: Floats, dst_east: Floats) -> Floats:
    """Return the great-circle distance between points that are given in degrees."""
    y1, x1, y2, x2 = map(np.radians, (src_north, src_east, dst_north, dst_east))
    haversine = np.sin((y2 - y1) / 2) ** 2 + np.cos(y1) * np.cos(y2) * np.sin((x2 - x1) / 2) ** 2
    distance: Floats = 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))
    return distance
