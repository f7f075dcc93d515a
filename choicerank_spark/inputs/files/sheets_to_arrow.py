"""A program that writes a workbook's sheets as Arrow: BOOK FOLDER DECIMAL_MARK [SHEET].

It is a process of its own because fastexcel lays a sheet out in full, and aborts if one stray cell
makes that too large. Every cell becomes text, and the sheets' names are printed as JSON.
"""

from __future__ import annotations

import contextlib
import json
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.inputs.sources.number_parsing import AMBIGUOUS_NUMBER

MAX_BYTES = 4 << 30
# A cell that has no value gets such a text, which is refused only where the cell is used.
FAULT = r"<cell ([A-Z]+\d+ has [^>]+)>"
UNSAVED = "a formula whose value was not saved"
_ERROR = r"^(#(N/A|DIV/0!|REF!|VALUE!|NUM!|NAME\?|NULL!)|Err:\d+)$"  # in ods, an error is text


def main(book: str, folder: str, mark: str, wanted: str = "") -> None:
    """Write the sheet that has this name or number, or else every visible one."""
    import fastexcel

    with contextlib.suppress(ImportError, ValueError, OSError):  # not on every system
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
    workbook = fastexcel.read_excel(Path(book).read_bytes())
    _require_values_in_ods(book, fastexcel.__version__)
    names = workbook.sheet_names
    named = [x for x in names if x.strip().casefold() == wanted.strip().casefold()]
    shown = names if named else [x for x in names if _loaded(workbook, x).visible == "visible"]
    named = named or [x for k, x in enumerate(shown, 1) if str(k) == wanted]
    typed_as_text = {}
    for number, name in enumerate(named or shown):
        unsaved = _unsaved_formulas(book, names.index(name) + 1)
        table, typed_as_text[name] = _as_text(workbook, name, mark, unsaved)
        with pa.ipc.new_file(f"{folder}/{number}", table.schema) as writer:
            writer.write_table(table)
    print(json.dumps({"names": shown, "is_named": bool(named), "typed_as_text": typed_as_text}))


def _loaded(workbook: Any, name: str, kind: str = "string") -> Any:
    return workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)


def _as_text(
    workbook: Any, name: str, mark: str, unsaved: list[tuple[int, int]]
) -> tuple[pa.Table, list[str]]:
    """Return a sheet's cells, and those that were typed as text and match `AMBIGUOUS_NUMBER`."""
    texts, errors = _loaded(workbook, name).to_arrow_with_errors()
    # As text a number is rounded to nine places, and only a number can be read as a boolean.
    numbers, booleans = (_loaded(workbook, name, x).to_arrow() for x in ("float", "boolean"))
    faults = {x.position: "an error" for x in errors.errors} if errors else {}
    columns, typed = [], []
    for k, (text, number, boolean) in enumerate(zip(texts, numbers, booleans, strict=True)):
        is_number = boolean.is_valid()
        is_fraction = pc.and_kleene(is_number, pc.not_equal(pc.floor(number), number))
        exact = pc.replace_substring(number.cast(pa.string()), ".", mark)
        is_typed = pc.and_not(pc.match_substring_regex(text, f"^{AMBIGUOUS_NUMBER}$"), is_number)
        typed += pc.unique(text.filter(is_typed))[:100].to_pylist()
        for row in pc.indices_nonzero(pc.match_substring_regex(text, _ERROR)).to_pylist():
            faults[row, k] = "an error"
        columns.append(_with_times_as_shown(pc.if_else(is_fraction.fill_null(False), exact, text)))
    faults |= dict.fromkeys(unsaved, UNSAVED)
    return _with_faults(columns, faults), typed


def _with_times_as_shown(texts: pa.Array) -> pa.Array:
    """Leave off the date of a time of day, and the time in a column that has only midnights."""
    texts = pc.replace_substring_regex(texts, r"^1899-12-31 (\d\d:\d\d:\d\d)", r"\1")
    moments = texts.filter(pc.match_substring_regex(texts, r"^\d{4}-\d\d-\d\d \d\d:"))
    if pc.all(pc.ends_with(moments, " 00:00:00")).as_py():
        return pc.replace_substring_regex(texts, r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1")
    return texts


def _with_faults(columns: list[pa.Array], faults: dict[tuple[int, int], str]) -> pa.Table:
    height = max([*map(len, columns), *(row + 1 for row, _ in faults)], default=0)
    cells = {k: x.fill_null("") for k, x in enumerate(columns)}
    for k in range(max([len(columns), *(column + 1 for _, column in faults)])) if faults else ():
        texts = cells[k].to_pylist() if k in cells else []
        texts += [""] * (height - len(texts))
        for row in (row for row, column in faults if column == k):
            texts[row] = f"<cell {_letters(k)}{row + 1} has {faults[row, k]}>"
        cells[k] = pa.array(texts, pa.string())
    return pa.table({str(k): x for k, x in cells.items()})


def _unsaved_formulas(book: str, number: int) -> list[tuple[int, int]]:
    """Return the row and column of each formula that a script wrote and nothing has calculated.

    fastexcel reads them as blank, or as the 0 that XlsxWriter stores in all of them.
    """
    try:
        with zipfile.ZipFile(book) as archive:
            is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            sheet = archive.read(f"xl/worksheets/sheet{number}.xml").decode()
    except (zipfile.BadZipFile, KeyError):  # it is not xlsx
        return []
    formula = r'<c r="([A-Z]+)(\d+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v>([^<]*))?'
    found = re.findall(formula, sheet)
    are_zeros = is_stale and all(value == "0" for *_, value in found)
    return [
        (int(row) - 1, sum((ord(x) - 64) * 26**k for k, x in enumerate(letters[::-1])) - 1)
        for letters, row, value in found
        if are_zeros or not value
    ]


def _require_values_in_ods(book: str, version: str) -> None:
    """Refuse the cells that would read as blank: unsaved formulas and, before 0.22, errors."""
    errors = b'|value-type="error"' if [*map(int, version.split(".")[:2])] < [0, 22] else b""
    with contextlib.suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(book) as archive:
        if re.search(
            rb'<(?![^>]*value)[^>]*:formula="[^>]*/>' + errors, archive.read("content.xml")
        ):
            raise ValueError("a cell has an error or a formula with no value: save it as xlsx")


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


if __name__ == "__main__":
    main(*sys.argv[1:])
