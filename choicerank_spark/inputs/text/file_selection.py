"""Select the files, archive members and sheets that hold the table that is wanted."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Generic, TypeVar

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import (
    MAX_EXAMPLES,
    InputError,
    as_one_error,
    counted,
    errors_naming_file,
    listing,
)
from choicerank_spark.inputs.files import archives, decoding, workbooks
from choicerank_spark.inputs.sources.number_parsing import AMBIGUOUS_NUMBER
from choicerank_spark.inputs.sources.schema import Schema
from choicerank_spark.inputs.text.dialect import PADDING
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.storage.typed_tables import FoundFiles

T = TypeVar("T")
_TABLE_NAME = re.compile(rf"(?i)\.[ct]sv({'|'.join(map(re.escape, archives.SUFFIXES))})?$")


@dataclass
class OpenedText:
    """A text file with its first bytes, and the options with which to read it."""

    file: archives.TextFile
    head: bytes
    options: TextOptions
    notes: Notes

    @cached_property
    def encoding(self) -> str:
        """Return the encoding of the file's start."""
        given = self.options.encoding
        with self.file.checked_on_error():
            return decoding.detect_encoding(self.file, self.head, self._is_whole, given, self.notes)

    @cached_property
    def lines(self) -> list[str]:
        """Return the whole lines of its start."""
        lines: list[str] = []
        if not self._is_whole and re.search(b"\n|\r.", self.head):
            lines = decoding.lines_of(next(self._blocks([self.head]), b""))
        if len(lines) < 3:  # the file is small, or its lines are very long
            lines = decoding.lines_of(b"".join(islice(self.blocks(), 2)))
        return lines

    @cached_property
    def quoted_numbers(self) -> Collection[str]:
        """Return the first values like `AMBIGUOUS_NUMBER` that a sheet or quotes mark as text."""
        if self.options.decimal:
            return self.file.typed_as_text
        found = re.finditer(f'"({AMBIGUOUS_NUMBER})"'.encode(), self.head.replace(b"\0", b""))
        return [match[1].decode() for match in islice(found, 100)]

    def blocks(self) -> Iterator[bytes]:
        """Yield all the file's lines, in the blocks of `decoding.line_blocks`."""
        return self._blocks([self.head] if self._is_whole else self.file.chunks())

    @property
    def _is_whole(self) -> bool:
        return len(self.head) < archives.HEAD_BYTES

    def _blocks(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        encoding, given = self.encoding, self.options.encoding
        with self.file.checked_on_error():
            yield from decoding.line_blocks(self.file, chunks, encoding, given, self.notes)


@dataclass
class _Outcome(Generic[T]):
    """What came of looking for the table in one file."""

    text: OpenedText
    chosen: tuple[OpenedText, T] | None = None  # for a workbook, its sheet
    error: InputError | None = None
    is_empty: bool = False

    def layout(self, name: str) -> Any:
        """Return an attribute of what was detected, or None."""
        return self.chosen and getattr(self.chosen[1], name, None)


class FileSelector:
    """Selects the files and sheets of one run's inputs, and reports those that it skips."""

    def __init__(self, options: TextOptions, notes: Notes) -> None:
        self._options, self._notes = options, notes
        self.has_cell_errors = False  # whether any sheet so far has a text of `cell_errors`
        self._sheet_is_met = False
        self._sheet_is_lacking: InputError | None = None

    def texts(
        self, found: FoundFiles, schema: Schema, detect: Callable[[OpenedText], T]
    ) -> Iterator[tuple[OpenedText, T]]:
        """Yield each file that holds the table, with what `detect` returns for it.

        `detect` raises `InputError` for a file that does not hold the table.
        """
        passed: list[tuple[str, InputError | None]] = []
        is_empty = True
        with tempfile.TemporaryDirectory(prefix="choicerank-") as scratch:

            def attempt(text: OpenedText) -> _Outcome[T]:
                try:
                    if text.file.is_workbook:
                        chosen = self._sheet(text.file, found.sheet, schema, detect, scratch)
                    else:
                        chosen = _detected(text, detect)
                except InputError as error:
                    return _Outcome(text, error=error)
                return _Outcome(text, chosen, is_empty=chosen is None)

            for path in found.files:
                inside = archives.text_files_with_heads(path)
                opened = [OpenedText(*x, self._options, self._notes) for x in inside]
                for outcome in _outcomes(opened, schema, attempt):
                    if outcome.chosen:
                        is_empty = False
                        yield outcome.chosen
                    elif not outcome.is_empty:
                        passed.append((str(outcome.text.file), outcome.error))
        if is_empty:
            empty = f"{schema.name} is empty: {found.files[0]} has no rows. Check the export."
            raise next((error for _, error in passed if error), InputError(empty))
        if passed:
            names = [name for name, _ in passed]
            message = f"Passed over {counted(len(names), 'archive member')} with no {schema.name}"
            self._notes.warn(f"{message}: {', '.join(names[: 4 * MAX_EXAMPLES])}.")

    def require_sheet(self) -> None:
        """Refuse a `--sheet` that none of the run's workbooks has."""
        if self._sheet_is_lacking and not self._sheet_is_met:
            raise self._sheet_is_lacking

    def _sheet(
        self,
        book: archives.TextFile,
        own: str | None,
        schema: Schema,
        detect: Callable[[OpenedText], T],
        scratch: str,
    ) -> tuple[OpenedText, T] | None:
        """Return the one sheet of a workbook that holds the table, or refuse the workbook."""
        wanted, decimal = own or self._options.sheet, self._options.decimal
        sheets = workbooks.sheets_of(book, str(wanted) if wanted else None, decimal, scratch)
        if wanted and not sheets.is_named:
            lacking = InputError(f"{book} has no sheet {wanted!r}; it has {listing(sheets.names)}.")
            if own:
                raise lacking
            self._sheet_is_lacking = lacking  # it may be meant for the other table's workbook
        self._sheet_is_met |= sheets.is_named and not own
        fitting, errors = self._matching_sheets(sheets, detect)
        if errors and sheets.is_named and not own and schema.name == "edges":
            # One workbook may hold the edges once, and counts for each kind of day.
            fitting, _ = self._matching_sheets(
                workbooks.sheets_of(book, None, decimal, scratch), detect
            )
        if len(fitting) > 1:
            raise self._sheet_is_lacking or InputError(
                f"{book} has {len(fitting)} sheets that could be the {schema.name}: "
                f"{listing(fitting)}. Name one with --sheet, or after the path as #SHEET."
            )
        if errors and not fitting:
            raise as_one_error(errors)
        if fitting and len(sheets.names) > 1:
            (text, _), *_ = fitting.values()
            self._notes.adjusted("sheet", f"Read the {schema.name} from {text.file}.")
        return next(iter(fitting.values()), None)

    def _matching_sheets(
        self, sheets: workbooks.Sheets, detect: Callable[[OpenedText], T]
    ) -> tuple[dict[str, tuple[OpenedText, T]], list[InputError]]:
        decimal, header = self._options.decimal or "point", self._options.header
        options = TextOptions(
            encoding="utf-8", delimiter=",", quoted=True, decimal=decimal, header=header
        )
        self.has_cell_errors |= sheets.has_cell_errors
        fitting, errors = {}, []
        for name, file in sheets.files.items():
            ((_, head),) = archives.text_files_with_heads(file.path)
            try:
                if chosen := _detected(OpenedText(file, head, options, self._notes), detect):
                    fitting[name] = chosen
            except InputError as error:
                errors.append(error)
        named = {name: x for name, x in fitting.items() if getattr(x[1], "named", False)}
        return named or fitting, errors


def _outcomes(
    texts: list[OpenedText], schema: Schema, attempt: Callable[[OpenedText], _Outcome[T]]
) -> Iterator[_Outcome[T]]:
    """Yield the outcome for a file, or for each member of an archive, or refuse it."""
    if schema.has_mixed_files:
        while texts:  # there may be many, each with its first lines
            outcome = attempt(texts.pop(0))
            if outcome.error and not _may_be_skipped(outcome.text, schema):
                raise outcome.error
            yield outcome
        return
    # CSV is preferred, or a README beside it could pass for a table that has no header.
    is_csv = [bool(x.file.members and _TABLE_NAME.search(x.file.members[-1])) for x in texts]
    outcomes = [
        attempt(text) if is_wanted or not any(is_csv) else _Outcome(text)
        for text, is_wanted in zip(texts, is_csv, strict=True)
    ]
    errors = [x.error for x in outcomes if x.error]
    if errors and not any(x.chosen for x in outcomes):
        outcomes = [x if x.error or x.is_empty else attempt(x.text) for x in outcomes]
    named = [x for x in outcomes if x.layout("named")]
    if len(named) == 1:  # other members are more of its rows only if they are as wide
        is_nearly_in = named[0].layout("is_nearly_in")
        for outcome, is_table in zip(outcomes, is_csv, strict=True):
            if outcome.error and is_table and is_nearly_in and is_nearly_in(outcome.text.lines):
                raise outcome.error
            if outcome.layout("width") != named[0].layout("width"):
                outcome.chosen = None
    elif errors:
        raise as_one_error(errors)
    yield from outcomes


def _detected(text: OpenedText, detect: Callable[[OpenedText], T]) -> tuple[OpenedText, T] | None:
    if not any(line.strip(PADDING) for line in text.lines):
        return None
    with errors_naming_file(text.file):
        return text, detect(text)


def _may_be_skipped(text: OpenedText, schema: Schema) -> bool:
    """Tell whether a file is some other member of an archive, and not a faulty table."""
    if not text.file.members:
        return False
    if not _TABLE_NAME.search(text.file.members[-1]):
        return True
    return not re.search(
        schema.header_pattern, text.head[:2000].replace(b"\0", b"").decode("latin-1")
    )
