"""Fit a checked graph: choose an engine, lay the graph out on it, solve, and export the result."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from choicerank_spark.core import model
from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.edge_flows import export_flows
from choicerank_spark.core.estimate import decay_of, estimate
from choicerank_spark.core.notes import log, log_round
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.engines import transfer
from choicerank_spark.engines.choose import EngineChoice, open_engine, why_too_large_for_max_flow
from choicerank_spark.inputs.graph.checking import Graph, merge_repeats
from choicerank_spark.inputs.sources import ids
from choicerank_spark.outputs import tables
from choicerank_spark.outputs.tables import STRENGTH_INTERVAL_COLUMNS
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.run.context import Run
from choicerank_spark.run.saved_work import FitRequest, Fitted, SavedWork
from choicerank_spark.spark import jvm_crash
from choicerank_spark.spark.resources import join_hint
from choicerank_spark.summary import Summary

T = TypeVar("T")


@dataclass(frozen=True)
class FitTables:
    """A finished fit, with the means to compute its output tables."""

    run: Run
    graph: Graph
    fitted: Fitted
    nodes_fit_driver: bool = False  # whether that is known
    listed_edges: Relation | None = None  # those of `transfer.listed_edges`

    @property
    def summary(self) -> Summary:
        """Return the fit's part of the summary."""
        return self.fitted.summary

    @property
    def tables(self) -> dict[str, Relation]:
        """Return `vertices` and `edges`."""
        return {"vertices": self.vertices(), "edges": self.edges()}

    @cached_property
    def nodes(self) -> Relation:
        """Return the exported node table, with any `log_normaliser` that of the given weights."""
        nodes, summary, edges = self.fitted.tables["nodes"], self.summary, self.graph.edges
        has_empty_edges = any(x["kind"] == "empty_edges" for x in summary["adjustments"])
        if "log_normaliser" not in nodes.columns or not (summary["structure"] or has_empty_edges):
            return nodes
        if has_empty_edges:
            used = self.edges().where(col("probability") > 0)
            edges = edges.join(ids.cast_to(used, edges.types["src"]), ENDS, "semi")
        nodes = tables.with_given_normaliser(nodes, edges, decay_of(summary))
        # A result may outlive a sample's rows, and in memory goes by the order of the nodes.
        return self.run.backend.materialize(nodes.in_order(), keep=True)

    def vertices(self) -> Relation:
        """Return the vertices."""
        all_listed = self.summary["sizes"]["nodes"] == self.graph.vertex_rows
        scale = self.summary["parameters"]["traffic_scale"]
        return tables.vertex_table(self.nodes, self.graph, all_listed, scale)

    def edges(self) -> Relation:
        """Return the edges."""
        graph, summary, hint = self.graph, self.summary, None
        if self.listed_edges is not None:
            listed = self.listed_edges
            return listed.select(*ENDS, *(x for x in tables.EDGE_COLUMNS if x in listed.columns))
        if self.run.session is not None:
            hint = join_hint(
                self.run.session, tables.joined_bytes(graph, summary["sizes"]["nodes"])
            )
            if hint == "broadcast" and not self.nodes_fit_driver:
                hint = "shuffle_hash"  # so that nothing of size n comes to the driver
        return tables.edge_table(self.fitted.tables, graph, decay_of(summary), hint)


def fit_graph(run: Run, graph: Graph, request: FitRequest) -> FitTables:
    """Estimate the strengths, from whatever an earlier run saved, and return the output tables."""
    settings, saved = request.settings, SavedWork(run, graph, request)
    if finished := saved.finished():
        return _tables_of_finished_fit(run, graph, finished)
    if settings.structure or graph.sample:
        graph = dataclasses.replace(graph, structure=True)

    chosen = run.choose_engine(request.engine, graph, settings.interval)
    log.info("Engine: %s (%s).", chosen.name, chosen.reason)

    def attempt(durable: bool) -> FitTables:
        # The first attempt may have replaced what was saved.
        work = SavedWork(run, graph, request) if durable else saved
        return _solve(run, graph, request, work, chosen, durable)

    return surviving_a_lost_executor(run, attempt)


