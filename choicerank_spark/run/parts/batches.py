"""Cut the parts into batches, make one graph of each batch, fit it on an engine and store it.

A batch's graph has a node for each part and node of the whole, whose id is part × `span` + `visit`.
That is the node's number in the whole or, on a route, the number of one visit to it.
It has only the edges of the sources that have departures in each part.
Storing each batch keeps the memory bounded, and lets a later run go on.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from choicerank_spark.core import estimate, model
from choicerank_spark.core.columns import ENDS, default_columns
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility.existence import MAX_FLOW_BYTES_PER_EDGE
from choicerank_spark.core.notes import log_round
from choicerank_spark.core.solver.convergence import ConvergenceTest, Residuals
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.core.traffic import fitted_arrivals
from choicerank_spark.engines import transfer
from choicerank_spark.engines.choose import EngineChoice, open_engine
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.outputs.saved_state import BATCH, OtherFit, SavedState
from choicerank_spark.outputs.sinks import WorkFolder
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import Aggregate, total
from choicerank_spark.relations.expression import Expression, col, formula, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.run.context import Run
from choicerank_spark.run.parts.part_tables import EDGE
from choicerank_spark.run.saved_work import Checkpoints, FitRequest, resumed
from choicerank_spark.spark.resources import DRIVER_BYTES_PER_NODE, Resources
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.summary import Parameters

# The edges of a batch. Small batches stay in the processor's cache, and each stops when its own
# parts have converged. On Spark each batch costs some jobs, and off the driver each round does.
EDGES_IN_PROCESS = 250_000
EDGES_ON_SPARK = {"local": 10_000_000, "blocks": 100_000_000}
EDGES_OFF_DRIVER = 500_000_000
SLOW_ROUND_SECONDS = 1.0  # quicker rounds are not logged, since a batch has a line of its own


@dataclass(frozen=True)
class FittedBatch:
    """The result for the parts from `first` up to `end`."""

    first: int
    end: int
    flows: Relation  # part, source, target, probability, expected_count; on routes the visits
    parts: Relation  # see `_fit_of_each_part`
    rounds: int
    unconverged: Sequence[int] = ()
    progress: Progress | None = None  # how far the solver got, if some parts are `unconverged`


@dataclass(frozen=True)
class SavedBatches:
    """Keeps batches in `<first>-<end>` below a folder, or only for this run if there is none."""

    backend: Backend
    folder: StoragePath | None = None
    whole: Checkpoints | None = None  # those of the whole's fit, if the folder lies in theirs
    estimate: Parameters = field(default_factory=dict)

    def finished(self) -> Iterator[FittedBatch]:
        """Yield the batches that earlier runs finished, from part 0 on and with no gap."""
        first = 0
        for child in self.folder.children() if self.folder else ():
            start, _, end = child.name.partition("-")
            if start == f"{first:07d}" and (batch := self._load(first, int(end))):
                yield batch
                first = batch.end

    def checkpoints(self, first: int, end: int) -> Checkpoints | None:
        """Return the checkpoints for the rounds of one batch, if the fit has any."""
        if self.whole is None or self.folder is None:
            return None
        return replace(self.whole, folder=self.folder / _area(first, end) / "state")

    def store(self, batch: FittedBatch) -> FittedBatch:
        """Compute a batch's tables, so that they outlive its engine."""
        tables: Mapping[str, Relation] = {"flows": batch.flows, "parts": batch.parts}
        if self.folder is None:
            tables = {name: self.backend.materialize(x) for name, x in tables.items()}
        else:
            state = self._state(batch.first, batch.end)
            tables = state.save(tables, rounds=batch.rounds, converged=not batch.unconverged)
        if not batch.unconverged and (checkpoints := self.checkpoints(batch.first, batch.end)):
            checkpoints.clear()
        return replace(batch, flows=tables["flows"], parts=tables["parts"])

    def _load(self, first: int, end: int) -> FittedBatch | None:
        with contextlib.suppress(OtherFit):
            if (save := self._state(first, end).load()) and save.details.get("converged"):
                flows, parts = (save.tables[name] for name in BATCH)
                return FittedBatch(first, end, flows, parts, save.details["rounds"])
        return None

    def _state(self, first: int, end: int) -> SavedState:
        assert self.folder is not None
        store = WorkFolder(self.folder)
        return SavedState(store, _area(first, end), BATCH, self.backend, self.estimate)


