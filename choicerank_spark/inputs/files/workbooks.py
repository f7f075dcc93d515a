"""Convert the sheets of a workbook (xlsx, xls, ods) to CSV, which is then read as any other."""

from __future__ import annotations

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass

from choicerank_spark.errors import InputError, SetupError
from choicerank_spark.inputs.files import cell_errors, sheet_to_csv
from choicerank_spark.inputs.files.archives import TextFile
from choicerank_spark.inputs.sources.number_parsing import AMBIGUOUS_NUMBER
from choicerank_spark.inputs.sources.schema import ORIGIN
from choicerank_spark.relations.expression import coalesce, col, concat
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.paths import locate


@dataclass(frozen=True)
class Sheets:
    """The names of a workbook's sheets, and the CSV files of those that were converted."""

    names: list[str]
    files: dict[str, TextFile]  # the sheet that was asked for, or else all of them
    is_named: bool
    has_cell_errors: bool


def without_sheet(path: str) -> tuple[str, str | None]:
    """Split `counts.xlsx#Weekday` into the file and the sheet."""
    parts = re.fullmatch(r"(?i)(.+?\.(?:xls[xmb]?|ods))#([^/]+)", path)
    return (parts[1], parts[2]) if parts else (path, None)


def sheets_of(book: TextFile, wanted: str | None, decimal: str | None, scratch: str) -> Sheets:
    """Write sheets as CSV below the local folder `scratch`."""
    if not importlib.util.find_spec("python_calamine"):
        raise SetupError(f"{book} is a workbook. To read it: pip install python-calamine.")
    folder = tempfile.mkdtemp(dir=scratch)
    copy = os.path.join(folder, "book")
    with book.open() as source, open(copy, "wb") as target:
        shutil.copyfileobj(source, target)
    arguments = [
        copy,
        folder,
        "," if decimal == "comma" else ".",
        AMBIGUOUS_NUMBER,
        *([wanted] if wanted else []),
    ]
    done = subprocess.run(
        [sys.executable, "-m", sheet_to_csv.__name__, *arguments],
        # With --py-files, only this process knows where the package is.
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "RUST_BACKTRACE": "0"},
        capture_output=True,
        check=False,
    )
    if done.returncode:
        raise _unreadable(book, done.returncode, done.stderr.decode(errors="replace"))
    said = json.loads(done.stdout)
    files = {
        name: TextFile(
            locate(None, f"{folder}/{k}.csv"),
            shown=f"{book} (sheet {name!r})",
            typed_as_text=() if decimal else tuple(said["typed_as_text"][k]),
        )
        for k, name in enumerate(said["written"])
    }
    return Sheets(said["shown"], files, said["is_named"], said["has_cell_errors"])


def _unreadable(book: TextFile, status: int, log: str) -> InputError:
    if status < 0 or re.search("MemoryError|memory allocation|Cell limit", log):
        return InputError(
            f"{book} has a sheet that does not fit in memory (the limit is "
            f"{sheet_to_csv.MAX_BYTES >> 30} GiB). Clear any stray cell far from the table, name "
            "another --sheet, or save the sheet as CSV."
        )
    cause = log.strip().rpartition("\n")[2].rpartition("Error: ")[2][:200]
    return InputError(
        f"{book} cannot be read as a workbook ({cause}). If it is damaged, fetch it again; "
        "otherwise remove any password, or save it as CSV."
    )


def refuse_cell_errors(rows: Relation) -> None:
    """Refuse rows in which a sheet had an error, or a formula with no value."""
    texts = [name for name, kind in rows.types.items() if kind == "string" and name != ORIGIN]
    (cause,) = concat(*(coalesce(col(name), "") for name in texts)).groups(cell_errors.PATTERN, 1)
    faulty = rows.select(ORIGIN, cause=cause).where(col("cause") != "")
    if first := faulty.take(1):
        (file, said), count = first[0].values(), faulty.count()
        fix = "Mend it there"
        if cell_errors.UNSAVED in said:
            fix = "Open the workbook in a spreadsheet program and save it, which stores the values"
        others = f", and {count:,} rows have such a cell" if count > 1 else ""
        raise InputError(f"In {file}, cell {said}{others}. {fix}.")
