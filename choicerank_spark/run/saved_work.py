"""Keep a converged fit with the output until that is written, so that it is never made twice."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import log
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.options.run_options import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.saved_state import KEPT_AREAS, KEPT_FIT, OtherFit, Save, SavedState
from choicerank_spark.outputs.summary_file import to_json_values
from choicerank_spark.relations.relation import Relation
from choicerank_spark.run.checkpoints import Checkpoints, estimate_of, resumed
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


@dataclass(frozen=True)
class Fitted:
    """All that is needed, beside the graph, to write a fit's output."""

    tables: Mapping[str, Relation]  # `nodes`, and perhaps the edges' `flows` and `intervals`
    summary: Summary


class SavedWork:
    """The checkpoints of an unfinished fit, and the converged fit that is kept with the output."""

    def __init__(self, run: Run, graph: Graph, request: FitRequest) -> None:
        self._run, self._request = run, request
        self._options = to_json_values({**request.settings.parameters, "groups": request.groups})
        self._state: SavedState | None = None
        self._kept: Save | None = None
        if run.output is not None:
            estimate = estimate_of(graph, request.settings)
            self._state = SavedState(run.output.sink, request.area, KEPT_FIT, run.backend, estimate)
            try:
                self._kept = self._state.load()
            except OtherFit:  # unlike a checkpoint, it must not stop the next day's run
                log.info("The unwritten fit for %s has other inputs or parameters.", run.output)

    def finished(self) -> Fitted | None:
        """Return the kept fit if it has all that is asked for, so that it need only be written."""
        kept = self._kept
        if kept is None or kept.details.get("options") != self._options:
            return None
        lacks_draws = self._request.settings.interval and "intervals" not in kept.tables
        return None if lacks_draws else Fitted(kept.tables, kept.details["summary"])

    def starting_point(self, graph: Graph) -> tuple[Graph, Progress]:
        """Return the graph with start strengths, and the progress, of the furthest earlier run."""
        kept, checkpoints = self._kept, self._request.checkpoints
        rounds = kept.details["summary"]["rounds"] if kept and kept.details else 0
        has_rounds_left = rounds < self._request.settings.round_limit
        checkpoint = checkpoints.load() if checkpoints else None
        return resumed(graph, kept if has_rounds_left else None, checkpoint)

    def keep(
        self, engine: Engine, exported: dict[str, Rows], summary: Summary, progress: Progress
    ) -> Fitted:
        """Store an engine's exports: with the output if the fit converged, and else in scratch."""
        if self._state is None or not progress.converged:
            backend = self._run.backend
            stored = {k: materialize_export(backend, x, keep=True) for k, x in exported.items()}
            return Fitted(stored, summary)
        details = {"options": self._options, "summary": summary, "progress": asdict(progress)}
        try:
            return Fitted(self._state.save(exported, **details), summary)
        except Exception:
            if checkpoints := self._request.checkpoints:  # their store may still be up
                with contextlib.suppress(Exception):
                    checkpoints.save(engine, progress)
            raise
