"""Workbooks and wide matrices."""

import dataclasses
import itertools
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from choicerank_spark import InputError
from choicerank_spark.inputs.files import cell_errors
from choicerank_spark.options.declare import parse_conditions
from choicerank_spark.relations.expression import col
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
    assert read(archive({"one.xlsx": one.read_bytes()})) == WEEKDAY
    assert "(one.xlsx) (sheet 'Weekday')" in notes.adjustments[0]["message"]
    book = workbook(tmp_path / "b.xlsx", SHEETS)
    assert read(book, sheet=3) == [("19", 3), ("MB", 4)]
    with pytest.raises(InputError, match=r"b.xlsx has 2 sheets.*'Weekday', 'Sunday'.*--sheet"):
        read(book)
    with pytest.raises(InputError, match="no sheet 'Monday'; it has 'About'"):
        read(book, sheet="Monday")


def test_a_number_typed_as_text_is_warned_of_and_a_real_one_is_not(read, tmp_path, notes):
    rows = [["id", "traffic", "note"], ["a", 3.125, "9.000"], ["b", 0.5, ""]]
    assert (read(workbook(tmp_path / "a.xlsx", {"S": rows}))[0], notes.warnings) == (
        ("a", 3.125),
        [],
    )
    book = workbook(tmp_path / "b.xlsx", {"S": [*rows, ["c", "3.000", ""]]})
    assert (read(book, decimal="comma"), notes.warnings) == (
        [("a", 3.125), ("b", 0.5), ("c", 3000)],
        [],
    )
    assert read(book)[2] == ("c", 3)
    assert re.search(r"b.xlsx.*'3.000' may have.*read as 3\..*--decimal comma", notes.warnings[0])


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
        read(archive({"[Content_Types].xml": "<x/>"}))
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
    cell = '<table:table-cell table:formula="of:=1+1"/>'
    if content == "#DIV/0!":  # as LibreOffice saves it
        cell = (
            '<table:table-cell xmlns:calcext="urn:calcext" table:formula="of:=1/0" '
            'office:value-type="string" office:string-value="" calcext:value-type="error">'
            "<text:p>#DIV/0!</text:p></table:table-cell>"
        )
    old = r"<table:table-cell[^>]*777.*?</table:table-cell>"
    members["content.xml"] = re.sub(old, cell, members["content.xml"].decode())
    path.write_bytes(archive(members))
    return path


@pytest.mark.parametrize(
    ("suffix", "content", "row", "message"),
    [
        ("xlsx", "#N/A", 4, r"b.xlsx \(sheet 'Counts'\), cell B4 has the error #N/A\. Mend"),
        ("xlsx", "=1+1", 2, "cell B2 has a formula whose value was not saved. Open"),
        ("xls", "#DIV/0!", 3, "cell B3 has the error #DIV/0!"),
        ("ods", "#DIV/0!", 3, "cell B3 has the error #DIV/0!"),
        ("ods", "=1+1", 4, "cell B4 has a formula whose value was not saved"),
    ],
)
def test_an_error_or_an_unsaved_formula_is_named(read, tmp_path, suffix, content, row, message):
    with pytest.raises(InputError, match=message):
        read(with_cell(tmp_path / f"b.{suffix}", content, row))


def test_an_unsaved_formula_in_xls_gets_the_fix(on_either, tmp_path):
    edges = saved(tmp_path, e="src,dst\na,b\n")["e"]
    with pytest.raises(InputError, match=r"b.xls .*If they are formulas, open and save"):
        on_either.fit(with_cell(tmp_path / "b.xls", "=1+1"), edges)


def test_formulas_that_were_all_stored_as_0_are_not_taken_for_0(tmp_path):
    """XlsxWriter writes them so. A value that a spreadsheet program saved stands."""
    with zipfile.ZipFile(with_cell(tmp_path / "b.xlsx", "=1+1")) as book:
        members = {name: book.read(name).decode() for name in book.namelist()}
    sheet = members["xl/worksheets/sheet1.xml"]
    for value, is_calculated, cells in ((0, False, [(2, 1)]), (2, False, []), (0, True, [])):
        members["xl/worksheets/sheet1.xml"] = re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", sheet)
        if is_calculated:
            members["xl/workbook.xml"] = members["xl/workbook.xml"].replace("fullCalcOnLoad", "x")
        (tmp_path / "c.xlsx").write_bytes(archive(members))
        assert list(cell_errors.texts_for(str(tmp_path / "c.xlsx"), "Counts")) == cells


def test_errors_matter_only_in_the_rows_and_columns_that_are_used(read, reader, tmp_path):
    rows = [["id", "traffic", "kind", "rate"], ["a", 1, "x", "#DIV/0!"], ["b", "#N/A", "y", 1]]
    book = workbook(tmp_path / "b.xlsx", {"Counts": rows + [[None] * 3 + ["#DIV/0!"]] * 9})
    where = parse_conditions("kind=x", "vertices_where")
    assert read(book, dataclasses.replace(VERTICES, where=where)) == [("a", 1)]
    links = workbook(tmp_path / "e.xlsx", {"Links": [["src", "dst"], ["a", "#REF!"], ["a", "b"]]})
    with pytest.raises(InputError, match="cell B2 has the error #REF!"):
        read(links, EDGES)
    rows = [[None, "A", "B", "C"], ["A", 0, 3, 1], ["B", "#N/A", 0, 2], ["C", 1, 1, 0]]
    with pytest.raises(InputError, match="cell B3 has the error #N/A"):
        reader().matrix(workbook(tmp_path / "m.xlsx", {"OD": rows}))


