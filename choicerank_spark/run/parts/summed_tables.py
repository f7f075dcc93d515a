"""Add the parts' flows up into `edges` and `vertices`, and give `edges_by` its keys and ids."""

from __future__ import annotations

from collections.abc import Sequence

from choicerank_spark.core import edge_flows
from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.engine import EdgeFormula
from choicerank_spark.core.uncertainty.count_intervals import COUNT_INTERVAL_COLUMNS
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import Expression, coalesce, col, formula, when
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.summary import Summary

NUMBERS = {"src": "source", "dst": "target"}  # the column with the number of each end


def summed_flows(tables: Sequence[Relation]) -> Relation:
    """Add up the flows of some batches, or their sums, by edge."""
    rows = union([x.select("edge", "expected_count") for x in tables])
    return rows.group_by("edge", expected_count=total("expected_count"))


def vertex_table(whole: Relation, traffic: Relation, flows: Relation, edges: Relation) -> Relation:
    """Return the whole's vertices with the sums over the parts in place of its traffic."""
    flows = flows.join_by_number(edges.select("edge", *NUMBERS.values()), "edge")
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
    edges = edges.join(flows, ["edge"], "left").join_by_number(at_source, "source")
    expected = coalesce(col("expected_count"), 0.0)
    share = coalesce(expected / col("src_placed"), col("probability"))
    edges = edges.with_columns(probability=when(share > 1, 1.0, share), expected_count=expected)
    if settings.count_interval is None:
        return edges.select(*ENDS, "probability", "expected_count")

    variance, interval = edge_flows.count_interval_formulas(settings, summary)
    terms = _on_flows(variance, "normaliser_variance")
    sums = edges.group_by("source", src_normaliser_variance=total(terms))
    at_target = vertices.select(
        target=col("number"), dst_arrivals=col("traffic_in"), dst_in_degree=col("in_degree")
    )
    edges = edges.join_by_number(sums, "source").join_by_number(at_target, "target")
    ends = {name: _on_flows(interval, name) for name in COUNT_INTERVAL_COLUMNS}
    return edges.select(*ENDS, "probability", "expected_count", **ends)


def by_stops(flows: Relation, edges: Relation) -> Relation:
    """Add up the flows between the visits of a route to the same two stops."""
    sums = flows.group_by("part", "edge", expected_count=total("expected_count"))
    sums = sums.join_by_number(edges.select("edge", "source"), "edge")
    sent = sums.group_by("part", "source", sent=total("expected_count"))
    share = col("expected_count") / col("sent")
    return sums.join(sent, ["part", "source"], "inner").with_columns(probability=share)


def edges_by_table(flows: Relation, parts: Parts, edges: Relation) -> Relation:
    """Return the flows of each part. The keys come first, under the user's names."""
    roles, columns = key_roles(parts.keys.columns), [*ENDS, "probability", "expected_count"]
    rows = flows.join_by_number(parts.keys.select("part", *roles), "part")
    rows = rows.join_by_number(edges.select("edge", *ENDS), "edge")
    return rows.select(*roles, *columns).with_names([*parts.names, *columns])


def _on_flows(edge_formula: EdgeFormula, name: str) -> Expression:
    return formula(lambda column: edge_formula(edge_flows.view_of_flows(column))[name])
