"""Workbooks."""

import dataclasses
import datetime
import itertools
import re
import zipfile

import openpyxl
import pytest
import xlwt

from choicerank_spark import InputError
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.declare import parse_conditions
from tests import reference as ref
from tests.inputs.sample_files import EDGES, VERTICES, archive, saved, workbook

HEAD = [["Gate counts, May"], [], ["id", "traffic"]]
SHEETS = {
    "About": [["These counts come from the gates."]],
    "Weekday": [*HEAD, [19.0, 1234.5], ["01001", 7], ["MB", 0.125], ["Total", 1241.625]],
    "Sunday": [*HEAD, [19.0, 3], ["MB", 4]],
}
WEEKDAY = [("01001", 7), ("19", 1234.5), ("MB", 0.125)]


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_sheet_by_name(read, tmp_path, suffix):
    assert read(workbook(tmp_path / f"b.{suffix}", SHEETS), sheet="weekday") == WEEKDAY


def test_the_only_sheet_that_fits_is_taken_and_two_are_a_question(read, tmp_path, notes):
    one = workbook(tmp_path / "one.xlsx", {k: SHEETS[k] for k in ("About", "Weekday")})
    assert read(archive({"one.xlsx": one.read_bytes()}), name="a.zip") == WEEKDAY
    assert "(one.xlsx) (sheet 'Weekday')" in notes.adjustments[0]["message"]
    book = workbook(tmp_path / "b.xlsx", SHEETS)
    assert read(book, sheet=3) == [("19", 3), ("MB", 4)]
    with pytest.raises(InputError, match=r"b.xlsx has 2 sheets.*'Weekday', 'Sunday'.*--sheet"):
        read(book)
    with pytest.raises(InputError, match="no sheet 'Monday'; it has 'About'"):
        read(book, sheet="Monday")


def test_a_number_typed_as_text_is_in_doubt_and_a_real_one_is_not(read, tmp_path):
    rows = [["id", "traffic", "note"], ["a", 3.125, "9.000"], ["b", 1e-12, ""]]
    assert read(workbook(tmp_path / "a.xlsx", {"S": rows})) == [("a", 3.125), ("b", 1e-12)]
    assert read(workbook(tmp_path / "a.xlsx", {"S": rows[:2]})) == [("a", 3.125)]
    book = workbook(tmp_path / "b.xlsx", {"S": [*rows, ["c", "3.000", ""]]})
    assert read(book, decimal="comma") == [("a", 3.125), ("b", 1e-12), ("c", 3000)]
    with pytest.raises(InputError, match=r"b.xlsx.*'3.000' may have.*--decimal comma"):
        read(book)


def test_midnight_keeps_its_time_and_a_date_gets_none(read, tmp_path):
    day = datetime.datetime(2031, 3, 2)
    rows = [["id", "traffic", "hour", "day", "clock"]]
    rows += [["a", 1, day.replace(hour=k), day.date(), datetime.time(k)] for k in (0, 8)]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    schema = Schema("vertices", (Field("hour"), Field("day"), Field("clock")))
    assert read(tmp_path / "b.xlsx", schema) == [
        (f"2031-03-02 0{k}:00:00", "2031-03-02", f"0{k}:00:00") for k in (0, 8)
    ]


def test_both_tables_in_one_workbook(on_either, tmp_path):
    sheets = {
        "Links": [["src", "dst"], [1, 2], [1, 3]],
        "May": [["id", "traffic"], [1, 8], [2, 2], [3, 6]],
        "June": [["id", "traffic"], [1, 8], [2, 6], [3, 2]],
    }
    book = workbook(tmp_path / "b.xlsx", sheets)
    assert ref.by_edge(on_either.fit(book, book, sheet="May").edges)["1", "3"] == pytest.approx(0.7)
    assert ref.by_edge(on_either.fit(f"{book}#June", book).edges)["1", "3"] == pytest.approx(0.3)


def test_a_damaged_workbook_and_one_with_a_stray_cell(read, tmp_path):
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read(archive({"[Content_Types].xml": "<x/>"}), name="a.xlsx")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "id", "x"
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match=r"far.xlsx has a sheet that does not fit.*stray cell"):
        read(tmp_path / "far.xlsx")


