"""Find what earlier runs saved of a fit, and save this run's result in its turn."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import log
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.inputs.graph.checking import Graph, with_start_strengths
from choicerank_spark.options.run_options import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.checkpoints import Checkpoints
from choicerank_spark.outputs.kept_fit import KEPT_AREAS, Fitted, KeptFit
from choicerank_spark.run.context import Run
from choicerank_spark.storage.backends import materialize_export
from choicerank_spark.storage.parquet import Rows
from choicerank_spark.summary import Summary


@dataclass(frozen=True)
class FitRequest:
    """What to estimate on a graph, on which engine, and where to save the work."""

    settings: Settings
    engine: EngineOptions
    checkpoints: Checkpoints | None = None
    groups: bool = False  # whether the vertices get their `group`
    area: str = KEPT_AREAS["choicerank"]  # the output's work area in which the fit is kept
    is_inversion: bool = False  # whether every edge must get a positive probability


class SavedWork:
    """The checkpoints of an unfinished fit, and the converged fit that is kept with the output."""

    def __init__(self, run: Run, graph: Graph, request: FitRequest) -> None:
        self._run, self._request = run, request
        self._kept: KeptFit | None = None
        self._earlier: Fitted | None = None
        is_complete = False
        if run.output is not None:
            self._kept = KeptFit(
                run.output.sink, request.area, graph, request.settings, request.groups, run.backend
            )
            self._earlier, is_complete = self._kept.load() or (None, False)
        self.finished = self._earlier if is_complete else None  # it only has to be written

    def starting_point(self, graph: Graph) -> tuple[Graph, Progress]:
        """Return the graph with start strengths, and the progress, of the furthest earlier run."""
        settings, checkpoints = self._request.settings, self._request.checkpoints
        checkpoint = checkpoints and checkpoints.load(self._run.backend)
        saves, earlier = [checkpoint] if checkpoint else [], self._earlier
        if earlier is not None and len(earlier.progress.history) < settings.round_limit:
            saves.append((earlier.tables["nodes"].select("id", "strength"), earlier.progress))
        if not saves:
            return graph, Progress()
        strengths, progress = max(saves, key=lambda save: len(save[1].history))
        log.info("Resuming after round %d, from saved state.", len(progress.history))
        return with_start_strengths(graph, strengths, "the saved state"), progress

    def keep(
        self, engine: Engine, exported: dict[str, Rows], summary: Summary, progress: Progress
    ) -> Fitted:
        """Store an engine's exports: with the output if the fit converged, and else in scratch."""
        if self._kept is None or not progress.converged:
            backend = self._run.backend
            stored = {k: materialize_export(backend, x, keep=True) for k, x in exported.items()}
            return Fitted(stored, summary, progress)
        try:
            return self._kept.save(exported, summary, progress)
        except Exception:
            if checkpoints := self._request.checkpoints:  # their store may still be up
                with contextlib.suppress(Exception):
                    checkpoints.save(engine, progress)
            raise
