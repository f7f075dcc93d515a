"""Find a workbook's cells that have an error or an unsaved formula, which calamine reads as blank.

Such a cell gets a text that says what it holds. The reader refuses that text in the rows and
columns that it uses, so an error elsewhere in the sheet does no harm.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

PATTERN = r"<cell ([A-Z]+\d+ has [^>]+)>"
UNSAVED = "a formula whose value was not saved"
MAX_REPEATS = 1000  # an ods file may repeat one cell to the edge of the sheet

Cell = tuple[int, int, str]  # the row and the column, from 0, and what is wrong there
_SUSPECT = re.compile(rb"""[<:]f[ >/]|t=["']e["']|formula=|value-type=["']error""")


def texts_for(book: str, sheet: str) -> dict[tuple[int, int], str]:
    """Return the text for each such cell of a sheet, by row and column."""
    try:
        cells = list(_cells(book, sheet))
    except Exception:  # calamine has read the sheet, and forgives more than these parsers do
        return {}
    return {
        (row, column): f"<cell {_letters(column)}{row + 1} has {cause}>"
        for row, column, cause in cells
    }


def _cells(book: str, sheet: str) -> Iterator[Cell]:
    with open(book, "rb") as stream:
        is_zip = stream.read(2) == b"PK"
    if not is_zip:
        yield from _in_xls(book, sheet)
        return
    with zipfile.ZipFile(book) as archive:
        if "xl/workbook.xml" in archive.namelist():
            yield from _in_xlsx(archive, sheet)
        elif "content.xml" in archive.namelist():
            yield from _in_ods(archive, sheet)


def _in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[Cell]:
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link = next(
        _attributes(x)["id"]
        for x in workbook.iter()
        if x.get("name") == sheet and _tag(x) == "sheet"
    )
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    member = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    formulas, row = [], -1
    for element in _rows(archive, member, "row"):
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in (x for x in element if _tag(x) == "c"):
            column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            parts = {_tag(x): x.text for x in cell}
            if cell.get("t") == "e":
                yield row, column, _error(parts.get("v"))
            elif "f" in parts and not parts.get("v") and cell.get("t") not in ("str", "inlineStr"):
                yield row, column, UNSAVED
            elif "f" in parts:
                formulas.append((row, column, parts.get("v")))
    # XlsxWriter stores 0 for every formula, and asks whoever opens the file to calculate them.
    is_stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in workbook)
    if is_stale and all(value == "0" for *_, value in formulas):
        yield from ((row, column, UNSAVED) for row, column, _ in formulas)


def _in_ods(archive: zipfile.ZipFile, sheet: str) -> Iterator[Cell]:
    row = 0
    for element in _rows(archive, "content.xml", "table-row", sheet):
        rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
        for cell in element:
            named, shown = _attributes(cell), "".join(cell.itertext())
            columns = int(named.get("number-columns-repeated", 1))
            # LibreOffice marks an error by a second value type, in a namespace of its own.
            kinds = [x for name, x in cell.items() if name.endswith("}value-type")]
            if "error" in kinds or ("formula" in named and not kinds and not len(cell)):
                cause = _error(shown) if kinds else UNSAVED
                for down in range(min(rows, MAX_REPEATS)):
                    for across in range(min(columns, MAX_REPEATS)):
                        yield row + down, column + across, cause
            column += columns
        row += rows


def _in_xls(book: str, sheet: str) -> Iterator[Cell]:
    import xlrd

    options = {"on_demand": True, "ragged_rows": True, "logfile": io.StringIO()}
    cells = xlrd.open_workbook(book, **options).sheet_by_name(sheet)
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield (
                    row,
                    column,
                    _error(xlrd.error_text_from_code.get(cells.cell_value(row, column))),
                )


def _rows(
    archive: zipfile.ZipFile, member: str, tag: str, table: str | None = None
) -> Iterator[ElementTree.Element]:
    """Yield a sheet's rows one at a time; none if a quick search finds no formula or error."""
    with archive.open(member) as stream:
        if not _has_suspects(stream):
            return
    with archive.open(member) as stream:
        current = None
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if event == "start" and table is not None and _tag(element) == "table":
                current = _attributes(element).get("name")
            elif event == "end" and _tag(element) == tag:
                if current == table:
                    yield element
                element.clear()


def _has_suspects(stream: IO[bytes]) -> bool:
    last = b""
    while chunk := stream.read(1 << 20):
        if _SUSPECT.search(last + chunk):
            return True
        last = chunk[-32:]
    return False


def _error(shown: str | None) -> str:
    code = re.search(r"#[\w/!?]+|Err:\d+", shown or "")
    return f"the error {code[0]}" if code else "an error"


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _column(reference: str) -> int:
    """Return the column of a cell such as `AB7`, from 0."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