CELLS = {("A", "B"): 30, ("A", "19"): 10, ("B", "A"): 25, ("B", "B"): 1, ("19", "B"): 7}
MATRICES = {
    "bare": ",A,B,19\nA,0,30,10\nB,25,1,0\n19,,7,-\n",
    "in another order": "from\\to;19;B;A\nB;0;1;25\n19;0;7;0\nA;10;30;0\n",
    "with a title, margins and a note": (
        "Trips in May,,,,\nExit,Entry,,,\n,A,B,19,Exits\nA,0,30,10,40\nB,25,1,0,26\n19,0,7,0,7\n"
        "Entries,25,38,10,73\n,,,,\nSource: the gates,,,,\n"
    ),
    "with totals first": ",Total,A,B,19\nTotal,73,25,38,10\nA,40,,30,10\nB,26,25,1,\n19,7,,7,\n",
    "with unnamed margins": ",A,B,19,\nA,0,30,10,40\nB,25,1,0,26\n19,0,7,0,7\n,25,38,10,73\n",
    "without a corner, as from R": '"A" "B" "19"\n"A" 0 30 10\n"B" 25 1 0\n"19" 0 7 0\n',
    "with names beside codes": "code,name,A,B,19\nA,Ash,0,30,10\nB,Bay,25,1,0\n19,Elm,0,7,0\n",
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(reader, tmp_path, name):
    cells = reader().matrix(saved(tmp_path, od=MATRICES[name])["od"])
    assert ref.by_edge(cells, "count") == CELLS


@pytest.mark.parametrize(("header", "zone"), [("01,02,03", "0{}"), ("1.0,2.0,3.0", "{}")])
def test_labels_that_one_axis_has_as_numbers(reader, tmp_path, header, zone):
    cells = reader().matrix(saved(tmp_path, od=f",{header}\n1,1,2,3\n2,3,0,0\n3,0,0,0\n")["od"])
    pairs = {(1, 1): 1, (1, 2): 2, (1, 3): 3, (2, 1): 3}
    assert ref.by_edge(cells, "count") == {tuple(map(zone.format, k)): x for k, x in pairs.items()}


@pytest.mark.parametrize(
    "text",
    [
        "0,2,3\n4,0,1\n5,6,0\n",
        "A,B,C\n0,2,3\n4,0,1\n5,6,0\n",
        "src,dst,count\n1,2,5\n2,3,6\n",
        "von,nach,n\na,b,5\nb,c,6\nc,a,2\n",
        "von,nach,n\n1,2,5\n1,3,6\n",
    ],
)
def test_what_is_no_labelled_matrix_is_refused(reader, tmp_path, text):
    with pytest.raises(InputError, match=r"od.csv has no matrix with labels on both axes"):
        reader().matrix(saved(tmp_path, od=text)["od"])


def test_other_labels_on_each_axis(reader, on_arrow, tmp_path):
    path = saved(tmp_path, od="home,X,Y\nA,1,2\nB,0,5\n")["od"]
    assert ref.by_edge(reader().matrix(path), "count") == {
        ("A", "X"): 1,
        ("A", "Y"): 2,
        ("B", "Y"): 5,
    }
    with pytest.raises(InputError, match=r"no column 'src'.* if it is a wide matrix"):
        on_arrow.prepare(path, format="counts")


def test_a_workbooks_matrix_transposed(on_either, tmp_path):
    rows = [["Exits down, entries across"], [None, "A", "B", 19.0, "Exits"]]
    rows += [["A", 0, 30, 10, 40], ["B", 25, 1, 0, 26], [19.0, 0, 7, 0, 7]]
    book = workbook(tmp_path / "od.xlsx", {"OD": [*rows, ["Entries", 25, 38, 10, 73]]})
    result = on_either.prepare(book, format="matrix", transpose=True)
    assert ref.by_edge(result.edges, "count") == {(b, a): x for (a, b), x in CELLS.items()}
    assert "total_rows" in [x["kind"] for x in result.summary["adjustments"]]


def test_a_crosstab_with_margins(reader):
    trips = pd.DataFrame([pair for pair, count in CELLS.items() for _ in range(count)])
    table = pd.crosstab(trips[0], trips[1], margins=True)
    assert ref.by_edge(reader().matrix(table), "count") == CELLS


def test_a_matrix_of_many_zones(reader, tmp_path):
    zones = range(100, 700)
    lines = (f"{a}," + ",".join(str(a * b % 11) for b in zones) for a in zones)
    text = "zone," + ",".join(map(str, zones)) + "\n" + "\n".join(lines)
    cells = reader().matrix(saved(tmp_path, od=text)["od"])
    wrong = cells.where(
        col("count") != col("src").cast("int") * col("dst").cast("int") % 11
    ).count()
    assert (cells.count(), wrong) == (sum(a % 11 > 0 for a in zones) ** 2, 0)


@pytest.mark.parametrize("columns", [{}, {"src_column": "1", "dst_column": "2"}])
@pytest.mark.parametrize("name", ["bare", "with a title, margins and a note"])
def test_counts_knows_a_matrix(on_either, tmp_path, name, columns):
    with pytest.raises(InputError, match=r"od.csv is a wide matrix.*--format matrix"):
        on_either.prepare(saved(tmp_path, od=MATRICES[name])["od"], format="counts", **columns)