def surviving_a_lost_executor(run: Run, attempt: Callable[[bool], T]) -> T:
    """Make an attempt, and if an executor is lost with its node table, a second that is durable."""
    try:
        return attempt(False)
    except Exception as error:
        if not jvm_crash.lost_a_checkpoint(error):
            raise
    run.notes.warn("An executor was lost with part of the node table; went on with it in files.")
    return attempt(True)


def _solve(
    run: Run,
    graph: Graph,
    request: FitRequest,
    saved: SavedWork,
    chosen: EngineChoice,
    durable: bool,
) -> FitTables:
    """Fit on the chosen engine. If `durable`, its node table outlives the loss of an executor."""
    settings, notes, stages = request.settings, run.notes, run.workspace.stages
    graph, progress = saved.starting_point(graph)
    summary: Summary = {"engine": chosen.name, "engine_reason": chosen.reason}
    summary["weighted"] = "weight" in graph.edges.columns
    summary["resumed_after"] = len(progress.history)
    summary["warm_start"] = graph.starts is not None and not progress.history

    too_large = None
    if not settings.has_prior:
        too_large = why_too_large_for_max_flow(graph, run.workspace.session, cautious=False)

    # Lay out.
    partitions = request.engine.partitions
    with open_engine(chosen, graph, run.backend, notes, partitions, durable) as (engine, graph):

        def on_round(progress: Progress) -> None:
            log_round(progress.history[-1])
            stages.describe_jobs(f"after round {len(progress.history)}")
            if request.checkpoints:
                request.checkpoints.save_if_due(engine, progress)

        # Solve.
        summary |= estimate(
            engine,
            settings,
            notes,
            progress,
            on_round,
            features=graph.features,
            sample_sizes=graph.sample,
            groups=request.groups,
            unit_of_parts=graph.parts.unit if graph.parts else None,
            is_inversion=request.is_inversion,
            why_too_large=too_large,
        )
        node_columns = [*tables.NODE_COLUMNS, *(["group"] if request.groups else [])]
        if summary["weighted"] or summary["costs"]:  # `predict` needs these for an added edge
            engine.assign(lambda v: {"log_normaliser": model.log_normaliser(v)})
            node_columns += ["log_normaliser", *(["remoteness"] * engine.has("remoteness"))]
        flows = export_flows(engine, settings, progress, summary)
        on_edges = {} if flows is None else {"flows": flows}

        # Draw the credible intervals. That takes far longer than the fit, which is kept first.
        if settings.interval and (on_driver := engine.on_driver()):  # no other is chosen for them
            if run.output is not None:
                exported = {"nodes": engine.export(node_columns), **on_edges}
                saved.keep(engine, exported, summary, progress)
            stages.begin("drawing")
            drawn = gibbs.credible_intervals(on_driver, settings, notes)
            summary["intervals"], on_edges["intervals"] = drawn
            node_columns += STRENGTH_INTERVAL_COLUMNS

        # Export, so that the result outlives the engine.
        if not graph.parts:  # which are fitted before anything is written
            stages.begin("writing")
        exported = {"nodes": engine.export(node_columns), **on_edges}
        fitted = saved.keep(engine, exported, summary, progress)
        listed = transfer.listed_edges(engine, on_edges, graph, run.backend)
        return FitTables(run, graph, fitted, chosen.has_nodes_on_driver, listed)


def _tables_of_finished_fit(run: Run, graph: Graph, fitted: Fitted) -> FitTables:
    """Return the output tables of a fit that an earlier run finished and did not get to write."""
    summary = fitted.summary | {"resumed_after": fitted.summary["rounds"]}
    log.info(
        "An earlier run converged after round %d; %s.",
        summary["rounds"],
        "going on with the parts" if graph.parts else "writing its result",
    )
    for warning in summary["warnings"]:
        run.notes.warn(warning)
    if repeats := graph.edge_rows - summary["sizes"]["edges"]:
        graph = merge_repeats(graph, repeats, run.notes)
    return FitTables(run, graph, dataclasses.replace(fitted, summary=summary))
