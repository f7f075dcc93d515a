"""Build the `local` engine, from the rows that the check held or else from Spark's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.columns import Values
from choicerank_spark.engines.arrays.allocator import release_arrow
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.inputs.held import Held
from choicerank_spark.spark.arrow import to_arrow

LEAST_SLICE_BYTES = 64 << 20
SLICE_BYTES_A_NODE = 100  # of what the solver will need later


def collect(graph: Graph, job_bytes: int) -> LocalEngine:
    """Bring the graph to the driver, unless it is there."""
    least = max(LEAST_SLICE_BYTES, SLICE_BYTES_A_NODE * graph.vertex_rows)
    slices = partial(_small_slices, least, job_bytes)
    held = graph.take_held()
    if held is None:
        id_bytes = {"int": 4, "long": 8, None: graph.id_bytes}[graph.numerals]
        row_bytes = 2 * id_bytes + 8 * (len(graph.edges.columns) - 2)
        listed = graph.keyed(graph.vertices, "id")
        held = Held.of(
            pa.concat_tables(slices(listed, "id", graph.vertex_rows, id_bytes + 32)),
            slices(graph.keyed(graph.edges, "src", "dst"), "src", graph.edge_rows, row_bytes),
        )
        held = replace(held, ids=held.ids.cast(pa.large_string())) if graph.numerals else held
    ids, pieces, rows = held.ids, held.pieces, held.vertices.num_rows
    columns: dict[str, Values] = dict(graph.defaults)
    for name in held.vertices.column_names:
        rest = np.full(len(ids) - rows, graph.defaults.get(name, 0.0))
        columns[name] = np.concatenate([held.vertices[name].to_numpy(), rest])
    columns["listed"] = np.where(np.arange(len(ids)) < rows, 1.0, 0.0)
    if graph.starts is not None:
        columns["start"] = start = np.zeros(len(ids))
        for table in slices(graph.starts, "id", graph.vertex_rows, graph.id_bytes + 8):
            (found,) = held.positions(table["id"])
            start[found[found >= 0]] = table["start"].to_numpy()[found >= 0]
    del held
    release_arrow()
    return LocalEngine(ids, columns, pieces, structure=graph.structure)


def _small_slices(
    least: int, most: int, frame: DataFrame, key: str, rows: int, row_bytes: float
) -> Iterator[pa.Table]:
    """Collect in slices, so that the ids of all edges are never in memory at once."""
    size = rows * row_bytes
    return in_slices(frame, key, int(size // min(max(size / 8, least), most)) + 1)


def in_slices(frame: DataFrame, key: str, count: int) -> Iterator[pa.Table]:
    """Collect a DataFrame in this many jobs."""
    for number in range(count):
        chosen = F.pmod(F.hash(key), F.lit(count)) == number
        table = to_arrow(frame.where(chosen) if count > 1 else frame)
        if table is not None:
            yield table
        del table
        release_arrow()
