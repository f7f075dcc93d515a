"""Find the loads along routes, and take out the flows of the riders who were already aboard.

The flows are those of the batches, which have the `source_visit` and the `target_visit` of a ride.
"""

from __future__ import annotations

from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.outputs import loads
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import coalesce, col, lit, when
from choicerank_spark.relations.relation import Relation


def loads_of(flows: Relation, visits: Relation, parts: Parts, vertices: Relation) -> Relation:
    """Return the load from each stop to the next. The `visits` have the stops' numbers."""
    stops = visits.join(vertices.select("number", "id"), ["number"], "inner")
    links = stops.select("part", position=col("visit"), src=col("id")).join(
        stops.select("part", position=col("visit") - 1, dst=col("id")),
        ["part", "position"],
        "inner",
    )
    found = loads.along_routes(links, flows.rename(expected_count="flow"), ["part"])
    found = (
        found if parts.is_implied else found.join(parts.keys.drop("edge_set"), ["part"], "inner")
    )
    return found.drop("part").with_columns(position=col("position").plain_cast("int"))


def without_riders_aboard(
    flows: Relation, visits: Relation, parts: Parts
) -> tuple[Relation, Relation]:
    """Return the flows and the traffic of those who boarded on the route itself.

    Those aboard were fitted as boardings at the first stop, and so get off as its own riders do.
    """
    first = parts.traffic.where(col("aboard") > 0)
    shares = first.select("part", "visit", aboard=col("aboard") / col("traffic_out"))
    aboard = coalesce(col("aboard"), 0.0)
    own = lit(1.0) - aboard
    flows = flows.join(shares.rename(visit="source_visit"), ["part", "source_visit"], "left")
    offs = flows.group_by("part", "target_visit", offs=total(col("expected_count") * aboard))
    own_flows = flows.where(aboard < 1).with_columns(expected_count=col("expected_count") * own)

    visits = visits.join(shares, ["part", "visit"], "left")
    visits = visits.join(offs.rename(target_visit="visit"), ["part", "visit"], "left")
    arrivals = col("traffic_in") - coalesce(col("offs"), 0.0)
    own_visits = visits.with_columns(
        traffic_in=when(arrivals > 0, arrivals, 0.0),
        traffic_out=col("traffic_out") * own,
    )
    return own_flows.drop("aboard"), own_visits.drop("aboard", "offs")
