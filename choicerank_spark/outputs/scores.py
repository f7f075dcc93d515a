"""Compare estimates with the true counts: the paper's errors, the common part, and coverage."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from choicerank_spark.core import accuracy
from choicerank_spark.core.accuracy import BASELINES, error_column
from choicerank_spark.core.columns import ENDS, Floats
from choicerank_spark.core.uncertainty import count_intervals
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.sources import ids
from choicerank_spark.outputs import loads
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import over, total
from choicerank_spark.relations.expression import Expression, coalesce, col, formula, lit
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend
from choicerank_spark.summary import Coverage, DegreeBand, ScoredSources, Summary

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
ERRORS = ("kl", "rank_displacement")
# The quantiles come from a histogram with bins this wide, so that the driver holds little.
RESOLUTION = 1e-4


def score(
    truth: Relation,
    estimates: Mapping[str, Relation],
    baselines: Relation,
    backend: Backend,
) -> Summary:
    """Return the summary's scores of the `estimates`, and of the `baselines`' target strengths."""
    backend.workspace.stages.begin("scoring")
    truth = truth.select("src", "dst", "count")
    shares = [x.select("src", "dst", **{k: col("probability")}) for k, x in estimates.items()]
    methods = [*estimates, *BASELINES]
    sources = backend.materialize(_errors_by_source(truth, shares, baselines, methods))
    by_degree = kl_by_degree(sources, methods)
    if not by_degree:
        raise InputError("No source has departures and two or more out-edges: nothing to score.")
    sizes: ScoredSources = {
        "sources": sum(band["sources"] for band in by_degree),
        "departures": sum(band["departures"] for band in by_degree),
    }
    total = _total(truth, "count")
    missed = sources.aggregate(
        **{name: aggregates.total(error_column(name, "misplaced")) for name in methods}
    )
    return {
        "scored": sizes,
        "metrics": summarise(sources, methods),
        "kl_by_degree": by_degree,
        "common_part": {name: 1 - x / total for name, x in missed.items()},
        # No error of shares shows a wrong total.
        "expected_over_true": {
            name: _total(estimate, "expected_count") / total
            for name, estimate in estimates.items()
            if "expected_count" in estimate.columns
        },
        "coverage": {
            name: _coverage(truth, estimate)
            for name, estimate in estimates.items()
            if set(count_intervals.COUNT_INTERVAL_COLUMNS) <= set(estimate.columns)
        },
    }


def load_errors(
    truth: Relation, estimates: Mapping[str, Relation], links: Relation, backend: Backend
) -> dict[str, float]:
    """Return each estimate's Σ|error| over the links, divided by their total true load."""

    def by_link(rows: Relation, amount: str) -> Relation:
        rows = loads.on_stored_links(links, rows.select(*ENDS, flow=col(amount)), backend)
        return ids.cast_to(rows, "string").group_by(*ENDS, **{amount: total("load")})

    true, errors = by_link(truth, "count"), {}
    for name, rows in estimates.items():
        both = true.join(by_link(rows, "expected_count"), ENDS, "full")
        gap = abs(coalesce(col("expected_count"), 0.0) - coalesce(col("count"), 0.0))
        error, load = both.aggregate(error=total(gap), load=total("count")).values()
        errors[name] = error / load if load else math.nan
    return errors


def baseline_flows(truth: Relation, baselines: Relation) -> dict[str, Relation]:
    """Return each baseline's `expected_count`, when it shares out the true departures."""
    rows = (
        truth.select(*ENDS, "count")
        .join(baselines, ["dst"], "inner")
        .with_columns(uniform=lit(1.0))
    )
    rows = rows.with_windows(**{f"{x}_sum": over(total(x), ["src"]) for x in ("count", *BASELINES)})
    return {
        x: rows.select(
            *ENDS, expected_count=coalesce(col("count_sum") * col(x) / col(f"{x}_sum"), 0.0)
        )
        for x in BASELINES
    }


