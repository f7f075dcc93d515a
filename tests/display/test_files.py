"""The spreadsheet, and the report as a file. tests/platforms/test_browser.py opens it."""

import csv

import numpy as np
import pytest

from choicerank_spark import InputError, SetupError, fit, show
from choicerank_spark.display import browsing
from tests import reference as ref
from tests.display import stored


def rows_in(path):
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_no_id_is_a_formula_a_number_or_a_date(tmp_path):
    marked = ["=1+1", "+49 30", "-x", "@home", "\t=a", " =a", "'s-Hertogenbosch", "01001", "3/4"]
    marked += ["TRUE", "1 PM", "Jan 2020", "SEPT2", "1-Mar", "2020-01-05T10:00:00", "#N/A"]
    plain = ["a;=b", 'x,"y"\nz', "Zürich", "120", "a=b", "May", "Marathon 2", "1T5", "#top"]
    stored.output(tmp_path / "out", marked + plain, *stored.ring(25))
    show(tmp_path / "out", csv=tmp_path / "e.csv")
    rows = rows_in(tmp_path / "e.csv")
    for end in ("src", "dst"):
        assert {x[end] for x in rows} == {*(f"'{x}" for x in marked), *plain}
    assert [float(x["expected_count"]) for x in rows] == list(range(590, 90, -10))
    assert '"a;=b"' in (tmp_path / "e.csv").read_text()


def test_one_nodes_edges_with_a_loop_once(tmp_path):
    stored.output(tmp_path / "out", list("abc"), [0, 0, 1, 1], [0, 1, 0, 2], [5, 4, 3, 2])
    show(tmp_path / "out", "a", csv=tmp_path / "e.csv")
    assert [x["src"] + x["dst"] for x in rows_in(tmp_path / "e.csv")] == ["aa", "ba", "ab"]


@pytest.mark.parametrize(("counts", "rows"), [([5, 4, 9], ["ba", "aa"]), ([5, 9, 4], ["aa", "ab"])])
def test_a_loop_that_is_busiest_on_one_side_only(tmp_path, counts, rows):
    stored.output(tmp_path / "out", list("ab"), [0, 0, 1], [0, 1, 0], counts)
    show(tmp_path / "out", "a", csv=tmp_path / "e.csv", top=1)
    assert [x["src"] + x["dst"] for x in rows_in(tmp_path / "e.csv")] == rows


def test_more_edges_than_a_sheet_holds(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(browsing, "MAX_ROWS", 5)
    show(stored.output(tmp_path / "out", range(9), *stored.ring(9)), csv=tmp_path / "e.csv")
    assert len(rows_in(tmp_path / "e.csv")) == 5
    assert "only the busiest 5 of these 18 edges" in caplog.text


@pytest.mark.parametrize("kind", ["csv", "report"])
def test_no_file_is_lost(tmp_path, kind):
    out, mine = stored.output(tmp_path / "out", list("abc"), *stored.ring(3)), tmp_path / "mine"
    mine.write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="Pass --overwrite"):
        show(out, **{kind: mine})
    with pytest.raises(InputError, match="no node"):
        show(out, "d", overwrite=True, **{kind: mine})
    for path in (out, out / "summary.json", out / "edges" / "e.csv", "s3://bucket/e.csv"):
        with pytest.raises(InputError):
            show(out, overwrite=True, **{kind: path})
    with pytest.raises(SetupError, match="a folder that exists"):
        show(out, **{kind: tmp_path / "no" / "file"})
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("name", ["{}", "/<東京>/" + "é" * 400 + "/{}"])
def test_a_report_stays_under_five_megabytes_and_keeps_the_busiest_nodes(tmp_path, name):
    ids, (src, dst, counts) = (
        [*map(name.format, range(20_000))],
        stored.random_edges(20_000, 150_000),
    )
    show(stored.output(tmp_path / "out", ids, src, dst, counts), report=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    data = stored.data_in(page)
    assert 3e6 < len(page.encode()) < 5e6
    assert 100 < len(data["nodes"]) < data["sizes"]["nodes"] == 20_000
    traffic = np.bincount(src, counts, 20_000) + np.bincount(dst, counts, 20_000)
    kept = [int(data["ids"][node[0]].split("/")[-1]) for node in data["nodes"]]
    assert traffic[kept].tolist() == sorted(traffic, reverse=True)[: len(kept)]
    assert max(x for edge in data["edges"] for x in edge[:2]) < len(data["ids"])


@pytest.mark.parametrize("engine", ["local", pytest.param("sql", marks=pytest.mark.slow)])
def test_named_coordinates_reach_the_map_and_with_no_decay_change_no_flow(spark, tmp_path, engine):
    case = ref.planted(1, nodes=4)
    tables = case.write(tmp_path, y=[50, 51, 52, None], x=[10, 11, 12, 13])
    names = {"latitude_column": "y", "longitude_column": "x", "cost_decay": 0}
    model = fit(*tables, output=tmp_path / "out", report=True, engine=engine, **names)
    assert ref.matrix(model.edges, 4) == pytest.approx(
        ref.shares(case.weights, ref.newton(case)), abs=1e-6
    )
    data = stored.data_in((tmp_path / "out" / "report.html").read_text())
    places = {data["ids"][node]: place for node, *place in data["places"]}
    assert places == {"0": [50, 10], "1": [51, 11], "2": [52, 12]}
