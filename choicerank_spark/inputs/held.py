"""A graph's rows on the driver, its nodes numbered: the vertices first, then the edges' own."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Ints
from choicerank_spark.core.interface import Edges

DENSE = 4  # integers are looked up by place if they span at most this many an id


@dataclass
class Held:
    """What the `local` engine is built from."""

    ids: pa.Array
    vertices: pa.Table  # the columns after `id`, for the first of the ids
    pieces: list[Edges]

    @classmethod
    def of(cls, vertices: pa.Table, edges: Iterable[pa.Table]) -> Held:
        """Number edges that come a table at a time, so that their ids are never all in memory."""
        held = cls(contiguous(vertices["id"]), vertices.select(vertices.column_names[1:]), [])
        for table in edges:
            held._add(table)
            del table
        return held

    def positions(self, *columns: pa.ChunkedArray) -> list[Ints]:
        """Return the number of each id, or −1."""
        ids = self.ids
        if pa.types.is_integer(ids.type):
            low, high = (x.as_py() for x in pc.min_max(ids).values())
            if high - low < DENSE * len(ids) and max(-low, high) < 2**62:
                # Many times faster than hashing. Both ends stand for all that lies beyond them.
                numbers = np.full(high - low + 3, -1, np.int32)
                numbers[np.asarray(ids, np.int64) - (low - 1)] = np.arange(len(ids))
                wide = (np.asarray(x.to_numpy(), np.int64) for x in columns)
                return [numbers[np.clip(x, low - 1, high + 1) - (low - 1)] for x in wide]
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda x: _looked_up(x, ids), columns))

    def _add(self, table: pa.Table) -> None:
        ends = dict(zip(("src", "dst"), self.positions(table["src"], table["dst"]), strict=True))
        for end, numbers in ends.items():
            if (unknown := numbers < 0).any():
                met = table[end].filter(pa.array(unknown)).cast(self.ids.type)
                new = pc.unique(met)
                new = new.filter(pa.array(_looked_up(new, self.ids) < 0))
                self.ids = pa.concat_arrays([self.ids, new])
                numbers[unknown] = _looked_up(met, self.ids)
        self.pieces.append({**ends, **{x: table[x].to_numpy() for x in table.column_names[2:]}})


def contiguous(ids: pa.ChunkedArray) -> pa.Array:
    """Join ids into one array. Text gets 64-bit offsets, since `string` holds at most 2 GiB."""
    wide = ids.cast(pa.large_string()) if pa.types.is_string(ids.type) else ids
    return pa.concat_arrays(wide.chunks)


def _looked_up(values: pa.ChunkedArray, ids: pa.Array) -> Ints:
    found = pc.index_in(values.cast(ids.type), value_set=ids).fill_null(-1)
    return np.asarray(found).astype(np.int32)
