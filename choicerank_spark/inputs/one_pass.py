"""Check a graph that fits the driver in the one pass that brings it there.

This only ever vouches for input. At any fault or doubt it gives up, and `validation` finds the
fault on Spark and words the message.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame

from choicerank_spark.core.notes import Facts
from choicerank_spark.core.ranges import RANGES
from choicerank_spark.inputs.digest import Digest
from choicerank_spark.inputs.held import Held
from choicerank_spark.spark.arrow import to_arrow
from choicerank_spark.spark.room import EDGE_BYTES, NODE_BYTES, Room, collect_bytes
from choicerank_spark.spark.stages import Stages
from choicerank_spark.storage.parquet import Stored, arrow_type

BATCH_ROWS = 1 << 20
_DOUBTS = (pa.ArrowException, OSError, KeyError)


class _Doubt(Exception):
    """The input has a fault, or is too large."""


class Scan:
    """A table's rows as Arrow: from its files if they are `stored`, else by one job of Spark's."""

    def __init__(self, frame: DataFrame, stored: Stored | None) -> None:
        roles = [x for x in frame.schema if not x.name.endswith("_text")]
        self._frame, self._stored = frame, stored
        self._types = {x.name: arrow_type(x.dataType) for x in roles}
        self.width = len(roles)

    def count(self) -> int:
        """Count the rows, which Parquet and the lakes' tables know without reading them."""
        if None in self._types.values():
            raise _Doubt
        if self._stored is None:
            return self._frame.count()
        footers = [pq.read_metadata(file.path) for file in self._stored.files]
        if not all(footer.schema.equals(footers[0].schema) for footer in footers):
            raise _Doubt
        return sum(footer.num_rows for footer in footers)

    def tables(self, size: float, rows_at_once: int) -> Iterator[pa.Table]:
        """Yield the rows, which take about this many bytes."""
        if self._stored is None:
            if size > collect_bytes(self._frame.sparkSession):
                raise _Doubt
            yield from filter(None, [to_arrow(self._frame.select(*self._types))])
            return
        names, waiting = self._stored.names, []
        for file in self._stored.files:
            with open(file.path, "rb") as stream:
                wanted = list(dict.fromkeys(names[role] for role in self._types))
                for batch in pq.ParquetFile(stream).iter_batches(BATCH_ROWS, columns=wanted):
                    cast = {k: batch.column(names[k]).cast(x) for k, x in self._types.items()}
                    waiting.append(pa.table(cast))
                    if sum(map(len, waiting)) >= rows_at_once:
                        yield pa.concat_tables(waiting)
                        waiting = []
        if waiting:
            yield pa.concat_tables(waiting)


def check(
    vertices: Scan, numbers: Sequence[str], edges: Scan, room: Room, stages: Stages
) -> tuple[Held, Facts, Facts] | None:
    """Return the graph, and what `validation` would find of each table. None if in doubt."""
    try:
        return _check(vertices, numbers, edges, room.memory, stages)
    except (_Doubt, *_DOUBTS):
        return None


def _check(
    vertices: Scan, numbers: Sequence[str], edges: Scan, memory: float, stages: Stages
) -> tuple[Held, Facts, Facts]:
    nodes, links = vertices.count(), edges.count()
    memory -= nodes * NODE_BYTES["local"] + links * (EDGE_BYTES + 12 * (edges.width - 2))
    if memory < 0 or not nodes or not links:
        raise _Doubt
    of_vertices, of_edges = Digest(), Digest()
    parts = []
    for table in vertices.tables(nodes * (32 + 8 * vertices.width), 0):
        parts.append(_sound(table, ["id"], numbers, of_vertices))
        if (memory := memory - table["id"].nbytes) < 0:
            raise _Doubt
    table = pa.concat_tables(parts)
    is_integer = pa.types.is_integer(table["id"].type)
    id_bytes = 8.0 if is_integer else 8 + pc.mean(pc.binary_length(table["id"])).as_py()

    def sound_edges() -> Iterator[pa.Table]:
        # Looking ids up begins with a table of all of them, so many edges should share it.
        at_once = BATCH_ROWS if is_integer else max(BATCH_ROWS, 2 * nodes)
        for part in edges.tables(links * (2 * id_bytes + 8 * (edges.width - 2)), at_once):
            yield _sound(part, ["src", "dst"], ["weight", "cost"], of_edges)
            stages.share = of_edges.rows / links

    held = Held.of(table, sound_edges())
    if not of_edges.rows or (held.positions(table["id"])[0] != np.arange(len(table))).any():
        raise _Doubt  # an id has two rows
    return (
        held,
        {"rows": of_vertices.rows, "digest": str(of_vertices), "id_bytes": id_bytes},
        {"rows": of_edges.rows, "digest": str(of_edges), "ends": len(held.ids)},
    )


def _sound(
    table: pa.Table, keys: Sequence[str], numbers: Sequence[str], digest: Digest
) -> pa.Table:
    if any(table[key].null_count for key in keys):
        raise _Doubt
    for role in set(numbers) & set(table.column_names):
        values, allowed = table[role].to_numpy(), RANGES[role]  # a null becomes NaN
        if not ((values >= allowed.low) & (values <= allowed.high)).all():
            raise _Doubt
    digest.add(table)
    return table
