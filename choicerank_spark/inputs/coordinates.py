"""Edge costs from the vertices' coordinates."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.errors import InputError
from choicerank_spark.inputs import validation
from choicerank_spark.inputs.schema import Field
from choicerank_spark.options.groups import WeightColumns

EARTH_RADIUS_KM = 6371.0088


def fields(names: WeightColumns) -> tuple[Field, Field]:
    """Return the two columns that place a vertex."""
    return (
        Field("latitude", names.latitude_column, True, required=False, aliases=("lat",)),
        Field("longitude", names.longitude_column, True, required=False, aliases=("lon", "lng")),
    )


def with_distances(edges: DataFrame, vertices: DataFrame) -> DataFrame:
    """Add `cost`, the great-circle distance between an edge's ends in kilometres."""
    if not {"latitude", "longitude"} <= set(vertices.columns):
        raise InputError(
            "Costs need a cost column on the edges (--cost-column), or latitude and longitude "
            "on the vertices (--latitude-column, --longitude-column); neither was found."
        )
    ends = edges.selectExpr("explode(array(src, dst)) AS id").where("id IS NOT NULL").distinct()
    if not ends.isEmpty():
        placed = ends.join(vertices, on="id", how="left")
        validation.verify(placed, "vertices", ["id"], ["latitude", "longitude"])
    points = vertices.select("id", F.radians("latitude"), F.radians("longitude"))
    for end in ("src", "dst"):
        edges = edges.join(points.toDF(end, f"{end}_y", f"{end}_x"), on=end, how="left")
    haversine = F.expr(
        "pow(sin((dst_y - src_y) / 2), 2) "
        "+ cos(src_y) * cos(dst_y) * pow(sin((dst_x - src_x) / 2), 2)"
    )
    distance = 2 * EARTH_RADIUS_KM * F.asin(F.sqrt(F.least(haversine, F.lit(1.0))))
    return edges.withColumn("cost", distance).drop("src_y", "src_x", "dst_y", "dst_x")
