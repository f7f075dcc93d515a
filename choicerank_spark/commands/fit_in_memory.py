"""The same fit without Spark, on a SciPy matrix or a NetworkX graph."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from choicerank_spark.core import columns, gibbs, observed, support, views
from choicerank_spark.core.columns import Values
from choicerank_spark.core.flows import flow_formula
from choicerank_spark.core.interface import Edges
from choicerank_spark.core.notes import Notes, log_round
from choicerank_spark.core.procedure import estimate, first_progress
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.matrices import Ids, add_sample, read_edges, read_nodes, read_traffic
from choicerank_spark.options.calls import MemoryCall, takes
from choicerank_spark.options.declare import names_in
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.in_memory import MemoryResult, memory_result
from choicerank_spark.outputs.summary import stamped

if TYPE_CHECKING:
    from choicerank_spark.options.data import Matrix


@takes(MemoryCall)
def fit_in_memory(call: MemoryCall) -> MemoryResult:
    """Fit with no Spark running.

    Parameters
    ----------
    graph
        A square matrix whose entry (i, j) is the weight of the edge i → j, or a NetworkX graph.
    traffic_in, traffic_out
        Arrays in the order of the nodes, or mappings from nodes. One alone stands for both.
        Nodes that are exactly 0 to n − 1 are ordered by value, as in choix.
        A node has no row if the mappings lack it or, with `missing_traffic`, if it is NaN.
    entries, exits
        Where one traffic stands for both, as views: those that began a visit, and that ended one.
    weight
        For NetworkX, the edge attribute that holds weights.
    cost
        A matrix of the edges' costs, or for NetworkX the name of an edge attribute.
    sample
        Observed transitions: a matrix of counts, or a mapping from (source, target) to a count.
    features
        Matrices by name, or for NetworkX names of edge attributes, whose effect `sample` tells.
    warm_start
        Strengths to start from, given as the traffic is.
    alpha, beta, ...
        The model's options in docs/reference.md. `alpha` and `beta` may be given per node.

    Examples
    --------
    >>> star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    >>> fit_in_memory(star, [0, 2, 6], [8, 0, 0]).probabilities.toarray()[0].round(3).tolist()
    [0.0, 0.3, 0.7]
    """
    priors = {k: x for k in ("alpha", "beta") if not np.isscalar(x := getattr(call, k))}
    settings = call.part(Settings, **{name: getattr(Settings, name) for name in priors})
    notes, (ids, edges, features) = Notes(), _read_graph(call, settings)
    sizes = None if call.sample is None else add_sample(call.sample, ids, edges, call.seed, notes)
    visits = {k: x for k in ("entries", "exits") if (x := getattr(call, k)) is not None}
    views.require_views(settings, call.traffic_out is None, bool(visits))
    traffic = {"traffic": call.traffic_in}
    if call.traffic_out is not None:
        traffic = {"traffic_in": call.traffic_in, "traffic_out": call.traffic_out}
    defaults = columns.defaults(settings)
    nodes: dict[str, Values] = {**defaults, **read_traffic(traffic, ids, edges, settings)}
    nodes |= {k: read_nodes(k, x, ids, defaults.get(k, 0.0)) for k, x in (visits | priors).items()}
    if call.warm_start is not None:
        nodes["start"] = read_nodes("warm_start", call.warm_start, ids)
    if not settings.has_prior:
        with contextlib.closing(LocalEngine(ids, nodes, [edges])) as engine:
            support.require_maximum_likelihood(support.examine(engine, settings))
    is_shaped = settings.structure or sizes is not None
    with contextlib.closing(LocalEngine(ids, nodes, [edges], structure=is_shaped)) as engine:
        progress, exported = first_progress(settings), []
        facts = estimate(
            engine, settings, notes, progress, lambda p: log_round(p.history[-1]), False, features
        )
        if sizes:
            facts["sample"] = {**sizes, **facts["sample"]}
        if is_shaped or settings.count_interval:
            exported.append(engine.export_edges(flow_formula(engine, settings, progress, facts)))
        if settings.interval:
            facts["intervals"], intervals = gibbs.sample(engine, settings, notes)
            exported.append(intervals)
        summary = stamped("fit", {"engine": "local", **facts})
        return memory_result(ids, engine, edges, summary, exported)


def _read_graph(call: MemoryCall, settings: Settings) -> tuple[Ids, Edges, dict[str, str]]:
    """Return the ids, the edges, and what the user calls each of their features."""
    given = call.features
    named = given if isinstance(given, Mapping) else {name: name for name in names_in(given)}
    observed.require_sample(settings, call.sample is not None, bool(named))
    observed.require_few(len(named))
    if settings.uses_costs != (call.cost is not None) and (
        settings.uses_costs or call.sample is None
    ):
        raise InputError("Give `cost` together with one of `cost_decay`, `mean_cost` and `sample`.")
    features = {f"feature{k}": name for k, name in enumerate(named)}
    values: dict[str, Matrix | str] = {column: named[name] for column, name in features.items()}
    if call.cost is not None:
        values["cost"] = call.cost
    return *read_edges(call.graph, call.weight, values), features
