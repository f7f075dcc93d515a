"""Read the sheets of a workbook as grids of text."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from choicerank_spark.errors import InputError, SetupError
from choicerank_spark.inputs.files import sheets_to_arrow
from choicerank_spark.inputs.files.input_file import InputFile
from choicerank_spark.inputs.sources.schema import ORIGIN
from choicerank_spark.inputs.text.grid import HEAD_ROWS, Block, Cells, Grid, clean
from choicerank_spark.relations.expression import coalesce, col, concat
from choicerank_spark.relations.relation import Relation

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


@dataclass
class Sheet(Grid):
    """A sheet of a workbook."""

    where: str
    table: pa.Table
    typed_as_text: Collection[str] | None = None

    def __str__(self) -> str:
        return self.where

    def rows(self) -> Iterator[Cells]:
        """Yield every row, from the sheet's first."""
        for batch in self.table.to_batches(HEAD_ROWS):
            yield from ([*map(clean, row)] for row in zip(*batch.to_pydict().values(), strict=True))

    def blocks(self, start: int, width: int, used: Collection[int]) -> Iterator[Block]:
        """Yield one block, since all rows are as wide as the sheet."""
        yield Block(start + 1, self.table.slice(start), {})


@dataclass(frozen=True)
class Workbook:
    """The names of a workbook's sheets, and those that were read."""

    names: list[str]
    sheets: dict[str, Sheet]  # the one that was asked for, or else all that are visible
    is_named: bool


def without_sheet(path: str) -> tuple[str, str | None]:
    """Split `counts.xlsx#Weekday` into the file and the sheet."""
    parts = re.fullmatch(rf"(?i)(.+?(?:{'|'.join(map(re.escape, SUFFIXES))}))#([^/]+)", path)
    return (parts[1], parts[2]) if parts else (path, None)


def read(book: InputFile, wanted: str, decimal: str | None) -> Workbook:
    """Read the sheet that has this name or number, or else every visible one."""
    with tempfile.TemporaryDirectory(prefix="choicerank-") as folder:
        copy = Path(folder, "book")
        with book.open() as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
            target.flush()
            if zipfile.is_zipfile(copy):
                with zipfile.ZipFile(copy) as archive:
                    book.require_within_limit(sum(x.file_size for x in archive.infolist()))
        mark = "," if decimal == "comma" else "."
        done = subprocess.run(
            [sys.executable, "-m", sheets_to_arrow.__name__, copy, folder, mark, wanted],
            # With --py-files, only this process knows where the package is.
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "RUST_BACKTRACE": "0"},
            capture_output=True,
            check=False,
        )
        if done.returncode:
            raise _unreadable(book, done.returncode, done.stderr.decode(errors="replace"))
        said, sheets = json.loads(done.stdout), {}
        for k, (name, typed) in enumerate(said["typed_as_text"].items()):
            table = pa.ipc.open_file(Path(folder, str(k)).read_bytes()).read_all()
            sheets[name] = Sheet(f"{book} (sheet {name!r})", table, typed)
    return Workbook(said["names"], sheets, said["is_named"])


def _unreadable(book: InputFile, status: int, log: str) -> Exception:
    if "No module named 'fastexcel'" in log:
        return SetupError(f"{book} is a workbook. To read it: pip install fastexcel.")
    if status < 0 or re.search("MemoryError|memory allocation", log):
        return InputError(
            f"{book} has a sheet that does not fit in memory (the limit is "
            f"{sheets_to_arrow.MAX_BYTES >> 30} GiB). Clear any stray cell far from the table, "
            "name another --sheet, or save the sheet as CSV."
        )
    cause = log.strip().rpartition("Error: ")[2].partition("\n")[0][:200]
    return InputError(
        f"{book} cannot be read as a workbook ({cause}). If it is damaged, fetch it again; if it "
        "is text, name it .csv; otherwise remove any password."
    )


def refuse_cell_errors(rows: Relation) -> None:
    """Refuse rows in which a sheet had an error, or a formula with no value."""
    texts = [x for x, kind in rows.types.items() if kind == "string" and x not in (ORIGIN, "name")]
    (cause,) = concat(*(coalesce(col(name), "") for name in texts)).groups(sheets_to_arrow.FAULT, 1)
    faulty = rows.select(ORIGIN, cause=cause).where(col("cause") != "")
    if first := faulty.take(1):
        (file, said), count = first[0].values(), faulty.count()
        fix = "Mend it there"
        if sheets_to_arrow.UNSAVED in said:
            fix = "Open the workbook in a spreadsheet program and save it, which stores the values"
        others = f", and {count:,} rows have such a cell" if count > 1 else ""
        raise InputError(f"In {file}, cell {said}{others}. {fix}.")
