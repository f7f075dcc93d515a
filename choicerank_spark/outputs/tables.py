"""Turn a solved node table into the output tables by joins, and name their columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import ENDS, NO_COUNT, Floats
from choicerank_spark.core.edge_flows import flows_from_input
from choicerank_spark.core.engine import EdgeView
from choicerank_spark.core.traffic import page_views
from choicerank_spark.core.uncertainty import count_intervals, moments
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.options.data import EXTRA_TABLES
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, all_of, coalesce, col, formula
from choicerank_spark.relations.relation import Relation

# The vertices' first columns after `id`, and the node column that each is.
VERTEX_COLUMNS = {
    "strength": "strength",
    "traffic_in": "arrivals",
    "traffic_out": "placed",
    "unplaced_departures": "unplaced",
}
STRENGTH_INTERVAL_COLUMNS = ["strength_low", "strength_high"]
# What `predict` needs to weigh an added edge as the fit would have.
WEIGHT_COLUMNS = ["log_normaliser", "remoteness"]
EDGE_COLUMNS = [
    "probability",
    "expected_count",
    *moments.PROBABILITY_INTERVAL_COLUMNS,
    *count_intervals.COUNT_INTERVAL_COLUMNS,
]
NODE_COLUMNS = [
    "strength",
    "arrivals",
    "placed",
    "fitted_arrivals",
    "unplaced",
    "in_degree",
    "out_degree",
    "normaliser",
    "max_log_weight",
]


def vertex_table(nodes: Relation, graph: Graph, all_listed: bool, scale: float) -> Relation:
    """Return the vertices output, from the exported node table. `scale` is `--traffic-scale`."""
    extra = {name: col(name) for name in STRENGTH_INTERVAL_COLUMNS if name in nodes.columns}
    # An id that only the edges have may not fit the vertices' type.
    given = col("id").cast(graph.id_types["id"] if all_listed else graph.id_type)
    if "group" in nodes.columns:
        # Engines number groups differently, so a group goes by its smallest id.
        nodes = nodes.join(
            nodes.group_by("group", first=aggregates.least(given)), ["group"], "inner"
        )
        extra["group"] = col("first")
    extra["fitted_arrivals"] = col("fitted_arrivals")
    extra |= {name: col(name) for name in WEIGHT_COLUMNS if name in nodes.columns}
    if graph.attributes is not None:
        nodes = nodes.join(graph.attributes, ["id"], "left")
        extra |= {name: col(name) for name in graph.attributes.columns[1:]}
    if visits := page_views.visit_columns(graph.vertices.columns):
        flags = [col(x) == 0 for x in NO_COUNT.values() if x in graph.vertices.columns]
        flags += [col("listed") == 1] if "listed" in graph.vertices.columns else []
        counted = graph.vertices.where(all_of(flags)) if flags else graph.vertices
        scaled = {name: col(own) * scale for name, own in visits.items()}
        nodes = nodes.join(counted.select("id", **scaled), ["id"], "left")
        extra |= {name: col(name) for name in visits}
    return nodes.select(
        id=given,
        **{name: col(own) for name, own in VERTEX_COLUMNS.items()},
        in_degree=col("in_degree").cast("bigint"),
        out_degree=col("out_degree").cast("bigint"),
        isolated=col("in_degree") + col("out_degree") == 0,
        **extra,
    )


def given_log_weight(columns: Collection[str], decay: float) -> Expression:
    """Return the log of an edge's weight from its `weight` and `cost`, less its `remoteness`."""
    terms = {"cost": -decay, "remoteness": decay} if "cost" in columns else {}

    def log_weight(edge: EdgeView) -> Floats:
        present = {name: x for name, x in terms.items() if name in columns}
        return model.log_weight(present, lambda x: edge(x) if x in columns else np.ones(()))

    return formula(log_weight)


def log_of(name: str) -> Expression:
    """Return the natural logarithm of a column."""
    return formula(lambda column: np.log(column(name)))


