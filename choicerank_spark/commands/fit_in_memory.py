"""`fit_in_memory`: the same fit without Spark, on tables, a matrix or a NetworkX graph."""

from __future__ import annotations

import contextlib

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.edge_flows import export_flows
from choicerank_spark.core.engine import DriverEngine
from choicerank_spark.core.estimate import estimate, initial_progress
from choicerank_spark.core.notes import Notes, log_round
from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.engines.arrays import dense
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.inputs.memory import memory_graph
from choicerank_spark.options.calls import MemoryCall, with_signature_of
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.memory_result import MemoryResult, memory_result
from choicerank_spark.outputs.summary_file import with_header
from choicerank_spark.run.parts.in_memory import fit_parts_in_memory
from choicerank_spark.summary import Summary


@with_signature_of(MemoryCall)
def fit_in_memory(call: MemoryCall) -> MemoryResult:
    """Fit with no Spark running.

    Parameters
    ----------
    graph
        A square matrix whose entry (i, j) is the weight of the edge i → j, a NetworkX graph, or a
        table of edges (pandas, Polars or Arrow). A pandas matrix is read by its labels. A seed may
        be rectangular, with `traffic_in` for its columns and `traffic_out` for its rows.
    traffic_in, traffic_out
        Arrays in the order of the nodes, or mappings or pandas Series by node. One alone stands
        for both. Or a table of vertices, whose columns `id_column` and the like name as for `fit`.
        Nodes that are exactly 0 to n − 1 are ordered by value, as in choix.
        A node has no row if the mappings lack it or, with `missing_traffic`, if it is NaN.
    entries, exits
        Where one traffic stands for both, as views: those that began a visit, and that ended one.
    weight
        The edge attribute or the column that holds weights.
    cost
        A matrix of the edges' costs, or the name of an edge attribute or a column.
    sample
        Observed transitions: a table, a matrix of counts, or counts by (source, target).
    features
        Matrices by name, or names of edge attributes or columns, whose effect `sample` tells.
    warm_start
        Strengths to start from, given as the traffic is.
    by
        Key columns of the table of vertices, such as the hour. The result then has `edges_by`.
    alpha, beta, ...
        The model's options in docs/reference.md. `alpha` and `beta` may be given per node.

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
    priors = {k: x for k in ("alpha", "beta") if not np.isscalar(x := getattr(call, k))}
    settings = call.part(Settings, **{name: getattr(Settings, name) for name in priors})
    notes = Notes()
    graph = memory_graph.read(call, settings, notes)
    with contextlib.closing(_engine(graph, settings)) as engine:
        progress = initial_progress(settings)
        summary: Summary = {"engine": "local"}
        summary |= estimate(
            engine,
            settings,
            notes,
            progress,
            on_round=lambda progress: log_round(progress.history[-1]),
            features=graph.features,
            sample_sizes=graph.sample,
            has_parts=graph.parts is not None,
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
