"""The two output tables from an engine on the driver, as `tables` makes them on Spark.

The engine has all that they need, so the input is not read again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from choicerank_spark.core.interface import Edges
from choicerank_spark.outputs.names import EDGE_COLUMNS, INTERVAL_COLUMNS, VERTEX_COLUMNS
from choicerank_spark.storage.parquet import Parts

ROWS_AT_ONCE = 250_000
MOST_ID_BYTES = 256 << 20  # of those rows; Arrow's `string` holds at most 2 GiB
BATCHES_A_FILE = 4


def vertex_table(nodes: pa.Table, id_type: pa.DataType) -> Parts:
    """Return the vertices output, from the `nodes` of a `Fitted`."""
    degrees = {
        name: nodes[name].to_numpy().astype(np.int64) for name in ("in_degree", "out_degree")
    }
    columns = {
        "id": nodes["id"],
        **{name: nodes[own] for name, own in VERTEX_COLUMNS.items()},
        **degrees,
        "isolated": sum(degrees.values()) == 0,
        **{name: nodes[name] for name in INTERVAL_COLUMNS if name in nodes.column_names},
    }
    if "group" in nodes.column_names:
        ids = nodes["id"] if pa.types.is_string(id_type) else nodes["id"].cast(id_type)
        groups = pa.table({"id": ids, "group": nodes["group"]})
        names = groups.group_by("group").aggregate([("id", "min")]).sort_by("group")
        columns["group"] = names["id_min"].take(nodes["group"].cast(pa.int64()))
    table = pa.table({**columns, "fitted_arrivals": nodes["fitted_arrivals"]})
    step = _batch_rows(nodes["id"])
    file_rows = BATCHES_A_FILE * step

    def part(first: int) -> Iterator[pa.Table]:
        for at in range(first, min(first + file_rows, len(table)), step):
            # A copy, since a slice keeps offsets that may be too large for `string`.
            some = table.take(np.arange(at, min(at + step, len(table))))
            kinds = {
                name: id_type if name in ("id", "group") else None for name in table.column_names
            }
            yield pa.table({k: some[k].cast(x) if x else some[k] for k, x in kinds.items()})

    return Parts([partial(part, first) for first in range(0, len(table), file_rows)])


def edge_table(
    blocks: Sequence[Callable[[], Edges]],
    ids: pa.Array,
    id_types: Mapping[str, pa.DataType],
    advance: Callable[[float], None],
) -> Parts:
    """Return the edges output. Each block gives its `src` and `dst` numbers and their values."""
    step = _batch_rows(ids)

    def part(block: Callable[[], Edges]) -> Iterator[pa.Table]:
        edges = block()
        src, size = edges["src"] - edges["src"].min(), len(edges["src"])
        # A counting sort, so that each source's edges stand together.
        order = csr_matrix((np.arange(size, dtype=np.int32), (src, edges["dst"]))).data
        for at in range(0, size, step):
            rows = order[at : at + step]
            ends = {x: ids.take(pa.array(edges[x][rows])).cast(id_types[x]) for x in ("src", "dst")}
            yield pa.table({**ends, **{x: edges[x][rows] for x in EDGE_COLUMNS if x in edges}})
            advance(len(rows) / size / len(blocks))

    return Parts([partial(part, block) for block in blocks])


def _batch_rows(ids: pa.Array | pa.ChunkedArray) -> int:
    """Return how many rows to make at once, allowing for each to have the longest id."""
    is_text = pa.types.is_string(ids.type) or pa.types.is_large_string(ids.type)
    longest = pc.max(pc.binary_length(ids)).as_py() if is_text else 8
    return int(max(1, min(ROWS_AT_ONCE, MOST_ID_BYTES // max(longest, 1))))
