"""Outputs written without the package, so that their rows are known."""

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.platforms.tools import ROOT

RELEASED = ROOT / "tests" / "data" / "format-1" / "output"
AWKWARD = [
    "</script><script>window.ran=1</script>",
    '<img src="x" onerror="window.ran=1">',
    "<!--<script>",
    "{a|b} {c} {0} %s $x^{$ & co",
    "__proto__",
    "middle",
    "Zürich 東京",
    "'; DROP TABLE t; --",
    "line\u2028break\x1b[2J",
    "=1+1",
]


def output(folder, ids, src, dst, counts, **vertex_columns):
    """Write several files of several row groups a table, with the summary of the release."""
    ids, counts = pa.array(ids), np.asarray(counts, float)
    into, out = (np.bincount(end, counts, len(ids)) for end in (dst, src))
    tables = {
        "vertices": {"id": ids, "traffic_in": into, "traffic_out": out, **vertex_columns},
        "edges": {
            "src": ids.take(src),
            "dst": ids.take(dst),
            "probability": counts / out[src],
            "expected_count": counts,
        },
    }
    for name, columns in tables.items():
        table = pa.table(columns)
        (folder / name).mkdir(parents=True)
        for k, part in enumerate((table[: len(table) // 2], table[len(table) // 2 :])):
            file = folder / name / f"part-{k}.parquet"
            pq.write_table(part, file, row_group_size=len(table) // 7 + 1)
    summary = json.loads((RELEASED / "summary.json").read_text())
    summary["sizes"] |= {"nodes": len(ids), "edges": len(counts), "departures": counts.sum()}
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def random_edges(nodes, edges):
    """Return sources, targets and counts, with hubs and with ties."""
    rng = np.random.default_rng(0)
    ends = (nodes * rng.random((2, edges)) ** 3).astype(int)
    src, dst = np.divmod(rng.permutation(np.unique(ends[0] * nodes + ends[1])), nodes)
    return src, dst, np.ceil(rng.lognormal(2, 2, len(src)))


def ring(size):
    """Join each node to the next two, with counts that all differ."""
    src = np.repeat(np.arange(size), 2)
    return src, (src + np.tile([1, 2], size)) % size, 100 + 10 * np.arange(2 * size)


def data_in(page):
    return json.loads(re.search(r'<script id="data" [^>]*>(.*?)</script>', page, re.S)[1])
