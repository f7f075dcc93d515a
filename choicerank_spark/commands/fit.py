"""`fit`: from a graph and the traffic at its nodes to the traffic on its edges."""

from __future__ import annotations

from functools import partial
from typing import cast

from choicerank_spark.display.report import page
from choicerank_spark.engines.choose import require_engine
from choicerank_spark.inputs.graph.parts import with_route_defaults
from choicerank_spark.inputs.graph.reading import sources_by_name
from choicerank_spark.options.calls import FitCall, with_signature_of
from choicerank_spark.options.data import EDGES_BY, LOADS, Source
from choicerank_spark.options.declare import parse_names
from choicerank_spark.outputs.publishing import DeferredText
from choicerank_spark.outputs.result import LocalResult, Result, edges_of
from choicerank_spark.run.context import Job, Run
from choicerank_spark.run.fitting import fit_graph
from choicerank_spark.run.parts.part_fitting import finished_output
from choicerank_spark.run.saved_work import FitRequest, open_checkpoints, with_warm_start
from choicerank_spark.summary import Summary


@with_signature_of(FitCall)
def fit(call: FitCall) -> Result:
    """Estimate how the traffic at a graph's nodes moves along its edges.

    Parameters
    ----------
    vertices
        Each node's `id` and traffic, as a DataFrame, a path or `table:<name>`. A GraphFrame or a
        `Result` here stands for both tables. Leave it out if you give `departures` and `arrivals`.
    edges
        The edges, `src` and `dst`, in the same forms. Leave it out with `all_pairs` or `network`.
    output
        A folder or `table:<name>` to write the result to.
    spark
        The session to use. By default it is that of the DataFrames, or else the active one, or
        else a new local one.
    **options
        The flags of `choicerank fit`, with underscores, such as `entry_share=0.4`.

    Returns
    -------
    Result
        The `vertices` and the `edges` as Spark DataFrames, and the `summary`.

    Raises
    ------
    InputError
        If the data, an option or the output cannot be used.
    SetupError
        If Java, Spark, the jar, memory or a place to write is lacking.
    NotConvergedError
        If the fit does not converge, unless `accept_unconverged` is set.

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


def job(call: FitCall) -> Job[Result | LocalResult]:
    """Check the arguments, and return the work."""
    sources = sources_by_name(call)
    inputs = [*sources.values(), edges_of(call.sample)]
    has_loads = "network" in sources or bool(call.order_column or call.load_column)
    extra_tables = [EDGES_BY] * bool(parse_names(call.by)) + [LOADS] * has_loads
    return Job(call, partial(_fit, call, sources), inputs, call.output, extra_tables)


def _fit(call: FitCall, sources: dict[str, Source], run: Run) -> Result | LocalResult:
    # Refuse what cannot work, before any data is read.
    settings = call.settings()
    if run.output is not None:
        run.output.refuse_inside(call.checkpoint_dir, "--checkpoint-dir")
    if call.report:
        run.require_folder("--report")
    require_engine(run.workspace, call.engine, settings)

    # Read and check.
    graph = run.read_graph(sources, call.graph_options(settings))
    settings = with_route_defaults(settings, graph.parts)
    if call.warm_start is not None:
        graph = with_warm_start(run, graph, call.warm_start)

    # Lay out and solve.
    checkpoints = open_checkpoints(run, graph, settings, call)
    request = FitRequest(settings, call, checkpoints, call.groups)
    whole = fit_graph(run, graph, request)
    fitted = finished_output(whole, request)

    # Write.
    given: Summary = {
        "warm_start": graph.starts is not None or whole.summary["warm_start"],
        "coordinates": graph.has_coordinates,
    }
    tables, summary = fitted.tables, run.summary("fit", fitted.summary | given)
    report = DeferredText(page.of_result) if call.report else None
    return run.result(tables, summary, report, checkpoints.clear if checkpoints else lambda: None)
