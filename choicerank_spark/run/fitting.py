"""Fit a checked graph: choose an engine, run the solver on it, and survive what can go wrong."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

from choicerank_spark.core.edge_flows import output_formula
from choicerank_spark.core.engine import DriverEngine
from choicerank_spark.core.estimate import estimate, initial_progress
from choicerank_spark.core.feasibility import existence
from choicerank_spark.core.notes import Facts, log, log_round
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.engines.choose import OpenEngine, open_engine, why_unusable
from choicerank_spark.errors import SetupError
from choicerank_spark.inputs.graph.checking import Graph, merge_repeats, with_start_strengths
from choicerank_spark.options.groups import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import tables
from choicerank_spark.outputs.checkpoints import Checkpoints
from choicerank_spark.outputs.kept_fit import Fitted, KeptFit
from choicerank_spark.outputs.output_columns import STRENGTH_INTERVAL_COLUMNS
from choicerank_spark.run.context import Run
from choicerank_spark.run.fit_tables import FitTables
from choicerank_spark.spark import jvm_crash
from choicerank_spark.spark.resources import Resources
from choicerank_spark.storage.backends import materialize_export
from choicerank_spark.storage.parquet import Rows


@dataclass
class Supervisor:
    """Sees one fit through, from whatever an earlier run saved of it."""

    run: Run
    graph: Graph
    settings: Settings
    options: EngineOptions
    _: KW_ONLY
    checkpoints: Checkpoints | None = None
    groups: bool = False  # whether the vertices get their `group`
    area: str = "fitted"  # of the output, where a converged fit is kept
    within_groups: bool = False  # see `support.require_maximum_likelihood`

    def answer(self) -> FitTables:
        """Estimate the strengths, and join them to the graph."""
        earlier, is_all = self._load_kept()
        if earlier and is_all:
            return self._resumed(earlier)
        if not self.settings.has_prior:
            self._require_support()
        if self.settings.structure or self.graph.sample:
            self.graph = dataclasses.replace(self.graph, structure=True)
        name, reason = self.run.choose_engine(self.options, self.graph, self.settings.interval)
        log.info("Engine: %s (%s).", name, reason)
        try:
            return self._attempt(name, reason, earlier, durable=False)
        except Exception as error:
            if not jvm_crash.lost_a_checkpoint(error):
                raise
        self.run.notes.warn(
            "An executor was lost with part of the node table; went on with it in files."
        )
        # The first attempt may have replaced what was kept.
        return self._attempt(name, reason, self._load_kept()[0], durable=True)

    @cached_property
    def _kept(self) -> KeptFit | None:
        if self.run.output is None:
            return None
        return KeptFit(
            self.run.output.sink,
            self.area,
            self.graph,
            self.settings,
            self.groups,
            self.run.backend,
        )

    def _load_kept(self) -> tuple[Fitted | None, bool]:
        return (self._kept and self._kept.load()) or (None, False)

    def _attempt(self, name: str, reason: str, earlier: Fitted | None, durable: bool) -> FitTables:
        run, settings = self.run, self.settings
        begun, progress = self._starting_point(earlier)
        facts: Facts = {
            "engine": name,
            "engine_reason": reason,
            "resumed_after": len(progress.history),
        }
        opened = open_engine(
            name, begun, run.workspace, run.notes, self.options.partitions, durable
        )
        with opened as (engine, merged):

            def observe(progress: Progress) -> None:
                log_round(progress.history[-1])
                run.workspace.stages.describe_jobs(f"after round {len(progress.history)}")
                if self.checkpoints:
                    self.checkpoints.save_if_due(engine, progress)

            facts |= estimate(
                engine, settings, run.notes, progress, observe, self.groups, begun.features
            )
            if begun.sample:
                facts["sample"] = {**begun.sample, **facts["sample"]}
            columns = [*tables.NODE_COLUMNS, *(["group"] if self.groups else [])]
            rest = {}
            if begun.structure or settings.count_interval:  # only the engine has what these need
                rest["flows"] = engine.export_edges(
                    output_formula(engine, settings, progress, facts)
                )
            if settings.interval:
                assert isinstance(engine, DriverEngine)
                if self._kept:  # the draws take far longer than the fit
                    self._keep(engine, progress, facts, nodes=engine.export(columns), **rest)
                run.workspace.stages.begin("drawing")
                facts["intervals"], rest["intervals"] = gibbs.credible_intervals(
                    engine, settings, run.notes
                )
                columns += STRENGTH_INTERVAL_COLUMNS
            run.workspace.stages.begin("writing")
            rows = {"nodes": engine.export(columns), **rest}
            answer = FitTables(run, merged, self._keep(engine, progress, facts, **rows))
            return (
                answer.with_driver_tables(engine, rows)
                if isinstance(engine, LocalEngine)
                else answer
            )

    def _require_support(self) -> None:
        """Refuse a fit without a prior unless its estimate exists."""
        found = find_support(self.run, self.graph, self.settings, cautious=False)
        if isinstance(found, str):
            raise SetupError(
                f"A fit without a prior is first checked by maximum flow, and {found}. "
                "Use a weak prior instead, such as --alpha 1.001 --beta 0.001."
            )
        existence.require_maximum_likelihood(found, self.within_groups)

    def _starting_point(self, earlier: Fitted | None) -> tuple[Graph, Progress]:
        """Return the graph and the progress, from the furthest that any earlier run got."""
        saved = self.checkpoints and self.checkpoints.load(self.run.backend)
        saves = [saved] if saved else []
        if earlier is not None and len(earlier.progress.history) < self.settings.round_limit:
            saves.append((earlier.tables["nodes"].select("id", "strength"), earlier.progress))
        if not saves:
            return self.graph, initial_progress(self.settings)
        strengths, progress = max(saves, key=lambda save: len(save[1].history))
        log.info("Resuming after round %d, from saved state.", len(progress.history))
        return with_start_strengths(self.graph, strengths, "the saved state"), progress

    def _keep(self, engine: OpenEngine, progress: Progress, facts: Facts, **rows: Rows) -> Fitted:
        """Store what an engine exported: with the output if the fit converged, else in scratch."""
        if self._kept is None or not progress.converged:
            staged = {
                name: materialize_export(self.run.backend, x, keep=True) for name, x in rows.items()
            }
            return Fitted(staged, facts, progress)
        try:
            return self._kept.save(rows, facts, progress)
        except Exception:
            if self.checkpoints:  # --checkpoint-dir may be on a store that is still up
                with contextlib.suppress(Exception):
                    self.checkpoints.save(engine, progress)
            raise

    def _resumed(self, fitted: Fitted) -> FitTables:
        """Return the tables of a fit that an earlier run finished and did not get to write."""
        graph, facts = self.graph, {**fitted.facts, "resumed_after": fitted.facts["rounds"]}
        log.info("An earlier run converged after round %d; writing its result.", facts["rounds"])
        for warning in facts["warnings"]:
            self.run.notes.warn(warning)
        if repeats := graph.edge_rows - facts["sizes"]["edges"]:
            graph = merge_repeats(graph, repeats, self.run.notes)
        return FitTables(self.run, graph, dataclasses.replace(fitted, facts=facts))


def find_support(
    run: Run,
    graph: Graph,
    settings: Settings,
    adjusted: DriverEngine | None = None,
    cautious: bool = True,
) -> Facts | str:
    """Return the findings of `support.describe`, or the reason that the graph is too large.

    `adjusted` is an engine that already holds the graph and its adjusted traffic.
    """
    too_large = why_unusable(
        "local", graph, Resources.of(run.session, cautious), existence.MAX_FLOW_BYTES_PER_EDGE
    )
    if too_large:
        return too_large
    if adjusted is not None:
        return existence.describe(adjusted)
    with open_engine("local", graph, run.workspace, run.notes) as (engine, _):
        assert isinstance(engine, LocalEngine)
        return existence.adjust_and_describe(engine, settings)
