"""Edge costs from the vertices' coordinates."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.geography import kilometres
from choicerank_spark.errors import InputError
from choicerank_spark.inputs import validation
from choicerank_spark.spark.expressions import column, sql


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
    points = vertices.select("id", "latitude", "longitude")
    for end in ("src", "dst"):
        edges = edges.join(points.toDF(end, f"{end}_y", f"{end}_x"), on=end, how="left")
    degrees = "src_y", "src_x", "dst_y", "dst_x"
    return edges.withColumn("cost", F.expr(sql(kilometres(*map(column, degrees))))).drop(*degrees)
