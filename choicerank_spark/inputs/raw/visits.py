"""Count each node's views, entries and exits, in a format that shows whole visits.

They count every row, whatever the filters drop, as an analytics export would.
"""

from __future__ import annotations

from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import col, lit
from choicerank_spark.relations.relation import Relation


def with_visits(vertices: Relation, pairs: Relation) -> Relation:
    """Add `views`, `entries` and `exits`, from pairs with `formats.VISIT_COLUMNS`."""
    began, moved, entered = col("began"), col("moved"), col("entered")
    ends = pairs.stack(
        {"id": col("src"), "views": began, "entries": began, "onward": moved},
        {"id": col("dst"), "views": moved + entered, "entries": entered, "onward": lit(0.0)},
    )
    sums = ends.group_by("id", **{name: total(name) for name in ("views", "entries", "onward")})
    counts = {
        "views": col("views"),
        "entries": col("entries"),
        "exits": col("views") - col("onward"),
    }
    kind = vertices.types["traffic_in"]
    visits = sums.select("id", **{name: x.cast(kind) for name, x in counts.items()})
    return vertices.join(visits, ["id"], "left")
