"""The statistics of the sources' errors, weighted by their departures."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import col, formula, lit
from choicerank_spark.relations.relation import Relation
from choicerank_spark.summary import DegreeBand

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
ERRORS = ("kl", "rank_displacement")
# The quantiles come from a histogram with bins this wide, so that the driver holds little.
RESOLUTION = 1e-4


def error_column(method: str, error: str) -> str:
    """Return the name of the column that has one of a method's errors at each source."""
    return f"{method}__{error}"


def summarise(sources: Relation, methods: list[str]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the weighted mean and quantiles of each method's errors."""
    names = [error_column(method, error) for method in methods for error in ERRORS]
    weight = col("departures")
    long = sources.stack(*({"name": lit(x), "weight": weight, "value": col(x)} for x in names))
    bins = long.with_columns(bin=(col("value") / RESOLUTION).round()).group_by(
        "name", "bin", weight=total("weight"), moment=total(col("weight") * col("value"))
    )
    found = defaultdict(list)
    for row in bins.collect():
        found[row["name"]].append((row["moment"] / row["weight"], row["weight"]))
    return {m: {e: _statistics(found[error_column(m, e)]) for e in ERRORS} for m in methods}


def kl_by_degree(sources: Relation, methods: list[str]) -> list[DegreeBand]:
    """Return the mean KL in bands of out-degree, two bands to a doubling."""
    band = formula(lambda column: np.floor(np.log(column("degree")) * (2 / math.log(2)) + 1e-9))
    sizes = {
        "from": aggregates.least("degree"),
        "to": aggregates.greatest("degree"),
        "sources": aggregates.count(),
        "departures": total("departures"),
    }
    sums = {m: total(col(error_column(m, "kl")) * col("departures")) for m in methods}
    bands = sources.with_columns(band=band).group_by("band", **sizes, **sums).sort("band").collect()
    return [
        {
            "from": x["from"],
            "to": x["to"],
            "sources": x["sources"],
            "departures": x["departures"],
            "kl": {m: x[m] / x["departures"] for m in methods},
        }
        for x in bands
    ]


def _statistics(bins: list[tuple[float, float]]) -> dict[str, float]:
    values, weights = np.array(sorted(bins)).T
    reached = np.cumsum(weights) / weights.sum()
    quantiles = {
        k: float(values[np.searchsorted(reached, q - 1e-12)]) for k, q in QUANTILES.items()
    }
    return {"mean": math.fsum(values * weights) / weights.sum(), **quantiles}
