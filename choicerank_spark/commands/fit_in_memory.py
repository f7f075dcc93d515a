"""`fit_in_memory`: the same fit without Spark, on tables, a matrix or a NetworkX graph."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.edge_flows import export_flows
from choicerank_spark.core.engine import DriverEngine
from choicerank_spark.core.estimate import estimate
from choicerank_spark.core.notes import Notes, log_round
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.engines.arrays import dense
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.inputs.graph.parts import with_route_defaults
from choicerank_spark.inputs.memory import memory_graph
from choicerank_spark.options.calls import MemoryCall, with_signature_of
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.memory_result import MemoryResult, memory_result
from choicerank_spark.outputs.summary_file import with_header
from choicerank_spark.run.parts.part_fitting import fit_parts_in_memory
from choicerank_spark.summary import Summary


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
    notes = Notes()
    graph = memory_graph.read(call, settings, notes)
    settings = with_route_defaults(settings, graph.parts)
    with contextlib.closing(_engine(graph, settings)) as engine:
        progress = Progress()
        summary: Summary = {"engine": "local", "weighted": "weight" in graph.edges}
        summary |= estimate(
            engine,
            settings,
            notes,
            progress,
            on_round=lambda progress: log_round(progress.history[-1]),
            features=graph.features,
            sample_sizes=graph.sample,
            unit_of_parts=graph.parts.unit if graph.parts else None,
        )
        flows = export_flows(engine, settings, progress, summary)
        edges_by = None
        if graph.parts:
            flows, edges_by, summary = fit_parts_in_memory(
                engine, graph.parts, settings, summary, notes
            )
        exported = [engine.export_edges(model.edge_flows) if flows is None else flows]
        if settings.interval:
            summary["intervals"], intervals = gibbs.credible_intervals(engine, settings, notes)
            exported.append(intervals)
        summary["coordinates"] = bool(graph.coordinates)
        return memory_result(graph, engine, with_header("fit", summary), exported, edges_by)


def _engine(graph: memory_graph.MemoryGraph, settings: Settings) -> DriverEngine:
    structure = settings.structure or graph.sample is not None
    if graph.is_sorted and not structure and dense.is_dense(graph.edges):
        return dense.DenseEngine(graph.ids, graph.nodes, graph.edges)
    return LocalEngine(graph.ids, graph.nodes, [graph.edges], structure=structure)
