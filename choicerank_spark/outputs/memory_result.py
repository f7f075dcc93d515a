"""Turn a solved node table into the arrays and sparse matrices of a `MemoryResult`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import ENDS, Floats, Ints, value_columns
from choicerank_spark.core.engine import DriverEngine, EdgeArrays
from choicerank_spark.display.arrow_queries import ArrowQueries, ChunkedTable
from choicerank_spark.display.browsing import Browsable
from choicerank_spark.display.queries import PartQueries
from choicerank_spark.inputs.memory.argument_kinds import Axes
from choicerank_spark.inputs.memory.memory_graph import MemoryGraph
from choicerank_spark.inputs.sources.schema import COORDINATES
from choicerank_spark.options.data import EDGES_BY
from choicerank_spark.outputs.part_queries import TablePartQueries
from choicerank_spark.outputs.tables import EDGE_COLUMNS, STRENGTH_INTERVAL_COLUMNS, VERTEX_COLUMNS
from choicerank_spark.relations.libraries import column_names, column_of, text_of, to_library
from choicerank_spark.storage.typed_tables import in_memory
from choicerank_spark.summary import Summary


@dataclass(frozen=True)
class MemoryResult(Browsable):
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

    def _part_queries(self) -> PartQueries | None:
        return TablePartQueries.of(self.summary, partial(in_memory, self.edges_by, EDGES_BY))

    def _queries(self) -> ArrowQueries:
        if self.source_ids and self.source_ids is not self.ids:
            return _as_one_graph(self)._queries()
        labels, counts = _labels(self.ids), self.expected_counts
        if not (pa.types.is_signed_integer(labels.type) or pa.types.is_string(labels.type)):
            labels = pa.array(map(text_of, self.ids))
        stored = self.probabilities.tocoo()
        matrices = {"probability": self.probabilities, "expected_count": counts}
        for name in ("probability", "count"):
            ends = getattr(self, f"{name}_interval") or ()
            matrices |= dict(zip((f"{name}_low", f"{name}_high"), ends, strict=False))
        edges = _edge_table(labels, {"src": stored.row, "dst": stored.col}, matrices)
        into, out = (np.asarray(counts.sum(axis=axis)).ravel() for axis in (0, 1))
        names = enumerate(column_names(self.vertices) or [])
        located = {x: column_of(self.vertices, k) for k, x in names if x in COORDINATES}
        vertices = pa.table({"id": labels, "traffic_in": into, "traffic_out": out, **located})
        return ArrowQueries(ChunkedTable.of_table(vertices), ChunkedTable.of_table(edges))


def memory_result(
    graph: MemoryGraph,
    engine: DriverEngine,
    summary: Summary,
    exported: Sequence[pa.Table],
    edges_by: pa.Table | None = None,
) -> MemoryResult:
    """Return the result of a fit, from its engine and tables of edges that go by nodes' numbers."""
    ids, found = graph.ids, dict[str, Any]()
    for table in exported:
        found |= _matrices(table, len(ids))
    if engine.has("strength_low"):
        found.update({name: engine.array(name) for name in STRENGTH_INTERVAL_COLUMNS})
    intervals: dict[str, Any] = {
        f"{name}_interval": (found[f"{name}_low"], found[f"{name}_high"])
        for name in ("strength", "probability", "count")
        if f"{name}_low" in found
    }
    flows = found["probability"], found["expected_count"]
    strengths = engine.array("strength").copy()
    groups = engine.array("group").astype(np.int64) if engine.has("target_component") else None
    result = MemoryResult(
        ids, strengths, *flows, summary, **intervals, source_ids=ids, groups=groups
    )
    if graph.axes:
        return _as_rectangle(result, graph.axes)
    if not graph.library:
        return result
    tables = _tables(graph, engine, found)
    if edges_by is not None:
        named = {end: tables["vertices"]["id"].take(edges_by[end]) for end in ENDS}
        tables[EDGES_BY] = pa.table({x: named.get(x, edges_by[x]) for x in edges_by.column_names})
    return replace(
        result, **{k: to_library(graph.library, x, graph.aligned.get(k)) for k, x in tables.items()}
    )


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
    return replace(square, ids=axes.node_ids(), source_ids=())


def _with_arrays(result: MemoryResult, change: Callable[[Any], Any]) -> MemoryResult:
    changes: dict[str, Any] = {}
    for name in ("strengths", "groups", "probabilities", "expected_counts"):
        changes[name] = None if (x := getattr(result, name)) is None else change(x)
    for name in ("strength_interval", "probability_interval", "count_interval"):
        changes[name] = (ends := getattr(result, name)) and tuple(map(change, ends))
    return replace(result, **changes)


def _tables(graph: MemoryGraph, engine: DriverEngine, found: dict[str, Any]) -> dict[str, pa.Table]:
    labels = _labels(graph.ids)
    nodes = {
        "id": labels,
        **{name: engine.array(own).copy() for name, own in VERTEX_COLUMNS.items()},
    }
    nodes |= {name: engine.array(name).astype(np.int64) for name in ("in_degree", "out_degree")}
    nodes["isolated"] = nodes["in_degree"] + nodes["out_degree"] == 0
    nodes |= {name: found[name] for name in STRENGTH_INTERVAL_COLUMNS if name in found}
    nodes["fitted_arrivals"] = engine.array("fitted_arrivals").copy()
    nodes |= {name: pa.array(x, from_pandas=True) for name, x in graph.coordinates.items()}
    return {"vertices": pa.table(nodes), "edges": _edge_table(labels, graph.edges, found)}


def _labels(ids: Sequence[Hashable]) -> pa.Array:
    try:
        return pa.array(list(ids))
    except (pa.ArrowException, OverflowError):  # of several types, or past 63 bits
        return pa.array(map(text_of, ids))


def _edge_table(labels: pa.Array, edges: EdgeArrays, matrices: dict[str, Any]) -> pa.Table:
    links = {end: labels.take(pa.array(edges[end])) for end in ("src", "dst")}
    for name in (name for name in EDGE_COLUMNS if name in matrices):
        links[name] = np.asarray(matrices[name][edges["src"], edges["dst"]]).ravel()
    return pa.table(links)
