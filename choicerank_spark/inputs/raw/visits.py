"""Each node's views, entries and exits, from the rows of a format that shows whole visits.

They count every row, whatever the filters drop, as an analytics export would.
"""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F


def with_visits(vertices: DataFrame, pairs: DataFrame) -> DataFrame:
    """Add `views`, `entries` and `exits`, from pairs with `formats.VISIT_COLUMNS`."""
    ends = pairs.selectExpr(
        "stack(2, src, began, began, moved, dst, moved + entered, entered, 0D) "
        "AS (id, views, entries, onward)"
    )
    sums = ends.groupBy("id").agg(*(F.sum(name).alias(name) for name in ends.columns[1:]))
    kind = vertices.schema["traffic_in"].dataType
    counts = {
        "views": F.col("views"),
        "entries": F.col("entries"),
        "exits": F.expr("views - onward"),
    }
    visits = sums.select("id", *(x.cast(kind).alias(name) for name, x in counts.items()))
    return vertices.join(visits, on="id", how="left")
