"""Save a long fit's strengths and progress now and then, and resume from them on any engine."""

from __future__ import annotations

import time
from dataclasses import asdict, dataclass, field, replace

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import log
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.inputs.graph.checking import Graph, with_start_strengths
from choicerank_spark.options.data import Path
from choicerank_spark.options.run_options import FitOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs.saved_state import CHECKPOINT, Save, SavedState, discard_kept_fits
from choicerank_spark.outputs.sinks import WorkFolder
from choicerank_spark.run.context import Run
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.claim import Claim, ClaimError
from choicerank_spark.storage.paths import StoragePath, fresh_name, locate
from choicerank_spark.storage.workspace import require_shared_folder
from choicerank_spark.summary import Parameters

# These say when to stop or what to add, not what to estimate, so they may change between runs.
CHANGEABLE_SETTINGS = (
    "tol",
    "max_rounds",
    "accept_unconverged",
    "interval",
    "count_interval",
    "draws",
    "seed",
)


@dataclass
class Checkpoints:
    """A fit's saves, each in a folder `round-<n>`. A save replaces those before it."""

    folder: StoragePath
    backend: Backend
    estimate: Parameters
    seconds: float  # between saves
    _last: float = field(default_factory=time.monotonic, init=False)

    def load(self) -> Save | None:
        """Return the newest sound save, and refuse one of another fit."""
        saves = (self._state(area).load() for area in reversed(self._areas()))
        return next(filter(None, saves), None)

    def save_if_due(self, engine: Engine, progress: Progress) -> None:
        """Save the fit if the interval since the last save has passed."""
        if not progress.converged and time.monotonic() - self._last >= self.seconds:
            self.save(engine, progress)

    def save(self, engine: Engine, progress: Progress) -> None:
        """Save the fit now, and remove the earlier saves."""
        own = f"round-{len(progress.history):07d}"
        strengths = engine.export(["next_strength"]).select(["id", "next_strength"])
        self._state(own).save({"strengths": strengths}, progress=asdict(progress))
        self._remove([area for area in self._areas() if area != own])
        self._last = time.monotonic()

    def clear(self) -> None:
        """Remove the folder, with every save in it."""
        self._remove(self._areas())
        self.folder.delete()

    def _areas(self) -> list[str]:
        return [child.name for child in self.folder.children() if child.name.startswith("round-")]

    def _remove(self, areas: list[str]) -> None:
        for area in areas:
            self._state(area).discard()
            (self.folder / area).delete()

    def _state(self, area: str) -> SavedState:
        return SavedState(WorkFolder(self.folder), area, CHECKPOINT, self.backend, self.estimate)


def estimate_of(graph: Graph, settings: Settings) -> Parameters:
    """Return all that must be the same for a run to resume from another's state."""
    inputs = [graph.digest, *graph.vertices.columns, *graph.edges.columns]
    model = {k: x for k, x in settings.parameters.items() if k not in CHANGEABLE_SETTINGS}
    # Saying `zero` only silences a warning.
    return {"inputs": inputs, **model, "missing_traffic": settings.missing_traffic or "zero"}


def resumed(graph: Graph, *saves: Save | None) -> tuple[Graph, Progress]:
    """Return the graph with the strengths of the furthest save to start from, and its progress."""
    found = [
        (save.strengths, Progress(**save.details.get("progress", {})))
        for save in saves
        # A warm start that the user gave is known to be meant for this graph.
        if save and save.strengths and (save.details or graph.starts is None)
    ]
    if not found:
        return graph, Progress()
    strengths, progress = max(found, key=lambda pair: len(pair[1].history))
    if progress.history:
        log.info("Resuming after round %d, from saved state.", len(progress.history))
    else:
        log.info("Taking a warm start from the state that another version or backend saved.")
    return with_start_strengths(graph, strengths, "the saved state"), progress


def open_checkpoints(
    run: Run, graph: Graph, settings: Settings, options: FitOptions
) -> Checkpoints | None:
    """Return the fit's checkpoints, if it has a folder for them. A restart discards all state."""
    folder = None
    if options.checkpoint_dir is not None:
        folder = _claimed_state_folder(run, options.checkpoint_dir)
    if folder is None and run.output is not None and run.output.work is not None:
        folder = run.output.work / "state"
    if options.restart and run.output is not None:
        discard_kept_fits(run.output.sink)
    if folder is None:
        return None
    estimate = estimate_of(graph, settings)
    checkpoints = Checkpoints(folder, run.backend, estimate, options.checkpoint_seconds)
    if options.restart:
        checkpoints.clear()
    return checkpoints


def _claimed_state_folder(run: Run, checkpoint_dir: Path) -> StoragePath | None:
    """Return where to save under `--checkpoint-dir`, or None if a live run is saving there."""
    given = locate(run.session, checkpoint_dir)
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
        require_shared_folder(run.session, trial, f"--checkpoint-dir {given}")
    finally:
        trial.delete()
    return replace(given, before_change=claim.require) / "choicerank-state"
