"""Reports: a table among titles, totals, footnotes and other tables."""

import re

import pytest

from choicerank_spark import InputError
from choicerank_spark.inputs.sources.schema import Field, Schema
from tests import reference as ref
from tests.inputs.sample_files import EDGES, saved

BODY = "/,50\n/x,20\n/y,5\n"
TABLE = "id,traffic\n" + BODY
ROWS = [("/", 50), ("/x", 20), ("/y", 5)]
DAYS = "day,users\n" + "".join(f"{k:04},{k}\n" for k in range(30_000))
# Each report, and the kinds and amounts of what it has besides the table.
REPORTS = {
    "a total below": (TABLE + "Total,75\n", {"total_rows": 75}),
    "a total above": ("id,traffic\nGrand Total,75\n" + BODY, {"total_rows": 75}),
    "a total of a top three": (TABLE + "TOTALS,900\n", {"total_rows": 900}),
    "a total by another name": (TABLE + "All pages,75\n", {"total_rows": 75}),
    "a total past the columns": ("id,traffic\n,75,Grand total\n" + BODY, {"total_rows": 75}),
    "subtotals": (
        "id,traffic\n/,50\n/x,20\nNorth total,70\n/y,5\nSouth total,5\nTotal,75\n",
        {"total_rows": 150},
    ),
    "a mean too": (TABLE + "Whole site,75\nAverage,25\n", {"total_rows": 100}),
    "numbered notes": (TABLE + "\n1,Closed in May\nSource: gates, 2031\n", {"lines_left_out": 2}),
    "a blank id": ("id,traffic\n/,50\n,9\n/x,20\n/y,5\n", {"blank_ids": 9}),
    "footnotes": (TABLE + "\n* Estimated, in part\nSource: our gates,\n", {"lines_left_out": 2}),
    "a table below": (TABLE + "\nevent,count\nscroll,4\n", {"lines_left_out": 2}),
    "a table below a comment": (TABLE + "# Events\nevent,n,m\nscroll,4,1\n", {"lines_left_out": 2}),
    "a long table above": (DAYS + "\n# Pages\n" + TABLE, {"lines_left_out": 30_001}),
    "a title": ("Views by page in May,\n,\n" + TABLE, {"lines_left_out": 1}),
}


@pytest.mark.parametrize("name", REPORTS)
def test_the_rest_is_left_out_aloud(read, notes, name):
    text, amounts = REPORTS[name]
    assert read(text) == ROWS
    assert {x["kind"]: x["amount"] for x in notes.adjustments} == amounts
    assert all("table [1].csv" in x["message"] for x in notes.adjustments)


def test_names_that_only_sound_like_totals_or_notes_stay(read, notes):
    rows = [("*Star", 4), ("All Saints", 7), ("Total", 3), ("Total Recall", 9), ("b", 60)]
    assert read("id,traffic\n" + "".join(f"{k},{x}\n" for k, x in rows)) == rows
    assert not notes.adjustments


def test_a_blank_line_within_the_table_ends_nothing(read):
    assert read("id,traffic\n/,50\n\n/x,20\n\n\n/y,5\n") == ROWS
    assert read("src,dst\na,b\n\nb,c\nc,d\n", EDGES) == [("a", "b"), ("b", "c"), ("c", "d")]


def test_total_is_a_node_if_an_edge_has_it(on_either, tmp_path):
    tables = saved(tmp_path, vertices="id,traffic\nTotal,8\na,2\nb,6\n", edges="Total,a\nTotal,b\n")
    model = on_either.fit(**tables)
    assert ref.by_edge(model.edges, "expected_count") == pytest.approx(
        {("Total", "a"): 2.4, ("Total", "b"): 5.6}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,traffic\na,1\n" + ",2\n" * 9, "9 rows of .*table.*most of them.*merged cells"),
        ("day,users\n1,5\n2,6\n\npage,views\n/,4\n", "Other tables.*'page', 'views'"),
        ("en,Home,40,0\nen,Zoo,30,0\n", "2: 'Home'.*--id-column N --traffic-column N"),
    ],
)
def test_refusals_name_the_file_and_guess_nothing(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert "table [1].csv" in str(caught.value)


def test_a_bad_value_is_shown_with_its_file(on_either, tmp_path):
    (tmp_path / "v").mkdir()
    saved(tmp_path / "v", may="id,traffic\na,1\n", june="id,traffic\nb,lots\nc,2\n")
    with pytest.raises(InputError, match=re.escape(f"'b' ('lots') in {tmp_path}/v/june.csv")):
        on_either.fit(tmp_path / "v", **saved(tmp_path, edges="src,dst\na,b\n"))


def test_quotes_in_a_title_between_spaces_are_part_of_it(read):
    schema = Schema("vertices", (Field("id", "2"), Field("traffic", "3", numeric=True)))
    assert read('en "Heroes" 30 0\nen Home 40 0\n', schema) == [('"Heroes"', 30), ("Home", 40)]
    assert read('id traffic\nHome 40\n"New York" 3\n') == [("Home", 40), ("New York", 3)]
