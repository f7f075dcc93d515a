"""Find the folder in which a fit saves its state."""

from __future__ import annotations

from dataclasses import replace

from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.options.data import Path
from choicerank_spark.options.run_options import FitOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import kept_fit
from choicerank_spark.outputs.checkpoints import Checkpoints
from choicerank_spark.run.context import Run
from choicerank_spark.storage.claim import Claim, ClaimError
from choicerank_spark.storage.paths import StoragePath, fresh_name, locate
from choicerank_spark.storage.workspace import require_shared_folder


def open_checkpoints(run: Run, graph: Graph, settings: Settings, extras: FitOptions) -> Checkpoints:
    """Return the fit's checkpoints, emptied if it is to restart."""
    folder = None
    if extras.checkpoint_dir is not None:
        folder = _claimed_state_folder(run, extras.checkpoint_dir)
    if folder is None and run.output is not None and run.output.work is not None:
        folder = run.output.work / "state"
    state = Checkpoints(folder, graph.digest, settings, extras.checkpoint_seconds)
    if extras.restart:
        state.clear()
        if run.output is not None:
            kept_fit.clear(run.output.sink, *kept_fit.KEPT_AREAS.values())
    return state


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
