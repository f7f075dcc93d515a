"""`fit`: from a graph and the traffic at its nodes to the traffic on its edges."""

from __future__ import annotations

from dataclasses import replace

from choicerank_spark.display import fit_report
from choicerank_spark.engines.choose import require_engine
from choicerank_spark.inputs import sample
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.inputs.reading import read_graph, tables_of
from choicerank_spark.options.calls import FitCall, takes
from choicerank_spark.options.data import Path
from choicerank_spark.options.groups import FitOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import kept_fit
from choicerank_spark.outputs.checkpoints import Checkpoints
from choicerank_spark.outputs.publishing import FromTables, Part
from choicerank_spark.outputs.result import Result, edges_of
from choicerank_spark.outputs.sites import REPORT
from choicerank_spark.run.context import Run, start_run
from choicerank_spark.run.supervisor import Supervisor
from choicerank_spark.run.warm_start import warm_started
from choicerank_spark.storage.claim import Claim, ClaimError
from choicerank_spark.storage.place import Place, fresh_name, locate
from choicerank_spark.storage.workspace import try_folder


@takes(FitCall)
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
    sources, settings = tables_of(call.vertices, call.edges, call, call), call.part(Settings)
    with start_run(
        call.spark, [*sources.values(), edges_of(call.sample)], call.output, call, call, call.engine
    ) as run:
        if run.output is not None:
            run.output.refuse_inside(call.checkpoint_dir, "--checkpoint-dir")
        if call.report:
            run.require_folder("--report")
        require_engine(run.spark, call.engine, settings)
        graph = read_graph(run.reader, sources, call, settings, call, call, call.report)
        if call.sample is not None:
            graph = run.with_sample(graph, call.sample, sample.schema(call, call), settings.seed)
        if call.warm_start is not None:
            graph = warm_started(run, graph, call.warm_start)
        saves = _checkpoints(run, graph, settings, call)
        answer = Supervisor(
            run, graph, settings, call, checkpoints=saves, groups=call.groups
        ).answer()
        given = {"warm_start": graph.starts is not None, "coordinates": graph.places is not None}
        summary = run.summary("fit", answer.facts | given)
        parts: dict[str, Part] = {**answer.tables}
        if call.report:
            parts[REPORT] = FromTables(fit_report.page)
        return run.result(parts, summary, saves.clear)


def _claimed_state_folder(run: Run, checkpoint_dir: Path) -> Place | None:
    """Return where to save under `--checkpoint-dir`, or None if a live run is saving there."""
    given = locate(run.spark, checkpoint_dir)
    claim, trial = Claim(given), given / fresh_name("_choicerank")
    try:
        run.cleanup.enter_context(claim.held())
    except ClaimError:
        run.notes.warn(
            f"Another run is using --checkpoint-dir {given}, so this one goes on as if it had not "
            "been given. Give each run a folder of its own."
        )
        return None
    try:
        try_folder(run.spark, trial, f"--checkpoint-dir {given}")
    finally:
        trial.delete()
    return replace(given, before_change=claim.require) / "choicerank-state"


def _checkpoints(run: Run, graph: Graph, settings: Settings, extras: FitOptions) -> Checkpoints:
    folder = None
    if extras.checkpoint_dir is not None:
        folder = _claimed_state_folder(run, extras.checkpoint_dir)
    if folder is None and run.output is not None and run.output.work is not None:
        folder = run.output.work / "state"
    state = Checkpoints(folder, graph.digest, settings, extras.checkpoint_seconds)
    if extras.restart:
        state.clear()
        if run.output is not None:
            kept_fit.clear(run.output.site, *kept_fit.STAGES)
    return state