def with_cell(path, content, row=3):
    """Save the traffic of three nodes, with an error or a formula in one row of column B."""
    rows = [["id", "traffic", "kind"], ["a", 1, "x"], ["b", 2, "y"], ["c", 3, "x"]]
    rows[row - 1][1] = content
    if path.suffix == ".xlsx":
        return workbook(path, {"Counts": rows})
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Counts")
        for r, c in itertools.product(range(4), range(3)):
            if rows[r][c] == "#DIV/0!":
                sheet.row(r).set_cell_error(c, "#DIV/0!")
            else:
                sheet.write(r, c, xlwt.Formula("1+1") if rows[r][c] == "=1+1" else rows[r][c])
        book.save(str(path))
        return path
    rows[row - 1][1] = 777
    with zipfile.ZipFile(workbook(path, {"Counts": rows})) as saved_book:
        members = {name: saved_book.read(name) for name in saved_book.namelist()}
    cell = (  # as LibreOffice saves it
        '<table:table-cell xmlns:calcext="urn:calcext" table:formula="of:=1/0" '
        'office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#DIV/0!</text:p></table:table-cell>"
    )
    cell = cell if content == "#DIV/0!" else '<table:table-cell table:formula="of:=1+1"/>'
    old = r"<table:table-cell[^>]*777.*?</table:table-cell>"
    members["content.xml"] = re.sub(old, cell, members["content.xml"].decode())
    path.write_bytes(archive(members))
    return path


@pytest.mark.parametrize(
    ("suffix", "content", "row", "message"),
    [
        ("xlsx", "#N/A", 4, r"b.xlsx \(sheet 'Counts'\), cell B4 has an error\. Mend"),
        ("xlsx", "=1+1", 2, "cell B2 has a formula whose value was not saved. Open"),
        ("xls", "#DIV/0!", 3, "cell B3 has an error"),
        ("ods", "#DIV/0!", 3, "cell (B3 )?has an error"),  # older fastexcel cannot say where
        ("ods", "=1+1", 3, "a formula with no value"),
    ],
)
def test_an_error_or_an_unsaved_formula_is_named(read, tmp_path, suffix, content, row, message):
    with pytest.raises(InputError, match=message):
        read(with_cell(tmp_path / f"b.{suffix}", content, row))


def test_an_unsaved_formula_in_xls_gets_the_fix(on_either, tmp_path):
    edges = saved(tmp_path, e="src,dst\na,b\n")["e"]
    with pytest.raises(InputError, match=r"b.xls .*If they are formulas, open and save"):
        on_either.fit(with_cell(tmp_path / "b.xls", "=1+1"), edges)


def test_formulas_that_were_all_stored_as_0_are_not_taken_for_0(read, tmp_path):
    """XlsxWriter writes them so. A value that a spreadsheet program saved stands."""
    with zipfile.ZipFile(with_cell(tmp_path / "b.xlsx", "=1+1")) as book:
        members = {name: book.read(name).decode() for name in book.namelist()}
    sheet = members["xl/worksheets/sheet1.xml"]
    for value, is_calculated in ((0, False), (2, False), (0, True)):
        members["xl/worksheets/sheet1.xml"] = re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", sheet)
        if is_calculated:
            members["xl/workbook.xml"] = members["xl/workbook.xml"].replace("fullCalcOnLoad", "x")
        (tmp_path / "c.xlsx").write_bytes(archive(members))
        if value or is_calculated:
            assert read(tmp_path / "c.xlsx")[1] == ("b", value)
        else:
            with pytest.raises(InputError, match="cell B3 has a formula whose value was not saved"):
                read(tmp_path / "c.xlsx")


def test_errors_matter_only_in_the_rows_and_columns_that_are_used(read, reader, tmp_path):
    rows = [["id", "traffic", "kind", "rate"], ["a", 1, "x", "#DIV/0!"], ["b", "#N/A", "y", 1]]
    book = workbook(tmp_path / "b.xlsx", {"Counts": rows + [[None] * 3 + ["#DIV/0!"]] * 9})
    where = parse_conditions("kind=x", "vertices_where")
    assert read(book, dataclasses.replace(VERTICES, where=where)) == [("a", 1)]
    links = workbook(tmp_path / "e.xlsx", {"Links": [["src", "dst"], ["a", "#REF!"], ["a", "b"]]})
    with pytest.raises(InputError, match="cell B2 has an error"):
        read(links, EDGES)
    rows = [[None, "A", "B", "C"], ["A", 0, 3, 1], ["B", "#N/A", 0, 2], ["C", 1, 1, 0]]
    with pytest.raises(InputError, match="cell B3 has an error"):
        reader().matrix(workbook(tmp_path / "m.xlsx", {"OD": rows}))
