"""Make a click graph the size of the paper's Wikipedia data: 2.3M pages and 13.5M links at scale 1.

python -m benchmarks.graphs FOLDER [--scale 0.1] [--ids text] [--hub]
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

PAGES = 2_316_000
LINKS_A_PAGE = 6.15  # before repeats are removed
PAGES_AT_ONCE = 500_000


def links_of(first, visits, fame, appeal, rng, hub):
    """Draw the links and clicks of a run of pages. Two links in three stay near their page."""
    pages = len(appeal)
    src = first + np.repeat(np.arange(len(visits)), rng.poisson(visits * LINKS_A_PAGE))
    reach = np.ceil(25 * rng.pareto(1, len(src))).astype(np.int64) * rng.choice([-1, 1], len(src))
    famous = np.searchsorted(fame, rng.random(len(src)))
    dst = np.where(rng.random(len(src)) < 2 / 3, (src + reach) % pages, famous)
    if hub and first == 0:
        everywhere = rng.choice(pages, min(pages, 1_000_000), replace=False)
        src = np.concatenate([src, np.zeros_like(everywhere), everywhere[everywhere < len(visits)]])
        dst = np.concatenate(
            [dst, everywhere, np.zeros(len(src) - len(dst) - len(everywhere), int)]
        )
    pairs = np.sort(src * pages + dst)  # np.unique hashes, which is many times slower here
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    src, dst = pairs // pages, pairs % pages
    # Each link has an appeal of its own, so the model is only roughly right.
    pull = appeal[dst] * np.exp(rng.standard_normal(len(dst)))
    share = pull / np.bincount(src - first, pull)[src - first]
    return src, dst, 10 + rng.poisson(450 * visits[src - first] * share)


def write(folder, scale=1.0, ids="integer", hub=False):
    rng, pages = np.random.default_rng(2017), int(PAGES * scale)
    visits = np.exp(1.6 * rng.standard_normal(pages))
    visits /= visits.mean()
    fame = np.cumsum(visits**0.8)
    fame /= fame[-1]
    appeal, names = np.exp(rng.standard_normal(pages)), pa.array(rng.permutation(pages))
    if ids == "text":
        names = pc.binary_join_element_wise("Article_number", names.cast("string"), "_")
    arrivals, departures = np.zeros(pages), np.zeros(pages)
    (folder / "edges.parquet").mkdir(parents=True)
    for first in range(0, pages, PAGES_AT_ONCE):
        src, dst, count = links_of(
            first, visits[first : first + PAGES_AT_ONCE], fame, appeal, rng, hub
        )
        arrivals += np.bincount(dst, count, pages)
        departures += np.bincount(src, count, pages)
        edges = pa.table({"src": names.take(src), "dst": names.take(dst), "count": count})
        pq.write_table(edges, folder / "edges.parquet" / f"{first}.parquet")
    vertices = {"id": names, "traffic_in": arrivals, "traffic_out": departures}
    pq.write_table(pa.table(vertices), folder / "vertices.parquet")


def other_shapes(rng):
    """Return the weights of some graphs that are unlike the click graph, by name."""

    def links(src, dst, nodes):
        return sparse.csr_matrix((np.ones(len(src)), (src, dst)), (nodes, nodes)).sign()

    def two_way(src, dst):
        return links(np.r_[src, dst], np.r_[dst, src], max(src.max(), dst.max()) + 1)

    def line(nodes):
        return two_way(np.arange(nodes - 1), np.arange(1, nodes))

    others, places = np.arange(1, 100_000), 50 * rng.random((1000, 2))
    # R-MAT (Chakrabarti, Zhan and Faloutsos 2004): each bit of the two ends picks a quadrant.
    quadrants = rng.choice(4, (2_000_000, 19), p=[0.57, 0.19, 0.19, 0.05])
    rmat_ends = (bits @ 2 ** np.arange(19) for bits in np.divmod(quadrants, 2))
    return {
        "a line": line(2000),
        "a grid": sparse.kronsum(line(200), line(200), format="csr"),
        "a tree": two_way(others, (others - 1) // 3),
        "one hub": two_way(others, 0 * others) + links(others, rng.permutation(others), 100_000),
        "all pairs": sparse.csr_matrix(np.exp(-0.3 * np.hypot(*(places[:, None] - places).T))),
        "random links": links(*rng.integers(0, 500_000, (2, 1_500_000)), 500_000),
        "R-MAT": links(*rmat_ends, 2**19),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--ids", choices=["integer", "text"], default="integer")
    parser.add_argument("--hub", action="store_true", help="add a page with a million links out")
    write(**vars(parser.parse_args()))
