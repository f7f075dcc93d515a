"""Tell what each argument of `fit_in_memory` is: which table, or which kind of matrix.

A seed whose rows and columns are different things, such as ages and modes of travel, is fitted as a
graph with a node for each row and then one for each column.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph import joined_tables, reading
from choicerank_spark.inputs.graph.node_tables import TRAFFIC_TABLES
from choicerank_spark.inputs.graph.schemas import edge_fields
from choicerank_spark.inputs.memory import matrices
from choicerank_spark.inputs.memory.labels import (
    LabelledMatrix,
    NodeIds,
    NodeLabels,
    cells_of,
    reindexed,
)
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.calls import MemoryCall
from choicerank_spark.options.column_names import EdgeColumns
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.settings import Settings
from choicerank_spark.options.table_options import TrafficTables
from choicerank_spark.relations.libraries import (
    column_names,
    is_default_index,
    is_series,
    library_of,
    with_index,
)

_FOR_VERTICES = (
    *("vertices_where", "sum_repeats", "url_ids"),
    *("by", "join_vertices", "nodes_as_columns", "order_column", "load_column", "name_column"),
)


def separate_tables(call: MemoryCall) -> tuple[Any, Any, dict[str, Any]]:
    """Return the graph and the traffic, each None if it is a table, and the tables by name."""
    graph, traffic = _graph_and_traffic(call)
    given = {name: getattr(call, name) for name in (*TRAFFIC_TABLES, "network")}
    tables = {name: x for name, x in given.items() if x is not None}
    if is_edge_table(graph, call) or (_makes_edges(call) and graph is not None):
        tables, graph = {"edges": graph, **tables}, None
    if column_names(traffic) is not None or (
        traffic is not None and tables.keys() & TRAFFIC_TABLES
    ):
        if call.traffic_out is not None:
            raise InputError("A table of vertices has all the traffic: leave out traffic_out.")
        tables["vertices"], traffic = traffic, None
    tables = reading.with_sides(tables, call.part(TrafficTables))
    reading.refuse_conflicting_tables(tables, call)
    joined = joined_tables.by_name(call.join_vertices)
    _require_tables(call, graph, traffic, tables, bool(joined))
    return graph, traffic, tables | joined


def _makes_edges(call: MemoryCall) -> bool:
    return call.all_pairs or call.network is not None


def _graph_and_traffic(call: MemoryCall) -> tuple[Any, Any]:
    """Return the first two arguments in this order. Tables may come in the order of `fit`."""
    graph: Any = call.graph
    traffic: Any = call.traffic_in
    # Columns that go by position are found in any table.
    has_ids = Schema("vertices", (Field("id", call.id_column),)).find(column_names(traffic) or [])
    is_second = is_edge_table(traffic, call) and not (has_ids and is_edge_table(graph, call))
    is_swapped = is_second or (_makes_edges(call) and traffic is None)
    return (traffic, graph) if is_swapped else (graph, traffic)


def _require_tables(
    call: MemoryCall, graph: Any, traffic: Any, tables: Mapping[str, Any], has_joined: bool
) -> None:
    """Refuse a call that lacks the graph or the traffic, or the table that an option is for."""
    has_nodes = bool(tables.keys() - reading.EDGE_TABLES)
    has_graph = graph is not None or "edges" in tables or (_makes_edges(call) and has_nodes)
    if not (has_graph and (has_nodes or traffic is not None)):
        raise InputError(
            "Give both the graph and the traffic. With tables, departures= and arrivals= can "
            "stand in for the traffic, and all_pairs=True or network= for the graph."
        )
    for name in ("edges_where", "url_ids") if graph is not None else ():
        if getattr(call, name):
            raise InputError(f"{name} is for a table of edges. Give the graph as one.")
    for name in () if has_nodes else _FOR_VERTICES:
        if has_joined if name == "join_vertices" else getattr(call, name):
            raise InputError(f"{name} is for a table of vertices. Give the traffic as one.")


def is_edge_table(table: Any, names: EdgeColumns) -> bool:
    """Tell whether a value is a table with these two ends, and not a matrix or the vertices."""
    found = column_names(table) and column_names(with_index(table))
    if not found or (library_of(table) == "pandas" and set(table.index) == set(table.columns)):
        return False
    schema = Schema("edges", edge_fields(names))
    return not schema.lacking(schema.find(found))


def with_ids(table: Any, name: str, call: MemoryCall) -> Any:
    """Make columns of a pandas index that holds the ids or the keys."""
    if name in reading.EDGE_TABLES:
        return with_index(table)
    by = parse_names(call.by)
    if call.nodes_as_columns and not joined_tables.names_among([name]):
        return with_index(table, unnamed=next(iter(by), "__index_level_0__"))
    if Schema(name, (Field("id", call.id_column),)).find(column_names(table) or []):
        return with_index(table) if by or call.order_column else table
    return with_index(table, unnamed=call.id_column or "id")


@dataclass(frozen=True)
class Axes:
    """The labels of a rectangular seed, or the numbers of its rows and columns."""

    rows: NodeIds
    columns: NodeIds

    def node_ids(self) -> NodeIds:
        """Return a name for each row, and then for each column."""
        return [
            f"{noun} {x}" if isinstance(labels, range) else x
            for noun, labels in (("row", self.rows), ("column", self.columns))
            for x in labels
        ]

    def embedded(self, block: Any, role: str = "The graph") -> sparse.csr_matrix:
        """Return the square matrix in which this block leads from the rows to the columns."""
        rows, columns = len(self.rows), len(self.columns)
        matrix = matrices.with_shape(role, block, (rows, columns))
        starts = np.r_[matrix.indptr, np.full(columns, matrix.nnz)]
        return sparse.csr_matrix(
            (matrix.data, matrix.indices + rows, starts), (rows + columns,) * 2
        )


def as_graph(call: MemoryCall, notes: Notes) -> tuple[MemoryCall, Axes | None]:
    """Return the call as one on a square matrix, and the seed's axes if it was not one."""
    if (axes := _axes_if_rectangular(call)) is None:
        return call, None
    rows, columns = (
        NodeLabels(x, not isinstance(x, range), notes) for x in (axes.rows, axes.columns)
    )
    ids = axes.node_ids()
    seed = cells_of(call.graph) if library_of(call.graph) == "pandas" else call.graph

    def per_node(role: str, labels: NodeLabels, otherwise: float) -> Any:
        given = labels.per_node(role, getattr(call, role), is_needed=role.startswith("traffic"))
        values, first = np.full(len(ids), otherwise), 0 if labels is rows else len(axes.rows)
        values[first : first + len(labels.ids)] = matrices.numbers(
            role, given, labels.ids, otherwise
        )
        return values

    def per_pair(role: str, given: Any, otherwise: float) -> Any:
        if isinstance(given, Mapping) or is_series(given) or is_edge_table(given, call):
            return given  # a sample by label
        return axes.embedded(reindexed(role, given, rows, columns, otherwise), role)

    changes = {
        "graph": LabelledMatrix(ids, axes.embedded(seed)),
        "traffic_in": per_node("traffic_in", columns, 0.0),
        "traffic_out": per_node("traffic_out", rows, 0.0),
    }
    alpha, beta = Settings().prior
    for role, otherwise in (("alpha", alpha), ("beta", beta), ("warm_start", 0.0)):
        if not (getattr(call, role) is None or np.isscalar(getattr(call, role))):
            changes[role] = per_node(role, columns, otherwise)
    for role, otherwise in (("cost", np.nan), ("sample", 0.0)):
        if getattr(call, role) is not None:
            changes[role] = per_pair(role, getattr(call, role), otherwise)
    if isinstance(call.features, Mapping):
        changes["features"] = {k: per_pair(k, x, np.nan) for k, x in call.features.items()}
    return replace(call, **changes), axes


