"""Turn the tables of a fit into the arrays and sparse matrices of a `MemoryResult`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import ENDS, VISITS, Floats, Ints, value_columns
from choicerank_spark.core.engine import EdgeArrays
from choicerank_spark.inputs.memory.argument_kinds import Axes
from choicerank_spark.inputs.memory.memory_graph import MemoryGraph
from choicerank_spark.options.data import EDGES_BY, EXTRA_TABLES, LOADS
from choicerank_spark.outputs.result import BaseResult
from choicerank_spark.outputs.tables import EDGE_COLUMNS, VERTEX_COLUMNS, WEIGHT_COLUMNS
from choicerank_spark.relations.libraries import text_of, to_library
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.parquet import TypedTable
from choicerank_spark.storage.typed_tables import open_table
from choicerank_spark.summary import Summary


@dataclass(frozen=True)
class MemoryResult(BaseResult):
    """The result of `fit_in_memory`.

    Its arrays are in the order of `ids`, and its CSR matrices have a row for each of the
    `source_ids` and a column for each of the `ids`. The two differ only for a rectangular seed.
    """

    ids: Sequence[Hashable] = field(repr=False)
    strengths: Floats
    probabilities: csr_matrix
    expected_counts: csr_matrix
    summary: Summary = field(repr=False)
    strength_interval: tuple[Floats, Floats] | None = None
    probability_interval: tuple[csr_matrix, csr_matrix] | None = None
    count_interval: tuple[csr_matrix, csr_matrix] | None = None
    vertices: Any = field(default=None, repr=False)  # tables with the columns that `fit` gives,
    edges: Any = field(default=None, repr=False)  # if tables were given, and of their kind
    edges_by: Any = field(default=None, repr=False)  # likewise, after a fit with `by`
    source_ids: Sequence[Hashable] = field(default=(), repr=False)
    groups: Ints | None = field(default=None, repr=False)  # without a prior, each node's group
    loads: Any = field(default=None, repr=False)  # a table too, with a network or a route
    _library: str = field(default="", repr=False)  # of the tables
    # The columns of the output's vertices, for all nodes, with a rectangular seed's rows first.
    _nodes: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def _open(self, name: str, backend: Backend) -> TypedTable:
        is_table = name in EXTRA_TABLES or (
            name == "edges" and self.summary["command"] == "predict"
        )
        if is_table:
            return open_table(backend, getattr(self, name), name)
        square = self if self.source_ids is self.ids else _as_one_graph(self)
        labels = _as_ids(square.ids)
        if name == "vertices":
            return open_table(backend, pa.table({**self._nodes, "id": labels}), name)
        stored = square.probabilities.tocoo()
        matrices = {"probability": square.probabilities, "expected_count": square.expected_counts}
        for kind in ("probability", "count"):
            ends = getattr(square, f"{kind}_interval") or ()
            matrices |= dict(zip((f"{kind}_low", f"{kind}_high"), ends, strict=False))
        edges = _edge_table(labels, {"src": stored.row, "dst": stored.col}, matrices)
        return open_table(backend, edges, name)


def memory_result(
    graph: MemoryGraph, nodes: Relation, tables: Mapping[str, Relation], summary: Summary
) -> MemoryResult:
    """Return the result of a fit, from its node table and output tables, whose ids are numbers."""
    ids, by_node = graph.ids, nodes.to_arrow()
    found: dict[str, Any] = _matrices(tables["edges"].to_arrow(), len(ids))
    found |= {
        x: by_node[x].to_numpy().copy() for x in by_node.column_names if x.startswith("strength")
    }
    intervals: dict[str, Any] = {
        f"{name}_interval": (found[f"{name}_low"], found[f"{name}_high"])
        for name in ("strength", "probability", "count")
        if f"{name}_low" in found
    }
    flows = found["probability"], found["expected_count"]
    groups = by_node["group"].to_numpy().astype(np.int64) if "group" in nodes.columns else None
    own = VERTEX_COLUMNS | {
        x: x for x in ("in_degree", "out_degree", *WEIGHT_COLUMNS) if x in nodes.columns
    }
    columns = {name: by_node[x] for name, x in own.items()}
    if visits := [x for x in VISITS if x in tables["vertices"].columns]:
        columns |= _columns(tables["vertices"].sort("id").select(*visits).to_arrow())
    result = MemoryResult(
        *(ids, found["strength"], *flows, summary),
        **intervals,
        source_ids=ids,
        groups=groups,
        _nodes=columns,
    )
    if graph.axes:
        return _as_rectangle(result, graph.axes)
    if not graph.library:
        return result
    named = _with_labels(graph, tables, found)
    given = {k: to_library(graph.library, x, graph.aligned.get(k)) for k, x in named.items()}
    return replace(result, **given, _library=graph.library, _nodes=_columns(named["vertices"]))


def predicted(
    model: MemoryResult, tables: Mapping[str, Relation], summary: Summary
) -> MemoryResult:
    """Return a prediction's tables as a result like its model. They are Arrow if it had none."""
    is_square = model.source_ids is model.ids
    axes = Axes(model.source_ids, model.ids)
    labels = _as_ids(model.ids if is_square else axes.node_ids())
    found = {name: rows.in_order().to_arrow() for name, rows in tables.items()}

    def numbers(ids: pa.ChunkedArray) -> pa.ChunkedArray:
        return pc.index_in(ids, labels.cast(ids.type))

    found["vertices"] = found["vertices"].take(pc.sort_indices(numbers(found["vertices"]["id"])))
    edges = _columns(found["edges"].drop_columns("change"))
    flows = _matrices(pa.table(edges | {end: numbers(edges[end]) for end in ENDS}), len(labels))
    result = MemoryResult(
        *(model.ids, found["vertices"]["strength"].to_numpy().copy()),
        *(flows["probability"], flows["expected_count"], summary),
        source_ids=model.ids,
        _library=model._library,
        _nodes=_columns(found["vertices"]),
        **{name: to_library(model._library, table) for name, table in found.items()},
    )
    return result if is_square else _as_rectangle(result, axes)


