"""Tell which of the arguments of `fit_in_memory` are tables, and which table each is."""

from __future__ import annotations

from typing import Any

from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph import joined_tables, reading
from choicerank_spark.inputs.graph.schemas import edge_fields
from choicerank_spark.inputs.graph.vertices import TRAFFIC_TABLES
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.calls import MemoryCall
from choicerank_spark.options.column_names import EdgeColumns
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.table_options import TrafficTables
from choicerank_spark.relations.libraries import column_names, library_of, with_index

_FOR_VERTICES = (
    *("vertices_where", "sum_repeats", "url_ids"),
    *("by", "join_vertices", "nodes_as_columns", "order_column"),
)


def separate_tables(call: MemoryCall) -> tuple[Any, Any, dict[str, Any]]:
    """Return the graph and the traffic, each None if it is a table, and the tables by name."""
    graph: Any = call.graph
    traffic: Any = call.traffic_in
    # Tables may come in the order of `fit`. Columns that go by position are found in any table.
    has_ids = bool(
        Schema("vertices", (Field("id", call.id_column),)).find(column_names(traffic) or [])
    )
    is_second = is_edge_table(traffic, call) and not (has_ids and is_edge_table(graph, call))
    if is_second or (call.all_pairs and traffic is None):
        graph, traffic = traffic, graph
    tables = {name: x for name in TRAFFIC_TABLES if (x := getattr(call, name)) is not None}
    if is_edge_table(graph, call) or (call.all_pairs and graph is not None):
        tables, graph = {"edges": graph, **tables}, None
    if column_names(traffic) is not None or (
        traffic is not None and tables.keys() & TRAFFIC_TABLES
    ):
        if call.traffic_out is not None:
            raise InputError("A table of vertices has all the traffic: leave out traffic_out.")
        tables["vertices"], traffic = traffic, None
    tables = reading.with_sides(tables, call.part(TrafficTables))
    reading.refuse_conflicting_tables(tables, call)
    has_nodes = bool(tables.keys() - {"edges"})
    has_graph = graph is not None or "edges" in tables or (call.all_pairs and has_nodes)
    if not (has_graph and (has_nodes or traffic is not None)):
        raise InputError(
            "Give both the graph and the traffic. With tables, departures= and arrivals= can "
            "stand in for the traffic, and all_pairs=True for the graph."
        )
    for name in ("edges_where", "url_ids") if graph is not None else ():
        if getattr(call, name):
            raise InputError(f"{name} is for a table of edges. Give the graph as one.")
    joined = joined_tables.by_name(call.join_vertices)
    for name in () if has_nodes else _FOR_VERTICES:
        if joined if name == "join_vertices" else getattr(call, name):
            raise InputError(f"{name} is for a table of vertices. Give the traffic as one.")
    return graph, traffic, tables | joined


def is_edge_table(table: Any, names: EdgeColumns) -> bool:
    """Tell whether a value is a table with these two ends, and not a matrix or the vertices."""
    found = column_names(table) and column_names(with_index(table))
    if not found or (library_of(table) == "pandas" and set(table.index) == set(table.columns)):
        return False
    schema = Schema("edges", edge_fields(names))
    return not schema.lacking(schema.find(found))


def with_ids(table: Any, name: str, call: MemoryCall) -> Any:
    """Make columns of a pandas index that holds the ids or the keys."""
    if name == "edges":
        return with_index(table)
    by = parse_names(call.by)
    if call.nodes_as_columns and not joined_tables.names_among([name]):
        return with_index(table, unnamed=next(iter(by), "__index_level_0__"))
    if Schema(name, (Field("id", call.id_column),)).find(column_names(table) or []):
        return with_index(table) if by or call.order_column else table
    return with_index(table, unnamed=call.id_column or "id")