def with_given_normaliser(nodes: Relation, edges: Relation, decay: float) -> Relation:
    """Compute `log_normaliser` from these edges, where the engine's has other weights than theirs.

    An edge that is then weighed by its weight and its cost alone is average in all else, such as
    its structure.
    """
    kept = (name for name in ("strength", "remoteness") if name in nodes.columns)
    edges = edges.join(nodes.select(*kept, dst=col("id")), ["dst"], "inner")
    term = given_log_weight(edges.columns, decay) + log_of("strength")
    terms = edges.select(id=col("src"), term=term)
    terms = terms.with_windows(most=aggregates.over(aggregates.greatest("term"), ["id"]))
    relative = formula(lambda edge: np.exp(edge("term") - edge("most")))
    sums = terms.group_by("id", "most", sum=aggregates.total(relative))
    log_z = formula(lambda source: source("most") + np.log(source("sum")))
    joined = nodes.join(sums, ["id"], "left")
    return joined.select(*nodes.columns, log_normaliser=coalesce(log_z, 0.0))


def joined_bytes(graph: Graph, nodes: int) -> float:
    """Return the size of the two tables that `edge_table` joins to the edges, as Spark's rows."""
    return nodes * (2 * graph.id_bytes + 80)


def edge_table(
    fitted: Mapping[str, Relation], graph: Graph, decay: float, hint: str | None
) -> Relation:
    """Return the edges output, from the tables of a `Fitted`. `hint` is for joining the nodes."""
    nodes = graph.with_join_ids(fitted["nodes"])
    if "flows" in fitted:
        edges = _by_number(fitted["flows"])
        for end in ENDS:
            ids = nodes.select(**{end: col("id"), f"{end}_node": col("node").cast("bigint")})
            edges = edges.join(ids, [f"{end}_node"], "inner", hint)
    else:
        edges = _with_flows(nodes, graph.with_join_ids(graph.edges), decay, hint)
    if "intervals" in fitted:
        edges = edges.join(_by_number(fitted["intervals"]), ["src_node", "dst_node"], "inner")
    return edges.select(
        **{end: col(end).cast(graph.id_types[end]) for end in ENDS},
        **{name: col(name) for name in EDGE_COLUMNS if name in edges.columns},
    )


def _by_number(edges: Relation) -> Relation:
    return edges.with_columns(**{f"{end}_node": col(end).cast("bigint") for end in ENDS}).drop(
        *ENDS
    )


def _with_flows(nodes: Relation, edges: Relation, decay: float, hint: str | None) -> Relation:
    """Compute the flows by joining the nodes to the input, so that no edge table is stored."""
    number, present = col("node").cast("bigint"), edges.columns
    targets = nodes.select(dst=col("id"), dst_strength=col("strength"), dst_node=number)
    sent = {f"src_{name}": col(name) for name in ("normaliser", "max_log_weight", "placed")}
    sources = nodes.where(col("out_degree") > 0).select(src=col("id"), **sent, src_node=number)
    joined = edges.join(targets, ["dst"], "inner", hint).join(sources, ["src"], "inner", hint)

    def flow(name: str) -> Expression:
        return formula(lambda column: flows_from_input(column, present, decay)[name])

    return joined.with_columns(
        probability=flow("probability"), expected_count=flow("expected_count")
    )


def with_output_names(tables: Mapping[str, Relation], by: Sequence[str]) -> dict[str, Relation]:
    """Put any keys first, under the user's names, and a route's links in the order of its stops."""
    named = dict(tables)
    for table in EXTRA_TABLES.keys() & tables.keys():
        rows, keys = tables[table], key_roles(tables[table].columns)
        others = [name for name in rows.columns if name not in keys]
        if taken := [name for name in by if name.casefold() in others]:
            raise InputError(
                f"The table {table} has a column {taken[0]!r} of its own. Rename that key of --by."
            )
        rows = rows.sort(*keys, "position") if "position" in others else rows
        named[table] = rows.select(*keys, *others).with_names([*by, *others])
    return named
