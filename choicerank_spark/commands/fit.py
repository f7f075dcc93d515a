"""`fit`: from a graph and the traffic at its nodes to the traffic on its edges."""

from __future__ import annotations

from functools import partial
from typing import cast

from choicerank_spark.display import fit_report
from choicerank_spark.engines.choose import require_engine
from choicerank_spark.inputs.graph import sample
from choicerank_spark.inputs.graph.reading import read_graph, sources_by_name
from choicerank_spark.options.calls import FitCall, with_signature_of
from choicerank_spark.options.data import Source
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.publishing import DeferredText
from choicerank_spark.outputs.result import Result, WrittenResult, edges_of
from choicerank_spark.run.checkpoint_folder import open_checkpoints
from choicerank_spark.run.context import Job, Run
from choicerank_spark.run.fitting import Supervisor
from choicerank_spark.run.warm_start import with_warm_start


@with_signature_of(FitCall)
def fit(call: FitCall) -> Result:
    """Estimate how the traffic at a graph's nodes moves along its edges.

    Parameters
    ----------
    vertices, edges
        DataFrames, paths of Parquet, text or workbooks, or `table:<name>`. Or a GraphFrame alone.
        `departures` and `arrivals` can stand in for the vertices, and `all_pairs` for the edges.
    output
        A folder or `table:<name>` to write the result to.
    spark
        The session to use; by default that of the DataFrames, the active one, or a new local one.
    engine, alpha, ...
        The flags of `choicerank fit`, with underscores; see docs/reference.md.

    Raises
    ------
    InputError, SetupError, NotConvergedError
        Each with the cause and the fix.

    Examples
    --------
    >>> vertices = spark.createDataFrame([("a", 0, 8), ("b", 2, 0), ("c", 6, 0)],
    ...                                  "id string, traffic_in int, traffic_out int")
    >>> edges = spark.createDataFrame([("a", "b"), ("a", "c")], "src string, dst string")
    >>> model = fit(vertices, edges)
    >>> [(row.dst, round(row.probability, 3)) for row in model.edges.sort("dst").collect()]
    [('b', 0.3), ('c', 0.7)]
    """
    return cast(Result, job(call).run_in_session(call.spark))


def job(call: FitCall) -> Job[Result | WrittenResult]:
    """Check the arguments, and return the work."""
    sources = sources_by_name(call.vertices, call.edges, call, call)
    inputs = [*sources.values(), edges_of(call.sample)]
    return Job(partial(_fit, call, sources), inputs, call.output, call, call, call.engine)


def _fit(call: FitCall, sources: dict[str, Source], run: Run) -> Result | WrittenResult:
    settings = call.part(Settings)
    if run.output is not None:
        run.output.refuse_inside(call.checkpoint_dir, "--checkpoint-dir")
    if call.report:
        run.require_folder("--report")
    require_engine(run.workspace, call.engine, settings)
    graph = read_graph(run.reader, sources, call, settings, call, call, call.report)
    if call.sample is not None:
        graph = run.with_sample(graph, call.sample, sample.schema(call, call), settings.seed)
    if call.warm_start is not None:
        graph = with_warm_start(run, graph, call.warm_start)
    saves = open_checkpoints(run, graph, settings, call)
    answer = Supervisor(run, graph, settings, call, checkpoints=saves, groups=call.groups).answer()
    given = {"warm_start": graph.starts is not None, "coordinates": graph.coordinates is not None}
    report = DeferredText(fit_report.page) if call.report else None
    return run.result(answer.tables, run.summary("fit", answer.facts | given), report, saves.clear)