def _columns(table: pa.Table) -> dict[str, pa.ChunkedArray]:
    return dict(zip(table.column_names, table.columns, strict=True))


def _matrices(edges: pa.Table, nodes: int) -> dict[str, csr_matrix]:
    """Return each column of values as a matrix. They share no array, so a caller may change one."""
    src, dst = (edges[end].to_numpy() for end in ENDS)
    if (src[1:] >= src[:-1]).all():
        order, starts = None, np.searchsorted(src, np.arange(nodes + 1, dtype=src.dtype))
    else:
        rows = csr_matrix((np.arange(len(src)), (src, dst)), shape=(nodes, nodes))
        order, dst, starts = rows.data, rows.indices, rows.indptr
    found = {}
    for name in value_columns(edges.column_names):
        values = _writable(edges[name]) if order is None else edges[name].to_numpy()[order]
        found[name] = csr_matrix((values, dst.copy(), starts.copy()), shape=(nodes, nodes))
        found[name].sort_indices()
    return found


def _writable(column: pa.ChunkedArray) -> Floats:
    """Return a column of doubles without a copy if possible. `to_numpy` would be read-only."""
    values = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    shared = np.frombuffer(values.buffers()[1], np.float64, len(values), 8 * values.offset)
    return np.require(shared, requirements="W")


def _as_rectangle(result: MemoryResult, axes: Axes) -> MemoryResult:
    """Keep the flows from a seed's rows to its columns, and the values of its columns."""
    rows = len(axes.rows)
    cut = _with_arrays(result, lambda x: x[rows:] if x.ndim == 1 else x[:rows, rows:])
    return replace(cut, ids=axes.columns, source_ids=axes.rows)


def _as_one_graph(result: MemoryResult) -> MemoryResult:
    """Give a rectangular result the rows and the columns as its nodes, so as to look them up."""
    axes = Axes(result.source_ids, result.ids)
    square = _with_arrays(result, lambda x: x if x.ndim == 1 else axes.embedded(x))
    return replace(square, ids=axes.node_ids())


def _with_arrays(result: MemoryResult, change: Callable[[Any], Any]) -> MemoryResult:
    changes: dict[str, Any] = {}
    for name in ("strengths", "groups", "probabilities", "expected_counts"):
        changes[name] = None if (x := getattr(result, name)) is None else change(x)
    for name in ("strength_interval", "probability_interval", "count_interval"):
        changes[name] = (ends := getattr(result, name)) and tuple(map(change, ends))
    return replace(result, **changes)


def _with_labels(
    graph: MemoryGraph, tables: Mapping[str, Relation], matrices: dict[str, Any]
) -> dict[str, pa.Table]:
    """Return the output tables with the given ids, and their rows in the given order."""
    labels = _labels([*graph.ids, *graph.junctions])
    vertices = _columns(tables["vertices"].drop("group").sort("id").to_arrow())
    vertices = pa.table({**vertices, "id": labels[: len(graph.ids)], **graph.attributes})
    named = {"vertices": vertices, "edges": _edge_table(labels, graph.edges, matrices)}
    for name in (x for x in (EDGES_BY, LOADS) if x in tables):
        rows = tables[name].to_arrow()
        columns = {x: labels.take(rows[x]) if x in ENDS else rows[x] for x in rows.column_names}
        # DuckDB has instants in this machine's time zone.
        zoned = {x: columns[x].cast(kind) for x, kind in graph.instants.items() if x in columns}
        named[name] = pa.table(columns | zoned)
    return named


def _labels(ids: Sequence[Hashable]) -> pa.Array:
    try:
        return pa.array(list(ids))
    except (pa.ArrowException, OverflowError):  # of several types, or past 63 bits
        return pa.array(map(text_of, ids))


def _as_ids(ids: Sequence[Hashable]) -> pa.Array:
    """Return labels as a table's ids, which are integers or else text."""
    labels = _labels(ids)
    is_id = pa.types.is_signed_integer(labels.type) or pa.types.is_string(labels.type)
    return labels if is_id else pa.array(map(text_of, ids))


def _edge_table(labels: pa.Array, edges: EdgeArrays, matrices: dict[str, Any]) -> pa.Table:
    links = {end: labels.take(pa.array(edges[end])) for end in ("src", "dst")}
    for name in (name for name in EDGE_COLUMNS if name in matrices):
        links[name] = np.asarray(matrices[name][edges["src"], edges["dst"]]).ravel()
    return pa.table(links)
