"""Store each fitted batch of parts, so that memory stays bounded and a later run can go on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from choicerank_spark.core.solver.loop import Progress
from choicerank_spark.outputs import summary_file
from choicerank_spark.outputs.checkpoints import Checkpoints, file_sizes
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend, open_parquet
from choicerank_spark.storage.parquet import is_locally_shared, write_parquet
from choicerank_spark.storage.paths import StoragePath
from choicerank_spark.summary import Header, Parameters

_RECORD = "batch.json"
_TABLES = ("flows", "parts")


class BatchRecord(Header):
    """The contents of `batch.json`, which is written last and only if every part converged."""

    estimate: Parameters  # the input's digest, and the settings
    first: int
    end: int
    rounds: int
    files: dict[str, dict[str, int]]  # the size of each table's files, which shows any damage


@dataclass(frozen=True)
class FittedBatch:
    """The result for the parts from `first` up to `end`."""

    first: int
    end: int
    flows: Relation  # part, edge, probability, expected_count, and perhaps unplaced
    parts: Relation  # see `part_summary.fit_of_each_part`
    rounds: int
    unconverged: Sequence[int] = ()
    progress: Progress | None = None  # how far the solver got, if some parts are `unconverged`

    def with_unconverged(self, parts: Sequence[int], progress: Progress) -> FittedBatch:
        """Return a copy that names the parts which did not converge."""
        return replace(self, unconverged=parts, progress=progress)


class SavedBatches:
    """Keeps batches in `<first>-<end>` below a folder, or in memory if there is none.

    With `checkpoints` the folder is part of the fit's saved state. A batch of other inputs or
    settings, or one that is damaged, is fitted again.
    """

    def __init__(
        self, backend: Backend, folder: StoragePath | None, checkpoints: Checkpoints | None
    ) -> None:
        self._backend, self._folder, self._checkpoints = backend, folder, checkpoints

    @property
    def is_local(self) -> bool:
        """Tell whether this process can read the batches back without Spark."""
        session = self._backend.workspace.session
        return self._folder is None or is_locally_shared(session, self._folder)

    def finished(self) -> Iterator[FittedBatch]:
        """Yield the batches that earlier runs finished, from part 0 on and with no gap."""
        if self._folder is None or self._checkpoints is None:
            return
        first = 0
        for folder in sorted(self._folder.children(), key=lambda child: child.name):
            path = folder / _RECORD
            record = path.exists() and summary_file.loads(BatchRecord, path.read_text(), path)
            if (
                record
                and record["first"] == first
                and record["estimate"] == self._checkpoints.estimate
                and record["files"] == _sizes(folder)
            ):
                yield self._opened(first, record["end"], record["rounds"])
                first = record["end"]

    def checkpoints(self, first: int, end: int) -> Checkpoints | None:
        """Return the checkpoints for the rounds of one batch, if the fit has any."""
        return self._checkpoints and self._checkpoints.in_folder(self._path(first, end) / "state")

    def store(
        self, first: int, end: int, tables: Mapping[str, Relation], rounds: int
    ) -> FittedBatch:
        """Compute a batch's `flows` and `parts`, so that they outlive its engine."""
        if self._folder is None:
            flows, parts = (self._backend.materialize(tables[x], keep=True) for x in _TABLES)
            return FittedBatch(first, end, flows, parts, rounds)
        folder = self._path(first, end)
        for name in (_RECORD, *_TABLES):
            (folder / name).delete()
        for name in _TABLES:
            write_parquet(tables[name], folder / name, compact=False)
        return self._opened(first, end, rounds)

    def mark_done(self, batch: FittedBatch) -> None:
        """Record that a stored batch need not be fitted again."""
        if self._checkpoints is None:
            return
        folder = self._path(batch.first, batch.end)
        record: BatchRecord = {
            "estimate": self._checkpoints.estimate,
            "first": batch.first,
            "end": batch.end,
            "rounds": batch.rounds,
            "files": _sizes(folder),
        }
        (folder / _RECORD).write_text(summary_file.dumps(summary_file.with_header("fit", record)))
        (folder / "state").delete()

    def _path(self, first: int, end: int) -> StoragePath:
        assert self._folder is not None
        return self._folder / f"{first:07d}-{end:07d}"

    def _opened(self, first: int, end: int, rounds: int) -> FittedBatch:
        flows, parts = (
            open_parquet(self._backend, self._path(first, end) / name) for name in _TABLES
        )
        return FittedBatch(first, end, flows, parts, rounds)


def _sizes(folder: StoragePath) -> dict[str, dict[str, int]]:
    return {x: file_sizes(folder / x) for x in _TABLES if (folder / x).is_folder()}
