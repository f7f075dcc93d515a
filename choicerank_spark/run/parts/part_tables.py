"""Make the three output tables of a fit by parts, from the whole's tables and the parts' flows.

A node goes by its `number`, and an edge by those of its ends, which are `source` and `target`.
"""

from collections.abc import Mapping

from choicerank_spark.core import edge_flows
from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.engine import EdgeFormula
from choicerank_spark.core.uncertainty.count_intervals import COUNT_INTERVAL_COLUMNS
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import Expression, coalesce, col, formula, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.summary import Summary

NUMBERS = {"src": "source", "dst": "target"}  # the column with the number of each end
EDGE = list(NUMBERS.values())


def vertex_table(whole: Relation, traffic: Relation, flows: Relation) -> Relation:
    """Return the whole's vertices with the sums over the parts in place of its traffic."""
    given = traffic.group_by(
        "number", arrived=total("traffic_in"), placed=total("traffic_out"), aside=total("unplaced")
    )
    fitted = flows.group_by("target", fitted=total("expected_count")).rename(target="number")
    rows = whole.join(given, ["number"], "left").join(fitted, ["number"], "left")
    return rows.select(
        *whole.columns,
        traffic_in=coalesce(col("arrived"), 0.0),
        traffic_out=coalesce(col("placed"), 0.0),
        unplaced_departures=coalesce(col("aside"), 0.0),
        fitted_arrivals=coalesce(col("fitted"), 0.0),
    )


def edge_table(
    whole: Relation, flows: Relation, vertices: Relation, settings: Settings, summary: Summary
) -> Relation:
    """Return the whole's edges with the summed flows. A source with none keeps its shares."""
    at_source = vertices.select(
        source=col("number"), src_placed=col("traffic_out"), src_out_degree=col("out_degree")
    )
    edges = whole.drop("expected_count", *COUNT_INTERVAL_COLUMNS)
    edges = edges.join(flows, EDGE, "left").join(at_source, ["source"], "inner")
    expected = coalesce(col("expected_count"), 0.0)
    share = coalesce(expected / col("src_placed"), col("probability"))
    edges = edges.with_columns(probability=when(share > 1, 1.0, share), expected_count=expected)
    if settings.count_interval is None:
        return edges.select(*ENDS, "probability", "expected_count")

    variance, interval = edge_flows.count_interval_formulas(summary)
    terms = _on_flows(variance, "normaliser_variance")
    sums = edges.group_by("source", src_normaliser_variance=total(terms))
    at_target = vertices.select(
        target=col("number"), dst_arrivals=col("traffic_in"), dst_in_degree=col("in_degree")
    )
    edges = edges.join(sums, ["source"], "inner").join(at_target, ["target"], "inner")
    ends = {name: _on_flows(interval, name) for name in COUNT_INTERVAL_COLUMNS}
    return edges.select(*ENDS, "probability", "expected_count", **ends)


def by_stops(flows: Relation) -> Relation:
    """Add up the flows between the visits of a route to the same two stops."""
    sums = flows.group_by("part", *EDGE, expected_count=total("expected_count"))
    sent = sums.group_by("part", "source", sent=total("expected_count"))
    share = col("expected_count") / col("sent")
    return sums.join(sent, ["part", "source"], "inner").with_columns(probability=share)


def edges_by_table(
    flows: Relation, parts: Parts, vertices: Relation, types: Mapping[str, str]
) -> Relation:
    """Return the keys and the flows of each part. The ids get the whole's edges' `types`."""
    roles, columns = key_roles(parts.keys.columns), [*ENDS, "probability", "expected_count"]
    rows = flows.join(parts.keys.select("part", *roles), ["part"], "inner")
    for end, number in NUMBERS.items():
        ids = vertices.select(**{number: col("number"), end: col("id").plain_cast(types[end])})
        rows = rows.join(ids, [number], "inner")
    return rows.select(*roles, *columns)


def _on_flows(edge_formula: EdgeFormula, name: str) -> Expression:
    return formula(lambda column: edge_formula(edge_flows.view_of_flows(column))[name])
