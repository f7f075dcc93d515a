"""Bring a sample that was expanded to the population, or made into shares, back to its true size.

A fit trusts a pair as far as it was often seen, so one rider who stands for 250 must count as one.
A real sample that misses many edges has seen many others just once. If it has no such counts, its
smallest ones show what a single transition was multiplied by.
"""

from __future__ import annotations

import numpy as np

from choicerank_spark.core.columns import Floats
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import amount
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col, formula, when
from choicerank_spark.relations.relation import Relation

BINS_PER_NAT = 1000
MIN_MISSED_EDGES = 10  # so many show that some pairs must have been seen once
MIN_SINGLE_SHARE = 0.01  # of the pairs of a sample as it was observed
MAX_FACTOR_SPREAD = 8  # from the tenth percentile of a survey's factors to the largest


def as_observed(pairs: Relation, eligible: int, notes: Notes) -> tuple[Relation, float]:
    """Return the pairs with their `sample_count` as it was observed, and its total.

    `eligible` is the number of edges from the sample's sources.
    """
    level = formula(lambda column: np.floor(np.log(column("sample_count")) * BINS_PER_NAT))
    bins = pairs.with_columns(bin=level).group_by(
        "bin", value=aggregates.least("sample_count"), pairs=aggregates.count()
    )
    values, sizes = np.array(sorted((x["value"], x["pairs"]) for x in bins.collect())).T
    given = float(pairs.aggregate(x=aggregates.total("sample_count"))["x"])
    factor, is_even = _expansion(values, sizes, eligible - sizes.sum())
    if factor == 1:
        return pairs, given
    if is_even:
        count = (col("sample_count") / factor).round()
    else:
        # A survey is often expanded stop by stop, each to its own boardings.
        pairs = pairs.join(
            pairs.group_by("src", least=aggregates.least("sample_count")), ["src"], "inner"
        )
        count = col("sample_count") / when(col("least") > factor, col("least"), factor)
    pairs = pairs.with_columns(sample_count=count)
    observed = float(pairs.aggregate(x=aggregates.total("sample_count"))["x"])
    notes.adjusted(
        "sample_rescaled",
        f"The sample's counts look multiplied by about {amount(given / observed)}, since none is "
        f"that of a single transition. Took its {amount(given)} for {amount(observed)} observed.",
        factor=observed / given,
    )
    return pairs.drop("least"), observed


def _expansion(values: Floats, pairs: Floats, missed: float) -> tuple[float, bool]:
    """Return the count of one transition, and whether it is the same for all.

    `pairs` is how many pairs have each of the `values`, which are in order.
    """
    share = pairs / pairs.sum()
    if share[np.abs(values - 1) < 1e-9].sum() >= MIN_SINGLE_SHARE and values[0] >= 1:
        return 1.0, True
    multiples = values / values[0]
    # Each count may have been rounded after it was multiplied.
    is_multiple = np.abs(multiples - np.round(multiples)) <= np.minimum(0.02 * multiples, 0.1)
    if share[is_multiple].sum() > 0.9 and (len(values) > 2 or missed >= MIN_MISSED_EDGES):
        return float(values[0]), True
    if missed < MIN_MISSED_EDGES:
        return min(float(values[0]), 1.0), True
    # About as large a share of the seen pairs is seen once as of all edges is missed. That is too
    # many where most edges are never taken, so the spread of the factors is limited too.
    low, high = values[np.searchsorted(np.cumsum(share), [0.1, missed / (missed + pairs.sum())])]
    singles = values <= min(high, MAX_FACTOR_SPREAD * low)
    # Divided by Kish's mean of their factors, the counts vary as much as observed ones do.
    return float(np.average(values[singles], weights=(values * pairs)[singles])), False