def _axes_if_rectangular(call: MemoryCall) -> Axes | None:
    graph: Any = call.graph
    arrivals: Any = call.traffic_in
    if call.traffic_out is None or column_names(arrivals) is not None or is_edge_table(graph, call):
        return None
    if library_of(graph) != "pandas" or is_series(graph):
        shape = _shape(graph)
        return Axes(*map(range, shape)) if len(shape) == 2 and shape[0] != shape[1] else None
    return _axes_of_frame(graph, arrivals, call.traffic_out)


def _axes_of_frame(graph: Any, arrivals: Any, departures: Any) -> Axes | None:
    """Return the axes of a pandas matrix, if its rows and its columns are different things."""
    rows, columns = (range(len(x)) if is_default_index(x) else x.tolist() for x in graph.axes)
    is_labelled = isinstance(arrivals, Mapping) or (
        is_series(arrivals) and not is_default_index(arrivals.index)
    )
    is_square, numbered = len(rows) == len(columns), [isinstance(x, range) for x in (rows, columns)]
    if is_square and any(numbered):
        return None
    # A label on both axes is one node, and so is a row that has arrivals.
    keys = list(arrivals.keys()) if is_labelled else []
    is_two_sets = all(x < 0 for x in NodeLabels(rows, True, Notes()).numbers([*columns, *keys]))
    is_by_position = not is_labelled and _shape(departures) == (len(rows),)
    is_by_position &= _shape(arrivals) == (len(columns),)
    if all(numbered) or (is_labelled and is_two_sets):
        return Axes(rows, columns)
    return Axes(rows, columns) if is_by_position and (is_two_sets or not is_square) else None


def _shape(given: Any) -> tuple[int, ...]:
    if hasattr(type(given), "is_directed") or library_of(given) in ("polars", "pyarrow"):
        return ()
    try:
        return tuple(np.shape(given))
    except ValueError:  # ragged lists, which are refused later
        return ()
