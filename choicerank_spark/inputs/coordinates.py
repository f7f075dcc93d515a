"""Edge costs from the vertices' coordinates."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.geography import COORDINATES, kilometres
from choicerank_spark.errors import InputError
from choicerank_spark.inputs import validation
from choicerank_spark.spark.expressions import column, sql


def places(given: DataFrame, checked: DataFrame) -> DataFrame:
    """Return the coordinates among the given vertices, with ids of the checked ones' type."""
    if not set(COORDINATES) <= set(given.columns):
        raise InputError(
            "A map needs both latitude and longitude on the vertices. Name them with "
            "--latitude-column and --longitude-column."
        )
    return given.select(F.col("id").cast(checked.schema["id"].dataType), *COORDINATES)


def with_distances(edges: DataFrame, vertices: DataFrame) -> DataFrame:
    """Add `cost`, the great-circle distance between an edge's ends in kilometres."""
    if not set(COORDINATES) <= set(vertices.columns):
        raise InputError(
            "Costs need a cost column on the edges (--cost-column), or latitude and longitude "
            "on the vertices (--latitude-column, --longitude-column); neither was found."
        )
    ends = edges.selectExpr("explode(array(src, dst)) AS id").where("id IS NOT NULL").distinct()
    if not ends.isEmpty():
        placed = ends.join(vertices, on="id", how="left")
        validation.verify(placed, "vertices", ["id"], COORDINATES)
    points = vertices.select("id", *COORDINATES)
    for end in ("src", "dst"):
        edges = edges.join(points.toDF(end, f"{end}_y", f"{end}_x"), on=end, how="left")
    degrees = "src_y", "src_x", "dst_y", "dst_x"
    return edges.withColumn("cost", F.expr(sql(kilometres(*map(column, degrees))))).drop(*degrees)
