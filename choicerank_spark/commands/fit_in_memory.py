"""`fit_in_memory`: the same fit without Spark, on tables, a matrix or a NetworkX graph."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from choicerank_spark.inputs.graph.parts import with_route_defaults
from choicerank_spark.inputs.memory import memory_graph
from choicerank_spark.options.calls import MemoryCall, with_signature_of
from choicerank_spark.options.run_options import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.memory_result import MemoryResult, memory_result
from choicerank_spark.run.context import Job, Run
from choicerank_spark.run.fitting import fit_graph
from choicerank_spark.run.parts.part_fitting import finished_output
from choicerank_spark.run.saved_work import FitRequest


@with_signature_of(MemoryCall)
def fit_in_memory(call: MemoryCall) -> MemoryResult:
    """Estimate the traffic on a graph's edges from data in memory, with no Spark.

    Parameters
    ----------
    graph
        A table of edges (pandas, Polars or Arrow), a NetworkX graph, or a matrix whose entry (i, j)
        is the weight of the edge from i to j. A pandas matrix is read by its labels. If a matrix is
        not square, `traffic_in` is for its columns and `traffic_out` for its rows.
    traffic_in
        The arrivals, as an array in the order of the nodes, or as a dict or a Series by node. Nodes
        that are exactly 0 to n − 1 are ordered by value, as in choix. A node counts as having no
        row if the dicts lack it or, with `missing_traffic`, if its traffic is NaN. This may also be
        a table of vertices, whose columns are named as for `fit`.
    traffic_out
        The departures, in the same forms. Either of the two alone stands for both.
    entries
        The views that began a visit, if `traffic_in` holds views.
    exits
        The views that ended a visit.
    weight
        The name of the edge attribute or the column that holds the weights.
    cost
        A matrix of the edges' costs, or the name of an edge attribute or a column.
    sample
        Observed transitions, as a table, a matrix of counts, or counts by (source, target).
    features
        The features whose effect to learn from the sample, as matrices by name, or as the names of
        edge attributes or columns.
    warm_start
        Strengths to start from, given as the traffic is.
    alpha
        The shape of the prior, as one number or one for each node.
    beta
        The rate of the prior, in the same forms.
    decimal
        The decimal mark of numbers that a table holds as text.
    **options
        The flags of `choicerank fit` that concern the tables or the model, with underscores.

    Returns
    -------
    MemoryResult
        Arrays and matrices. If tables were given, also `vertices` and `edges` of the same kind.

    Examples
    --------
    >>> star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    >>> fit_in_memory(star, [0, 2, 6], [8, 0, 0]).probabilities.toarray()[0].round(3).tolist()
    [0.0, 0.3, 0.7]
    """
    by_node = [
        k for k in ("alpha", "beta") if np.ndim(x := getattr(call, k)) or isinstance(x, Mapping)
    ]
    settings = call.settings(**dict.fromkeys(by_node))
    settings = settings.with_prior_for(1.0) if by_node else settings
    return Job(call, partial(_fit, call, settings)).run(None)


def _fit(call: MemoryCall, settings: Settings, run: Run) -> MemoryResult:
    given = memory_graph.read(call, settings, run.reader)
    graph, settings = given.as_graph(run.backend), with_route_defaults(settings, given.parts)
    request = FitRequest(settings, EngineOptions(), groups=not (settings.has_prior or graph.parts))
    whole = fit_graph(run, graph, request)
    fitted = finished_output(whole, request)
    summary = run.summary("fit", fitted.summary | {"coordinates": "latitude" in given.attributes})
    return memory_result(given, whole.nodes, fitted.tables, summary)
