"""Compute each source's errors on the driver, as `spark_errors` does on Spark."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core import accuracy, model
from choicerank_spark.core.accuracy import error_column
from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark.resources import core_count

EDGES_AT_ONCE = 100_000


def per_source(
    truth: Relation, shares: list[Relation], baselines: Relation, absent: Mapping[str, float]
) -> Relation:
    """Join the tables, and return each source's errors. `absent` has the value for each null."""
    joined = truth
    for estimate in shares:
        # An edge that only a stored model has was never taken, and its share is an error.
        joined = joined.join(estimate, ["src", "dst"], "full")
    edges = joined.join(baselines, ["dst"], "left").drop("dst").to_arrow()
    del joined
    src = pc.index_in(edges["src"], value_set=pc.unique(edges["src"])).to_numpy()
    values = {name: edges[name].fill_null(x).to_numpy() for name, x in absent.items()}
    del edges
    order = np.argsort(src)
    src = src[order]
    cuts = [*np.unique(np.searchsorted(src, src[::EDGES_AT_ONCE])), len(src)]

    def part(rows: tuple[int, int]) -> pa.Table:
        some = slice(*rows)
        with np.errstate(all="ignore"):
            return _errors(src[some] - src[rows[0]], {k: x[order[some]] for k, x in values.items()})

    with ThreadPoolExecutor(core_count()) as pool:
        return ArrowRelation.of(pa.concat_tables(pool.map(part, pairwise(cuts))))


def _errors(src: Ints, scores: dict[str, Floats]) -> pa.Table:
    """Score the edges of some whole sources, which are in order and numbered from 0."""

    def summed(values: Floats) -> Floats:
        return np.asarray(np.bincount(src, values), float)

    count, degree = scores.pop("count"), summed(np.ones(len(src)))
    departures, before = summed(count), (np.cumsum(degree) - degree)[src]
    truth, true_ranks = model.safe_divide(count, departures[src]), _tied_ranks(src, count, before)
    columns = {"degree": degree.astype(np.int64), "departures": departures}
    for method, score in scores.items():
        share = model.safe_divide(score, summed(score)[src])
        ranks_of_ties = _tied_ranks(src, share.astype(np.float32), before)
        terms = accuracy.edge_terms(truth, share, true_ranks, ranks_of_ties)
        sums = {name: summed(x) for name, x in terms.items()}
        errors = accuracy.source_errors(sums, departures, degree)
        columns |= {error_column(method, name): x for name, x in errors.items()}
    return pa.table(columns).filter(pa.array((degree >= 2) & (departures > 0)))


def _tied_ranks(src: Ints, values: Floats, before: Floats) -> accuracy.TiedRanks:
    """Return the first and the last rank of each edge's ties, among its source's edges."""
    _, levels = np.unique(-values, return_inverse=True)
    key = src.astype(np.int64) * len(values) + levels
    _, ranks_of_ties, sizes = np.unique(key, return_inverse=True, return_counts=True)
    last = np.cumsum(sizes, dtype=float)[ranks_of_ties] - before
    return last - sizes[ranks_of_ties] + 1, last
