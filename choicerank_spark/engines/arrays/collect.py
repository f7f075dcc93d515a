"""Bring a graph from Spark to the driver, for the `local` engine."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.columns import Ints, Values
from choicerank_spark.core.interface import Edges
from choicerank_spark.engines.arrays.allocator import release_arrow
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.storage.workspace import to_arrow

LEAST_SLICE_BYTES = 64 << 20
MOST_SLICE_BYTES = 400 << 20  # well under Spark's default limit of 1 GiB a result


def collect(graph: Graph, job_bytes: int) -> LocalEngine:
    """Number the nodes on the driver: the vertices first, then ids met only on the edges."""
    slices = partial(_small_slices, min(MOST_SLICE_BYTES, job_bytes))
    id_bytes = {"int": 4, "long": 8, None: graph.id_bytes}[graph.numerals]
    listed = graph.keyed(graph.vertices, "id")
    vertices = pa.concat_tables(slices(listed, "id", graph.vertex_rows, id_bytes + 32))
    ids = _one_array(vertices["id"])
    pieces = []
    row_bytes = 2 * id_bytes + 8 * (len(graph.edges.columns) - 2)
    for table in slices(graph.keyed(graph.edges, "src", "dst"), "src", graph.edge_rows, row_bytes):
        ids, piece = _numbered(table, ids)
        pieces.append(piece)
        del table
    ids = ids.cast(pa.large_string()) if graph.numerals else ids
    columns: dict[str, Values] = dict(graph.defaults)
    unlisted = len(ids) - vertices.num_rows
    for name in vertices.column_names[1:]:
        rest = np.full(unlisted, graph.defaults.get(name, 0.0))
        columns[name] = np.concatenate([vertices[name].to_numpy(), rest])
    columns["listed"] = np.where(np.arange(len(ids)) < vertices.num_rows, 1.0, 0.0)
    if graph.starts is not None:
        columns["start"] = start = np.zeros(len(ids))
        for table in slices(graph.starts, "id", graph.vertex_rows, graph.id_bytes + 8):
            rows = _positions(table["id"], ids)
            start[rows[rows >= 0]] = table["start"].to_numpy()[rows >= 0]
    del vertices
    engine = LocalEngine(ids, columns, pieces, structure=graph.structure)
    release_arrow()
    return engine


def _small_slices(
    most: int, frame: DataFrame, key: str, rows: int, row_bytes: float
) -> Iterator[pa.Table]:
    """Collect in slices, so that the ids of all edges are never in memory at once."""
    size = rows * row_bytes
    return in_slices(frame, key, int(size // min(max(size / 8, LEAST_SLICE_BYTES), most)) + 1)


def in_slices(frame: DataFrame, key: str, count: int) -> Iterator[pa.Table]:
    """Collect a DataFrame in this many jobs."""
    for number in range(count):
        chosen = F.pmod(F.hash(key), F.lit(count)) == number
        table = to_arrow(frame.where(chosen) if count > 1 else frame)
        if table is not None:
            yield table
        del table
        release_arrow()


def _numbered(table: pa.Table, ids: pa.Array) -> tuple[pa.Array, Edges]:
    with ThreadPoolExecutor(2) as pool:
        src, dst = pool.map(lambda end: _positions(table[end], ids), ("src", "dst"))
    for end, numbers in (("src", src), ("dst", dst)):
        unknown = numbers < 0
        if unknown.any():
            met = table[end].filter(pa.array(unknown)).cast(ids.type)
            new = pc.unique(met)
            ids = pa.concat_arrays([ids, new.filter(pa.array(_positions(new, ids) < 0))])
            numbers[unknown] = _positions(met, ids)
    values = {name: table[name].to_numpy() for name in table.column_names[2:]}
    return ids, {"src": src, "dst": dst, **values}


def _positions(values: pa.ChunkedArray, ids: pa.Array) -> Ints:
    found = pc.index_in(values.cast(ids.type), value_set=ids).fill_null(-1)
    return np.asarray(found).astype(np.int32)


def _one_array(ids: pa.ChunkedArray) -> pa.Array:
    wide = ids.cast(pa.large_string()) if pa.types.is_string(ids.type) else ids
    return pa.concat_arrays(wide.chunks)
