"""The same fit without Spark, on a SciPy matrix or a NetworkX graph."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from choicerank_spark.core import gibbs, model, support, traffic
from choicerank_spark.core.notes import Notes, log_round
from choicerank_spark.core.procedure import estimate, first_progress
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.errors import EXAMPLES, InputError, counted, listing
from choicerank_spark.options import groups as opt
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.summary import stamped


@dataclass(frozen=True)
class MemoryResult:
    """Arrays in the order of `ids`, and CSR matrices with a row for each source."""

    ids: Sequence[Any] = field(repr=False)
    strengths: Any
    probabilities: Any
    expected_counts: Any
    summary: dict[str, Any] = field(repr=False)
    strength_interval: tuple[Any, Any] | None = None
    probability_interval: tuple[Any, Any] | None = None


def fit_in_memory(
    graph: Any,
    traffic_in: Any,
    traffic_out: Any = None,
    *,
    weight: str | None = None,
    cost: Any = None,
    warm_start: Any = None,
    **options: Any,
) -> MemoryResult:
    """Fit with no Spark running.

    Parameters
    ----------
    graph
        A square matrix whose entry (i, j) is the weight of the edge i → j, or a NetworkX graph.
    traffic_in, traffic_out
        Arrays in the order of the nodes, or mappings from nodes. One alone stands for both.
        Nodes that are exactly 0 to n − 1 are ordered by value, as in choix.
    weight
        For NetworkX, the edge attribute that holds weights.
    cost
        A matrix of the edges' costs, or for NetworkX the name of an edge attribute.
    warm_start
        Strengths to start from, given as the traffic is.
    **options
        The model's options in docs/reference.md. `alpha` and `beta` may be given per node.

    Examples
    --------
    >>> star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    >>> fit_in_memory(star, [0, 2, 6], [8, 0, 0]).probabilities.toarray()[0].round(3).tolist()
    [0.0, 0.3, 0.7]
    """
    priors = {k: options.pop(k) for k in ("alpha", "beta") if not np.isscalar(options.get(k, 0))}
    (settings,), notes = opt.parse(options, Settings), Notes()
    ids, edges = _edges(graph, weight, cost)
    if settings.uses_costs != ("cost" in edges):
        raise InputError("Give `cost` together with one of `cost_decay` and `mean_cost`.")
    departures = traffic_in if traffic_out is None else traffic_out
    given = {"traffic_in": traffic_in, "traffic_out": departures, **priors}
    columns = {"alpha": settings.alpha, "beta": settings.beta, "start": 0.0, "listed": 1.0}
    if warm_start is not None:
        given["start"] = warm_start
    for name, values in given.items():
        columns[name] = _per_node(name, values, ids, columns.get(name, 0.0))
    if not settings.has_prior:
        with contextlib.closing(LocalEngine(ids, columns, [edges])) as engine:
            traffic.adjust(engine, settings, Notes(quiet=True))
            support.require_maximum_likelihood(support.describe(engine))
    with contextlib.closing(LocalEngine(ids, columns, [edges])) as engine:
        progress = first_progress(settings)
        facts = estimate(engine, settings, notes, progress, lambda p: log_round(p.history[-1]))
        return _result(engine, edges, settings, notes, {"engine": "local", **facts})


def _edges(graph: Any, weight: str | None, cost: Any) -> tuple[Sequence[Any], dict[str, Any]]:
    ids: Sequence[Any] | None = None
    if hasattr(graph, "is_directed"):
        ids = range(len(graph)) if set(graph) == set(range(len(graph))) else list(graph)
        graph, cost = _matrices(graph, ids, weight, cost)
    matrix = sparse.csr_matrix(graph, dtype=np.float64)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"The matrix must be square; got the shape {matrix.shape}.")
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()  # the caller's matrix may share its arrays
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if not matrix.nnz:
        raise InputError("The graph is empty: it has no edges.")
    ids = ids or range(matrix.shape[0])
    src = np.repeat(np.arange(len(ids), dtype=np.int32), np.diff(matrix.indptr))
    edges = {"src": src, "dst": matrix.indices}
    if (matrix.data != 1).any():
        edges["weight"] = matrix.data
        _require(
            "weight", "positive and finite", (matrix.data > 0) & np.isfinite(matrix.data), ids, src
        )
    if cost is not None:
        costs = sparse.csr_matrix(cost, dtype=np.float64)
        if costs.shape != matrix.shape:
            raise InputError(f"cost has the shape {costs.shape}, and the graph {matrix.shape}.")
        edges["cost"] = np.asarray(costs[src, matrix.indices]).ravel()
        _require("cost", "finite", np.abs(edges["cost"]) <= 1e100, ids, src)
    return ids, edges


def _matrices(graph: Any, ids: Sequence[Any], weight: str | None, cost: Any) -> tuple[Any, Any]:
    number = {node: k for k, node in enumerate(ids)}
    links = list(
        (graph if graph.is_directed() else graph.to_directed(as_view=True)).edges(data=True)
    )
    ends = [number[link[0]] for link in links], [number[link[1]] for link in links]
    weights = np.array([link[2].get(weight, 1.0) for link in links], dtype=np.float64)
    _require("weight", "positive", weights > 0, ids, np.array(ends[0], dtype=int))
    matrix = sparse.csr_matrix((weights, ends), shape=(len(ids), len(ids)))
    if isinstance(cost, str):
        priced = weights * np.array([link[2].get(cost, np.nan) for link in links], dtype=np.float64)
        cost = sparse.csr_matrix((priced, ends), shape=matrix.shape).multiply(matrix.power(-1))
    return matrix, cost


def _per_node(name: str, values: Any, ids: Sequence[Any], otherwise: float) -> Any:
    if isinstance(values, Mapping):
        values = [values.get(node, otherwise) for node in ids]
    try:
        values = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold numbers, in an array or a mapping from nodes."
        ) from None
    if values.shape != (len(ids),):
        raise InputError(f"{name} has the shape {values.shape}, and the graph {len(ids)} nodes.")
    expected, holds = {"alpha": ("above 1", values > 1), "beta": ("positive", values > 0)}.get(
        name, ("0 or more", values >= 0)
    )
    _require(name, f"finite and {expected}", holds & np.isfinite(values), ids, np.arange(len(ids)))
    return values


def _require(name: str, expected: str, holds: Any, ids: Sequence[Any], nodes: Any) -> None:
    if not holds.all():
        examples = listing(ids[int(k)] for k in nodes[~holds][:EXAMPLES])
        faults = counted(int(np.count_nonzero(~holds)), "value")
        raise InputError(f"{name} must be {expected}, and is not in {faults}, e.g. at {examples}.")


def _result(
    engine: LocalEngine,
    edges: dict[str, Any],
    settings: Settings,
    notes: Notes,
    facts: dict[str, Any],
) -> MemoryResult:
    src, dst, shape = edges["src"], edges["dst"], (engine.size, engine.size)
    strengths = engine.array("strength").copy()
    shares = strengths[dst] / engine.array("offer")[src]
    if len(edges) > 2:
        decay = facts["costs"]["decay"] if facts["costs"] else 0.0
        logs = model.log_weight(edges.get("weight", 1.0), edges.get("cost", 0.0), decay)
        shares *= model.edge_weight(logs, engine.array("top")[src])
    starts = np.concatenate([[0], np.cumsum(engine.array("out_degree"))]).astype(np.int64)
    probabilities, expected = (
        sparse.csr_matrix((values, dst, starts), shape=shape, copy=True)
        for values in (shares, shares * engine.array("departures")[src])
    )
    bounds: Any = ()
    if settings.interval:
        facts["intervals"], table = gibbs.sample(engine, settings, notes)
        ends = table["src"].to_numpy(), table["dst"].to_numpy()
        bounds = (
            (engine.array("strength_low"), engine.array("strength_high")),
            tuple(
                sparse.csr_matrix((table[k].to_numpy(), ends), shape=shape)
                for k in gibbs.EDGE_COLUMNS
            ),
        )
    return MemoryResult(
        engine.ids, strengths, probabilities, expected, stamped("fit", facts), *bounds
    )
