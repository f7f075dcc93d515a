"""The saved state of a long fit: its strengths and its progress, the same on every engine."""

from __future__ import annotations

import dataclasses
import re
import time
from typing import Any

from choicerank_spark.core.engine import Engine
from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph.checking import WITH_DISTANCES
from choicerank_spark.options.settings import Settings
from choicerank_spark.outputs import summary_file
from choicerank_spark.outputs.stored_names import from_stored, to_stored
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend, open_parquet
from choicerank_spark.storage.parquet import write_parquet
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.summary import Header, Parameters
from choicerank_spark.version import __version__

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


class SavedState(Header):
    """The contents of a checkpoint's `state.json`."""

    digest: str  # of the input
    parameters: Parameters
    files: dict[str, int]  # the size of each file of strengths, which shows if one is damaged
    progress: dict[str, Any]  # the fields of `Progress`


def model_parameters(settings: Settings) -> Parameters:
    """Return the settings that decide what is estimated."""
    asked = summary_file.to_json_values(dataclasses.asdict(settings))
    return {name: value for name, value in asked.items() if name not in CHANGEABLE_SETTINGS}


def changed_parameters(saved: Parameters, asked: Parameters) -> list[str]:
    """Return the names of the parameters that differ. An older version saved fewer."""
    # Whichever remedy an older run would have found, its strengths serve the default one.
    trust = "auto" if asked["traffic_trust"] == "auto" else 1
    saved = {
        "entry_share": None,
        "missing_traffic": None,
        "traffic_trust": trust,
        "structure": False,
        "balance_to": None,
        "log_cost": False,
        **saved,
    }
    # Saying `zero` only silences a warning.
    saved, asked = (
        {**x, "missing_traffic": x["missing_traffic"] or "zero"} for x in (saved, asked)
    )
    return [name for name, value in saved.items() if asked.get(name) != value]


def is_same_input(saved: str, digest: str) -> bool:
    """Tell whether a saved digest is that of this input.

    Before version 1.8 the edges' digest covered their distances, so only its row count is compared.
    """
    if WITH_DISTANCES in digest and WITH_DISTANCES not in saved:
        saved, digest = (re.sub(r"(/\d+):[^/]*", r"\1", x, count=1) for x in (saved, digest))
    return saved == digest


class Checkpoints:
    """Saves a fit in `round-<n>/strengths` and `round-<n>/state.json`, if it has a folder."""

    def __init__(
        self, folder: StoragePath | None, digest: str, settings: Settings, seconds: float
    ) -> None:
        self.folder, self._digest, self._seconds = folder, digest, seconds
        self._settings, self._parameters = settings, model_parameters(settings)
        self._last = time.monotonic()

    @property
    def estimate(self) -> Parameters:
        """Return all that must be the same for a finished piece of this fit to be used again."""
        same = {"version": __version__, "digest": self._digest, "tol": self._settings.tol}
        return same | self._parameters

    def in_folder(self, folder: StoragePath) -> Checkpoints:
        """Return the checkpoints of one piece of this fit, which has a folder of its own."""
        return Checkpoints(folder, self._digest, self._settings, self._seconds)

    def load(self, backend: Backend) -> tuple[Relation, Progress] | None:
        """Return the newest strengths and progress, after checking that they are this fit's."""
        saves = self._saves()
        if not saves:
            return None
        # An interrupted rename on an object store can leave the newest save in part.
        save = next((save for save in reversed(saves) if self._is_whole(save)), None)
        if save is None:
            raise self._refusal("has a part missing or damaged")
        state = self._read(save)
        assert state is not None
        if not is_same_input(state["digest"], self._digest):
            raise self._refusal("comes from other inputs")
        if names := changed_parameters(state["parameters"], self._parameters):
            raise self._refusal(f"comes from other parameters ({', '.join(names)})")
        strengths = from_stored(open_parquet(backend, save / "strengths"))
        return strengths.select("id", strength=col("next_strength")), Progress(**state["progress"])

    def save_if_due(self, engine: Engine, progress: Progress) -> None:
        """Save the fit if the interval since the last save has passed."""
        if not progress.converged and time.monotonic() - self._last >= self._seconds:
            self.save(engine, progress)

    def save(self, engine: Engine, progress: Progress) -> None:
        """Save the fit now, and remove the earlier saves."""
        if self.folder is None:
            return
        older, partial = self._saves(), self.folder / "_saving"
        partial.delete()
        strengths = engine.export(["next_strength"]).select(["id", "next_strength"])
        write_parquet(to_stored(strengths), partial / "strengths")
        state: SavedState = {
            "digest": self._digest,
            "parameters": self._parameters,
            "files": file_sizes(partial / "strengths"),
            "progress": dataclasses.asdict(progress),
        }
        (partial / "state.json").write_text(
            summary_file.dumps(summary_file.with_header("fit", state))
        )
        target = self.folder / f"round-{len(progress.history):07d}"
        target.delete()
        partial.move(target)
        self._remove([save for save in older if save.name != target.name])
        self._last = time.monotonic()

    def clear(self) -> None:
        """Remove every save."""
        if self.folder is not None:
            self._remove(self._saves())
            self.folder.delete()

    def _saves(self) -> list[StoragePath]:
        found = self.folder.children() if self.folder is not None else []
        return [child for child in found if child.name.startswith("round-")]

    def _remove(self, saves: list[StoragePath]) -> None:
        for save in saves:  # renamed first, so that half of one is never taken for damage
            (save.parent / "_removing").delete()
            save.move(save.parent / "_removing")
            (save.parent / "_removing").delete()

    def _read(self, save: StoragePath) -> SavedState | None:
        record = save / "state.json"
        return (
            summary_file.loads(SavedState, record.read_text(), record) if record.exists() else None
        )

    def _is_whole(self, save: StoragePath) -> bool:
        state, strengths = self._read(save), save / "strengths"
        if state is None or not strengths.is_folder():
            return False
        return state["files"] == file_sizes(strengths)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The state saved in {self.folder} {cause}. Pass --restart to discard it and begin "
            "again, or use another --output or --checkpoint-dir."
        )


def file_sizes(folder: StoragePath) -> dict[str, int]:
    """Return the size of each file of a saved table, which shows if one is damaged."""
    return {file.name: file.size() for file in folder.data_files()}
