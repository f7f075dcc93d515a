"""Take a seed whose rows and columns are different things, such as ages and modes of travel.

It is fitted as a graph with a node for each row and then one for each column.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from choicerank_spark.core.notes import Notes
from choicerank_spark.inputs.memory import matrices
from choicerank_spark.inputs.memory.argument_kinds import is_edge_table
from choicerank_spark.inputs.memory.labels import (
    LabelledMatrix,
    NodeIds,
    NodeLabels,
    cells_of,
    reindexed,
)
from choicerank_spark.options.calls import MemoryCall
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations.libraries import (
    column_names,
    is_default_index,
    is_series,
    library_of,
)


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
    for role, otherwise in (
        ("alpha", Settings.alpha),
        ("beta", Settings.beta),
        ("warm_start", 0.0),
    ):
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
    rows, columns = (range(len(x)) if is_default_index(x) else x.tolist() for x in graph.axes)
    is_labelled = isinstance(arrivals, Mapping) or (
        is_series(arrivals) and not is_default_index(arrivals.index)
    )
    is_square = len(rows) == len(columns)
    if is_labelled and not (is_square and isinstance(rows, range)):
        # A label on both axes is one node, and so is a row that has arrivals.
        of_rows, of_columns = (NodeLabels(x, True, Notes()) for x in (rows, columns))
        keys = list(arrivals.keys())
        if max(of_rows.numbers([*columns, *keys])) < 0 <= max(of_columns.numbers(keys), default=-1):
            return Axes(rows, columns)
    is_by_column = not is_labelled and _shape(arrivals) == (len(columns),)
    is_by_position = is_by_column and _shape(call.traffic_out) == (len(rows),)
    has_labels = not (isinstance(rows, range) and isinstance(columns, range))
    return Axes(rows, columns) if not is_square and (is_by_position or not has_labels) else None


def _shape(given: Any) -> tuple[int, ...]:
    if hasattr(type(given), "is_directed") or library_of(given) in ("polars", "pyarrow"):
        return ()
    try:
        return tuple(np.shape(given))
    except ValueError:  # ragged lists, which are refused later
        return ()
