"""`fit` and `load`: from tables to a model, and back from a stored output."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from choicerank_spark import plots
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph import Graph, read_graph, starting_from
from choicerank_spark.inputs.schema import Field, Schema
from choicerank_spark.inputs.sources import is_path
from choicerank_spark.options import groups as opt
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import kept_fit, report
from choicerank_spark.outputs.checkpoints import SavedState
from choicerank_spark.outputs.publishing import Output, has_tables
from choicerank_spark.outputs.sites import REPORT, SUMMARY
from choicerank_spark.run import supervisor
from choicerank_spark.run.context import Job, start_job
from choicerank_spark.spark.session import get_session
from choicerank_spark.storage.catalog import is_table
from choicerank_spark.storage.place import locate
from choicerank_spark.storage.workspace import Workspace, fresh_name, try_folder


@dataclass(frozen=True)
class Result:
    """Two DataFrames and a summary, as described in docs/outputs.md.

    Without an `output` the DataFrames read the inputs and a scratch folder, which stays until
    `release` is called, a `with` block ends, or Python exits.
    """

    vertices: Any
    edges: Any
    summary: dict[str, Any] = field(repr=False)
    _workspace: Workspace | None = field(default=None, repr=False)

    def release(self) -> None:
        """Delete the scratch data behind the DataFrames."""
        if self._workspace is not None:
            self._workspace.close()

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


def fit(
    vertices: Any, edges: Any = None, *, output: Any = None, spark: Any = None, **options: Any
) -> Result:
    """Estimate how the traffic at a graph's nodes moves along its edges.

    Parameters
    ----------
    vertices, edges
        DataFrames, paths of Parquet or text, or `table:<name>`. Or a GraphFrame alone.
    output
        A folder or `table:<name>` to write the result to.
    spark
        The session to use; by default that of the DataFrames, the active one, or a new local one.
    **options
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
    vertices, edges = tables_of(vertices, edges)
    settings, engine, extras, where, text, *names = opt.parse(options, *opt.FIT)
    with start_job(spark, [vertices, edges], output, where, text, engine.engine) as job:
        if job.output is not None:
            job.output.refuse_inside(extras.checkpoint_dir, "--checkpoint-dir")
        if extras.report:
            job.require_folder("--report")
            plots.require()
        supervisor.require_engine(job.spark, engine.engine, settings)
        graph = read_graph(job.reader, (vertices, edges), names, settings, job.notes)
        if extras.warm_start is not None:
            graph = starting_from(graph, _earlier_strengths(job, extras.warm_start), "--warm-start")
        state = _saved_state(job, graph, settings, extras)
        solved = supervisor.solve(job, graph, settings, engine, state, extras.groups)
        summary = job.summary("fit", {**solved.facts, "warm_start": extras.warm_start is not None})
        parts = {"vertices": solved.vertices, "edges": solved.edges}
        if extras.report:
            parts[REPORT] = report.fit_page(Result(solved.vertices, solved.edges, summary))
        tables = job.publish(parts, summary, state.clear)
        return Result(tables["vertices"], tables["edges"], summary, job.workspace)


def load(output: Any, *, spark: Any = None) -> Result:
    """Open what `fit` or `prepare` wrote to a folder or to `table:<name>`."""
    stored = Output(spark or get_session(), output)
    summary = stored.summary()
    if summary is None or not has_tables(summary) or not stored.site.part("edges").exists():
        raise InputError(
            f"{stored} is not a complete output of fit or prepare: it lacks their tables or their "
            f"{SUMMARY}. Check the path, and that the run finished."
        )
    return Result(stored.read("vertices"), stored.read("edges"), summary)


def tables_of(vertices: Any, edges: Any) -> tuple[Any, Any]:
    """Accept two tables, or one object that holds both, such as a GraphFrame."""
    if edges is not None:
        return vertices, edges
    if hasattr(type(vertices), "sparkSession") or not hasattr(vertices, "vertices"):
        raise InputError("Give both the vertices and the edges, or one GraphFrame.")
    return vertices.vertices, vertices.edges


def _earlier_strengths(job: Job, source: Any) -> Any:
    if is_path(source):
        stored = Output(job.spark, source)
        # Any other table of ids and strengths will do too.
        if stored.site.part("vertices").exists() and (not is_table(source) or stored.summary()):
            source = load(source, spark=job.spark)
    fields = Field("id", flagged=False), Field("strength", numeric=True, flagged=False)
    table = source.vertices if isinstance(source, Result) else source
    return job.reader.table(table, Schema("--warm-start", fields))


def _saved_state(job: Job, graph: Graph, settings: Settings, extras: opt.FitOptions) -> SavedState:
    folder = None
    if extras.checkpoint_dir is not None:
        given = locate(job.spark, extras.checkpoint_dir)
        folder, trial = given / "choicerank-state", given / fresh_name("_choicerank")
        try:
            try_folder(job.spark, trial, f"--checkpoint-dir {given}")
        finally:
            trial.delete()
    elif job.output is not None and job.output.work is not None:
        folder = job.output.work / "state"
    state = SavedState(folder, graph.digest, settings, extras.checkpoint_seconds)
    if extras.restart:
        state.clear()
        if job.output is not None:
            kept_fit.clear(job.output.site, *kept_fit.STAGES)
    return state
