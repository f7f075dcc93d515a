"""Write a result so that a failure at any moment loses nothing.

0. Before any work, the output is claimed, and writing there is really tried.
1. Every table is written aside and counted, and the summary last: the new result is whole.
2. The old summary goes.
3. The new tables take the place of the old and are counted again. Their summary comes last.

A run that finds step 1 done finishes steps 2 and 3 first. No step needs an atomic rename.
The claim is checked before every change, so a run that has lost it goes no further.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, cast
from urllib.parse import unquote

from choicerank_spark.core.notes import log
from choicerank_spark.display.open_tables import OpenTables
from choicerank_spark.errors import InputError, SetupError, counted, writing_to
from choicerank_spark.inputs.files.workbooks import without_sheet
from choicerank_spark.options.data import EXTRA_TABLES, REPORT, SUMMARY, TABLES, Path, is_table
from choicerank_spark.outputs import summary_file
from choicerank_spark.outputs.sinks import FolderSink, Sink, TableSink
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.claim import Claim, ClaimError
from choicerank_spark.storage.paths import StoragePath, lies_in, locate, path_of
from choicerank_spark.storage.typed_tables import is_path
from choicerank_spark.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


@dataclass(frozen=True)
class DeferredText:
    """A text that is made from the tables once they are written, so that none is computed twice."""

    text: Callable[[OpenTables], str]


OutputPart: TypeAlias = "Relation | str | DeferredText"


class Output:
    """A folder, or catalog tables named `<name>_vertices`, `<name>_edges` and `<name>_summary`.

    One of the `EXTRA_TABLES` is part of it only if its summary says so, and is otherwise someone's
    own. `extra_tables` are those that this run is known to write.
    """

    def __init__(
        self, spark: SparkSession | None, target: Path, extra_tables: Sequence[str] = ()
    ) -> None:
        self._spark, self._extra_tables = spark, extra_tables
        root = self._table(target) if is_table(target) else locate(spark, target)
        self.claim = Claim(root)
        self.sink: Sink
        if isinstance(root, Table):
            self.sink = TableSink(replace(root, before_change=self.claim.require))
        else:
            self.sink = FolderSink(spark, replace(root, before_change=self.claim.require))
        self._may_replace = False

    def __str__(self) -> str:
        return str(self.sink.root)

    @property
    def work(self) -> StoragePath | None:
        """Return the output's work folder, or None if the output is catalog tables."""
        return self.sink.work

    def summary(self, area: str | None = None) -> Summary | None:
        """Return the summary of the complete result that is here or in a work area, or None."""
        part = self.sink.part(SUMMARY, area)
        try:
            return summary_file.loads(part.read_text(), self) if part.exists() else None
        except (UnicodeError, IsADirectoryError, FileNotFoundError):
            return None

    def table_address(self, name: str) -> str:
        """Return the path or name of `vertices` or `edges`, and refuse an incomplete output."""
        summary_file.require_tables(self.summary(), self)
        if not self.sink.part(name).exists():
            raise summary_file.incomplete(self)
        return self.sink.address(name)

    @contextlib.contextmanager
    def claimed(self, inputs: Iterable[object], overwrite: bool) -> Iterator[None]:
        """Hold the claim on the output for the length of a block, as its only writer.

        Refuse an output that would harm an input or someone's files, is in use, or is not writable.
        """
        with writing_to(self):  # a store that denies writing may deny this first look too
            tables = self._tables()
        for source in inputs:
            self._refuse_overlap(source, tables)
        self._may_replace = overwrite
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.claim.held())
            except SetupError as error:
                # That the output is another run's says more than that it cannot be written.
                if not isinstance(error, ClaimError):
                    with contextlib.suppress(OSError):
                        self._refuse_occupied()
                raise
            stack.callback(self.sink.tidy)
            try:
                with writing_to(self):
                    self._make_ready()
                yield
            except Exception:
                # A run that took over has deleted this one's files, so any error may come first.
                if self.claim.is_lost():
                    self.claim.require()
                raise

    def publish(
        self,
        parts: Mapping[str, OutputPart],
        summary: Summary,
        backend: Backend,
        when_whole: Callable[[], None],
    ) -> None:
        """Write the parts in their order and then the summary, and put them in place."""
        stages = backend.workspace.stages
        stages.begin("writing")
        self._extra_tables = summary_file.extra_tables(summary)
        try:
            for name, content in parts.items():
                if isinstance(content, str):
                    self.sink.part(name, "new").write_text(content)
                elif isinstance(content, DeferredText):
                    self._require_rows(summary, "new")
                    written = partial(self.sink.open, area="new", backend=backend)
                    text = content.text(OpenTables(summary, written))
                    self.sink.part(name, "new").write_text(text)
                else:
                    self.sink.write(name, "new", content)
            self._require_rows(summary, "new")
            self._refuse_occupied()  # something may have appeared during a long fit
            if removed := [x for x in self._stored_extra_tables() if x not in self._extra_tables]:
                # Recorded, since the old summary is gone by the time that the tables go.
                summary["removed_tables"] = removed
            summary["stage_seconds"] = stages.seconds()
            self.sink.part(SUMMARY, "new").write_text(summary_file.dumps(summary))
        except BaseException:
            self._discard_unfinished()
            raise
        when_whole()
        self._swap(summary)
        self.claim.require()  # success must mean that the output is this run's

    def refuse_inside(self, folder: Path | None, flag: str) -> None:
        """Refuse a working folder in the output, which would then look like someone's files."""
        if (
            folder
            and isinstance(self.sink, FolderSink)
            and self.sink.root.holds(locate(self._spark, folder))
        ):
            raise InputError(f"{flag} lies inside the output {self}. Put it elsewhere.")

    def _table(self, name: str) -> Table:
        assert self._spark is not None  # which the command line starts for a `table:`
        return Table.named(self._spark, name)

    def _stored_extra_tables(self) -> list[str]:
        return summary_file.extra_tables(self.summary())

    def _tables(self) -> tuple[str, ...]:
        """Return the tables that this run may write or remove."""
        return tuple(dict.fromkeys([*TABLES, *self._extra_tables, *self._stored_extra_tables()]))

    def _swap(self, summary: Summary) -> None:
        extra = [*summary_file.extra_tables(summary), *summary.get("removed_tables", [])]
        self.sink.swap((*TABLES, *extra), lambda: self._require_rows(summary, None))

    def _make_ready(self) -> None:
        """Finish or discard what an earlier run left, and try writing."""
        self.sink.find_work()
        waiting = self.summary("new") or self.summary("ready")
        # That run never reported success, so its command may be given again as it was.
        self._may_replace |= waiting is not None
        if waiting is None:
            self._refuse_occupied()
        self.sink.try_writing(self._tables(), may_move=waiting is None)
        if waiting is not None:
            self._finish(waiting)
        self._discard_unfinished()
        self.sink.clear_work()

    def _finish(self, waiting: Summary) -> None:
        """Put in place the result that an interrupted run left, or discard it if damaged."""
        log.info("Finishing the output that an interrupted run left for %s.", self)
        part = self.sink.part(SUMMARY)
        if part.exists() and self.summary() is None and part.read_text():
            raise InputError(
                f"{self} has a summary that is not choicerank's. Choose another --output."
            )
        # Only a result that still waits as a whole can be counted before anything is replaced.
        is_whole = False
        try:
            if self.summary("new"):
                self._require_rows(waiting, "new")
                is_whole = True
            self._swap(waiting)
        except _RowsMissing:
            if is_whole:
                raise
            log.warning("What that run left for %s lacks rows, and is discarded.", self)
            self.sink.discard([SUMMARY], "ready")
            self._refuse_occupied()

    def _require_rows(self, summary: Summary, area: str | None) -> None:
        for name, rows in summary_file.table_rows(summary).items():
            part = self.sink.part(name, area)
            if (found := self.sink.count(name, area)) != rows:
                raise _RowsMissing(
                    f"{part} shows {counted(found, 'row')}, where the result has {rows:,}. Check "
                    "that the inputs did not change during the run, and that this process and "
                    "every executor reach the same storage there. Then run the command again."
                )

    def _discard_unfinished(self) -> None:
        names = (SUMMARY, *TABLES, *EXTRA_TABLES, *([REPORT] if self.work else []))
        self.sink.discard(names, "new")

    def _refuse_occupied(self) -> None:
        """Refuse to replace an earlier result without `--overwrite`, or anything else at all."""
        if self.summary() is not None:
            if not self._may_replace:
                raise InputError(f"{self} holds an earlier result. Pass --overwrite to replace it.")
        elif self.sink.is_occupied():
            raise InputError(
                f"{self} exists and is not a choicerank output, so even --overwrite will not "
                "replace it. Choose another --output, or remove it yourself."
            )
        for name in self._extra_tables:
            if name not in self._stored_extra_tables() and self.sink.has_data(name):
                raise InputError(
                    f"{self.sink.part(name)} exists and is not part of a choicerank output, so "
                    "this run will not replace it. Choose another --output, or remove it yourself."
                )

    def _refuse_overlap(self, source: object, tables: tuple[str, ...]) -> None:
        """Refuse an input that writing this output could destroy."""
        if is_table(source) and isinstance(self.sink, TableSink):
            table = self._table(source)
            clash = any(self.sink.part(name).holds(table) for name in (SUMMARY, *tables))
        else:
            ours = self.sink.paths(tables)
            theirs = self._paths(source) if ours else []
            clash = any(lies_in(a, b) or lies_in(b, a) for a in ours for b in theirs)
        if clash:
            shown = source if is_path(source) else "one of the DataFrames"
            raise InputError(
                f"The output {self} is, contains or lies inside an input ({shown}), "
                "which writing could destroy. Choose another --output."
            )

    def _paths(self, source: object) -> list[str]:
        """Return where an input is stored. Its files are not opened: only Spark may reach them."""
        if is_table(source):
            table = self._table(source)
            # Iceberg names no files, and a view or a partition may have them elsewhere.
            files = self._paths(table.read()) if table.exists() else []
            return [*files, *filter(None, [table.location()])]
        if is_path(source):
            address, _ = without_sheet(str(source))
            return [str(path) for path in locate(self._spark, address).matches()]
        try:
            files = cast("DataFrame", source).inputFiles()
        except Exception:  # not a DataFrame, or a platform that keeps its files to itself
            return []
        # Spark lists every file, and one from each folder tells as much.
        by_folder = {file.rsplit("/", 1)[0]: file for file in files}
        return [path_of(unquote(file)) for file in by_folder.values()]


class _RowsMissing(SetupError):
    """Raised when a written table has another number of rows than its summary says."""
