"""A program that writes a workbook's sheets as CSV: BOOK FOLDER DECIMAL_MARK PATTERN [SHEET].

It is a process of its own because calamine lays a sheet out in full, and aborts if one stray cell
makes that too large. It prints the sheets' names as JSON, and text cells that match the pattern.
"""

from __future__ import annotations

import contextlib
import csv
import json
import re
import sys
from collections.abc import Sequence
from itertools import islice, zip_longest
from pathlib import Path

from choicerank_spark.inputs.files import cell_errors

MAX_BYTES = 4 << 30


def text_of(cell: object, mark: str) -> str:
    """Write a cell as the sheet shows it: a workbook stores 19 as 19.0."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell).replace(".", mark)
    return " ".join(str(cell).splitlines())


def texts_like(pattern: str, rows: Sequence[Sequence[object]]) -> list[str]:
    """Return the first text cells of each column that match. In CSV they would pass for numbers."""
    found: list[str] = []
    for column in zip_longest(*rows):
        texts = (cell.strip() for cell in column if isinstance(cell, str))
        found += islice(filter(re.compile(pattern).fullmatch, texts), 20)
    return sorted(set(found))


def main(book: str, folder: str, mark: str, pattern: str, wanted: str | None = None) -> None:
    """Write the sheet that has this name or number, or else every visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with contextlib.suppress(ImportError, ValueError, OSError):  # not on every system
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
    with open(book, "rb") as stream:
        workbook = CalamineWorkbook.from_filelike(stream)
    sheets = [x for x in workbook.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
    shown = [x.name for x in sheets if x.visible == SheetVisibleEnum.Visible]
    by_name = {str(k + 1): name for k, name in enumerate(shown)}
    by_name |= {x.name.strip().casefold(): x.name for x in sheets}
    named = by_name.get((wanted or "").strip().casefold())
    chosen = [named] if named else shown
    has_cell_errors, typed_as_text = False, []
    for number, name in enumerate(chosen):
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        typed_as_text.append(texts_like(pattern, rows))
        for (row, column), text in cell_errors.texts_for(book, name).items():
            has_cell_errors = True
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = text
        with Path(folder, f"{number}.csv").open("w", encoding="utf-8", newline="") as target:
            csv.writer(target).writerows([text_of(cell, mark) for cell in row] for row in rows)
    sheet_names = {"shown": shown, "written": chosen, "typed_as_text": typed_as_text}
    print(json.dumps({**sheet_names, "is_named": bool(named), "has_cell_errors": has_cell_errors}))


if __name__ == "__main__":
    main(*sys.argv[1:])