def _errors_by_source(
    truth: Relation, shares: list[Relation], baselines: Relation, methods: list[str]
) -> Relation:
    """Return the `degree`, the `departures` and each method's errors of the sources to score."""
    edges, names = truth, ["count", *(x for x in methods if x != "uniform")]
    for estimate in shares:
        # An edge that only a stored model has was never taken, and its share is an error.
        edges = edges.join(estimate, ENDS, "full")
    filled = {x: coalesce(col(x), float(x == "pagerank")) for x in names}
    edges = edges.join(baselines, ["dst"], "left").select("src", **filled)
    # Each window sorts all columns, so they are kept few and narrow.
    sums = {f"{x}_sum": over(total(x), ["src"]) for x in names}
    edges = edges.with_windows(
        degree=over(aggregates.count(), ["src"]), **sums, **_ties(col("count"))
    )
    edges = _with_ranks(edges, "count").where((col("degree") >= 2) & (col("count_sum") > 0))
    edges = edges.select(
        *("src", "count_first", "count_last"),
        degree=col("degree").plain_cast("int"),
        departures=col("count_sum"),
        **{x: coalesce(col(x) / col(f"{x}_sum"), 0.0) for x in names},
    )
    for name in names[1:]:
        edges = _with_ranks(edges.with_windows(**_ties(col(name).plain_cast("float"))), name)
    edges = edges.with_columns(
        uniform=lit(1.0) / col("degree"), uniform_first=lit(1), uniform_last=col("degree")
    )
    ranks = (f"{x}_{end}" for x in ("count", *methods) for end in ("first", "last"))
    edges = edges.with_columns(**{x: col(x).plain_cast("double") for x in ranks})
    terms = {(x, error): _edge_term(x, error) for x in methods for error in (*ERRORS, "misplaced")}
    sums = {error_column(*key): total(term) for key, term in terms.items()}
    sources = edges.group_by("src", "degree", "departures", **sums)
    return sources.select("degree", "departures", **{error_column(*k): _error(*k) for k in terms})


def _ties(level: Expression) -> dict[str, Expression]:
    """Return the `first` rank of an edge's ties at its source, and their `reach` as a share."""
    ways = {"first": aggregates.rank(), "reach": aggregates.cume_dist()}
    return {name: over(x, ["src"], descending=[level]) for name, x in ways.items()}


def _with_ranks(edges: Relation, name: str) -> Relation:
    """Turn the columns of `_ties` into the first and the last rank under a method's name."""
    ranks = {"first": col("first"), "last": (col("reach") * col("degree") + 0.5).floor()}
    named = {f"{name}_{end}": x.plain_cast("int") for end, x in ranks.items()}
    return edges.with_columns(**named).drop("first", "reach")


def _edge_term(method: str, error: str) -> Expression:
    def term(column: Callable[[str], Floats]) -> Floats:
        ranks = [(column(f"{x}_first"), column(f"{x}_last")) for x in ("count", method)]
        return accuracy.edge_terms(column("count"), column(method), *ranks)[error]

    return formula(term)


def _error(method: str, error: str) -> Expression:
    def of_source(column: Callable[[str], Floats]) -> Floats:
        sums = {x: column(error_column(method, x)) for x in (*ERRORS, "misplaced")}
        return accuracy.source_errors(sums, column("departures"), column("degree"))[error]

    return formula(of_source)


def _total(rows: Relation, name: str) -> float:
    return float(rows.aggregate(total=aggregates.total(name))["total"])


def _coverage(truth: Relation, estimate: Relation) -> Coverage:
    """Return how often the busy edges' intervals hold the true count, and how wide they are."""
    busy = estimate.where(col("expected_count") >= count_intervals.MIN_SCORED_COUNT).join(
        truth, ["src", "dst"], "left"
    )
    count, low, high = coalesce(col("count"), 0.0), col("count_low"), col("count_high")
    # A source's only edge has its count up to rounding.
    is_covered = (count >= low * (1 - 1e-9)) & (count <= high * (1 + 1e-9))
    found = busy.aggregate(
        edges=aggregates.count(),
        covered=aggregates.mean(is_covered.cast("double")),
        median_width=aggregates.median((high - low) / col("expected_count")),
    )
    return cast(Coverage, found)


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
