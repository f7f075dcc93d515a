"""Store each fitted batch of parts, so that memory stays bounded and a later run can go on."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.outputs.saved_state import BATCH, OtherFit, SavedState
from choicerank_spark.outputs.sinks import WorkFolder
from choicerank_spark.relations.relation import Relation
from choicerank_spark.run.checkpoints import Checkpoints
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.parquet import is_locally_shared
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.summary import Parameters


@dataclass(frozen=True)
class FittedBatch:
    """The result for the parts from `first` up to `end`."""

    first: int
    end: int
    flows: Relation  # part, edge, probability, expected_count
    parts: Relation  # see `part_summary.fit_of_each_part`
    rounds: int
    unconverged: Sequence[int] = ()
    progress: Progress | None = None  # how far the solver got, if some parts are `unconverged`


@dataclass(frozen=True)
class SavedBatches:
    """Keeps batches in `<first>-<end>` below a folder, or in memory if there is none."""

    backend: Backend
    folder: StoragePath | None = None
    whole: Checkpoints | None = None  # those of the whole's fit, if the folder lies in theirs
    estimate: Parameters = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        """Tell whether this process can read the batches back without Spark."""
        return self.folder is None or is_locally_shared(self.backend.workspace.session, self.folder)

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
            tables = {name: self.backend.materialize(x, keep=True) for name, x in tables.items()}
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
