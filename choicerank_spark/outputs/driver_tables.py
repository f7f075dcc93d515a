"""Build the edges output from the `local` engine's blocks, which needs no join."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from choicerank_spark.core.engine import EdgeArrays
from choicerank_spark.outputs.output_columns import EDGE_COLUMNS
from choicerank_spark.relations.batch import Batch
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.on_arrow import ArrowRelation, batch_of, empty_batch
from choicerank_spark.relations.relation import Relation

ROWS_AT_ONCE = 250_000
MAX_ID_BYTES = 256 << 20  # fewer rows are taken at once if their ids would pass this


def edge_table(
    blocks: Sequence[Callable[[], EdgeArrays]],
    columns: Collection[str],
    ids: pa.Array,
    id_types: Mapping[str, str],
    advance: Callable[[float], None],
) -> Relation:
    """Return the edges output. Each block gives its `src` and `dst` numbers and these columns."""
    step, values = _batch_rows(ids), [name for name in EDGE_COLUMNS if name in columns]

    def part(block: Callable[[], EdgeArrays]) -> Iterator[Batch]:
        edges = block()
        src, size = edges["src"] - edges["src"].min(), len(edges["src"])
        # A counting sort, so that each source's edges stand together.
        order = csr_matrix((np.arange(size, dtype=np.int32), (src, edges["dst"]))).data
        for at in range(0, size, step):
            rows = order[at : at + step]
            ends = {end: ids.take(pa.array(edges[end][rows])) for end in ("src", "dst")}
            yield batch_of({**ends, **{name: pa.array(edges[name][rows]) for name in values}})
            advance(len(rows) / size / len(blocks))

    empty = empty_batch({"src": ids.type, "dst": ids.type, **dict.fromkeys(values, pa.float64())})
    numbered = ArrowRelation(empty, [partial(part, block) for block in blocks])
    return numbered.with_columns(**{end: col(end).cast(id_types[end]) for end in ("src", "dst")})


def _batch_rows(ids: pa.Array) -> int:
    """Return how many rows to make at once, allowing for each to have the longest id."""
    is_text = pa.types.is_string(ids.type) or pa.types.is_large_string(ids.type)
    longest = pc.max(pc.binary_length(ids)).as_py() if is_text else 8
    return int(max(1, min(ROWS_AT_ONCE, MAX_ID_BYTES // max(longest, 1))))