def _area(first: int, end: int) -> str:
    return f"{first:07d}-{end:07d}"


@dataclass(frozen=True)
class Batch:
    """The parts from `first` up to `end`, with their rows of traffic and their edges counted."""

    first: int
    end: int
    rows: int
    edges: int


def cut(totals: Relation, first: int, most_edges: int) -> Iterator[Batch]:
    """Yield the batches of the parts from `first` on. Each has an edge, and has whole parts."""
    table = totals.where(col("part") >= first).sort("part").to_arrow()
    part, rows, edges = (
        np.asarray(table[x].to_numpy(), np.int64) for x in ("part", "rows", "edges")
    )
    so_far, at = np.r_[0, np.cumsum(edges)], 0
    while so_far[at] < so_far[-1]:
        at_least = so_far[np.searchsorted(so_far, so_far[at], "right")]
        end = int(np.searchsorted(so_far, max(so_far[at] + most_edges, at_least), "right")) - 1
        batch = Batch(
            first, int(part[end - 1]) + 1, int(rows[at:end].sum()), int(edges[at:end].sum())
        )
        yield batch
        first, at = batch.end, end


@dataclass(frozen=True)
class BatchFitter:
    """Fits one batch after another."""

    run: Run
    request: FitRequest
    engine: EngineChoice
    saved: SavedBatches
    edges: Relation  # source, target, weight; perhaps edge_set, and on routes the ends' visits
    span: int  # above every `visit`

    @property
    def is_in_process(self) -> bool:
        """Tell whether the batches are fitted with no Spark, so that one costs no job."""
        return self.run.workspace.session is None

    def edges_per_batch(self) -> int:
        """Return the size of a batch. It is at least that of the edges which every part shares."""
        memory = Resources.of(self.run.workspace.session).memory
        if self.is_in_process:
            most = EDGES_IN_PROCESS
        elif self.engine.has_nodes_on_driver:
            # In a quiet part nearly every edge leads to a node of its own.
            name = self.engine.name
            per_edge = 2 * DRIVER_BYTES_PER_NODE[name]
            most = min(EDGES_ON_SPARK[name], memory // per_edge)
        else:
            most = EDGES_OFF_DRIVER
        if not self.request.settings.has_prior:
            most = min(most, memory // MAX_FLOW_BYTES_PER_EDGE)
        return most if "edge_set" in self.edges.columns else max(most, self.edges.count())

    def fit(
        self, batch: Batch, traffic: Relation, threads: int | None, durable: bool
    ) -> FittedBatch:
        """Fit a batch on its rows of `PartTraffic`, from any saved state, and save the result."""
        run, settings = self.run, self.request.settings
        checkpoints = self.saved.checkpoints(batch.first, batch.end)
        save = checkpoints.load() if checkpoints else None
        graph, progress = resumed(self._graph(batch, traffic), save)
        partitions = self.request.engine.partitions
        opened = open_engine(
            self.engine, graph, run.backend, run.notes, partitions, durable, threads
        )
        with opened as (engine, _):

            def on_round(progress: Progress) -> None:
                if progress.history[-1]["seconds"] >= SLOW_ROUND_SECONDS:
                    log_round(progress.history[-1])
                if checkpoints:
                    checkpoints.save_if_due(engine, progress)

            estimate.estimate_parts(engine, settings, progress, on_round)
            nodes = self._nodes(engine, "traffic_in", "fitted_arrivals", "softness", "in_degree")
            exported = engine.export_edges(partial(model.part_flows, ["part", *self._numbers]))
            flows = transfer.to_store(run.backend, exported).drop(*ENDS)
            numbers = {name: col(name).plain_cast("bigint") for name in self._numbers}
            failing = [] if progress.converged else self._unconverged_parts(engine)
            fitted = FittedBatch(
                batch.first,
                batch.end,
                flows.with_columns(part=col("part").plain_cast("int"), **numbers),
                _fit_of_each_part(nodes, settings.prior[0]),
                len(progress.history),
                failing,
                progress if failing else None,
            )
            return self.saved.store(fitted)

    @property
    def _numbers(self) -> dict[str, str]:
        """Return the numbers that each flow keeps, and the column of the edges that has each."""
        # The engines keep `src_` and `dst_` for columns of the nodes.
        visits = {"source_visit": "src_visit", "target_visit": "dst_visit"}
        return {name: name for name in EDGE} | (visits if "src_visit" in self.edges.columns else {})

    def _graph(self, batch: Batch, traffic: Relation) -> Graph:
        offset = col("part").plain_cast("bigint") * self.span
        shared = [name for name in ("edge_set",) if name in self.edges.columns]
        src, dst = ("src_visit", "dst_visit") if "src_visit" in self.edges.columns else EDGE
        sources = traffic.where(col("traffic_out") > 0).select(
            "part", *shared, **{src: col("visit")}
        )
        edges = self.edges
        if shared:  # so that only the row groups of the batch's own edges are read
            ends = {"low": aggregates.least("edge_set"), "high": aggregates.greatest("edge_set")}
            edges = edges.where(col("edge_set").between(**sources.aggregate(**ends)))
        edges = sources.join(edges, [*shared, src], "inner")
        return Graph(
            vertices=traffic.select(
                "traffic_in", "traffic_out", "departures", id=offset + col("visit")
            ),
            edges=edges.select(
                "weight",
                src=offset + col(src),
                dst=offset + col(dst),
                part=col("part").plain_cast("double"),
                **{name: col(own).plain_cast("double") for name, own in self._numbers.items()},
            ),
            defaults=default_columns(self.request.settings),
            vertex_rows=batch.rows,
            edge_rows=batch.edges,
            distinct_ends=min(batch.edges, (batch.end - batch.first) * self.span),
            id_bytes=8,
            id_types=dict.fromkeys(("id", *ENDS), "bigint"),
            digest="",
        )

    def _nodes(self, engine: Engine, *names: str) -> Relation:
        """Export columns of the node table, with each node's `part`."""
        nodes = transfer.to_backend(self.run.backend, engine.export(names))
        return nodes.select(*names, part=((col("id") + 0.5) / self.span).floor().plain_cast("int"))

    def _unconverged_parts(self, engine: Engine) -> list[int]:
        """Return the parts that fail the solver's test on their own nodes, the worst first."""
        settings, is_maximum = self.request.settings, estimate.assign_residual_terms(engine)
        sums = {k: (aggregates.greatest if x else total)(k) for k, x in is_maximum.items()}
        by_part = self._nodes(engine, *sums).group_by("part", **sums).collect()
        test = partial(ConvergenceTest, settings.tol, settings.solver, is_coarse=False)
        residuals = {row["part"]: Residuals.from_totals(row) for row in by_part}
        failing = (k for k, x in residuals.items() if not test().passes(x))
        return sorted(failing, key=lambda part: (-residuals[part].error_bound, part))


def arrival_sums() -> dict[str, Aggregate]:
    """Return the sums of `fitted_arrivals.terms` over nodes with the output's columns."""

    def term(name: str) -> Expression:
        return formula(lambda x: fitted_arrivals.terms(x("traffic_in"), x("fitted_arrivals"))[name])

    return {name: total(term(name)) for name in ("short", "over", "given", "fitted")}


def _fit_of_each_part(nodes: Relation, alpha: float) -> Relation:
    """Return each part's `arrivals`, how many are `missed`, its `prior` counts and `softness`."""
    sums = nodes.group_by(
        "part",
        **arrival_sums(),
        prior=total(when(col("in_degree") > 0, alpha - 1, 0.0)),
        softness=aggregates.greatest("softness"),
    )
    missed = formula(lambda column: fitted_arrivals.missed_and_total(column)[0])
    arrivals = formula(lambda column: fitted_arrivals.missed_and_total(column)[1])
    return sums.select("part", "prior", "softness", missed=missed, arrivals=arrivals)
