"""One part in `show`, and the order of the parts in the report."""

import random
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest

from choicerank_spark import InputError, fit_in_memory, show
from choicerank_spark.display.part_axis import axis_of
from choicerank_spark.display.report import page
from tests.display import stored
from tests.run.by_parts import hours

CASE = hours()
EXPECTED = CASE.flows()


def report_data(file):
    return stored.data_in(file.read_text())


def test_show_picks_the_parts_that_have_the_keys(on_duckdb, tmp_path):
    vertices = CASE.vertices().assign(half=lambda x: np.where(x.hour < 3, "a.m.", "p.m."))
    output = on_duckdb.fit(vertices, CASE.edges(), by="half,hour").edges.parent
    node = int(CASE.departures[4].argmax())
    for where, flows in (("Hour=4", EXPECTED[4]), ({"half": "p.m."}, EXPECTED[3:].sum(axis=0))):
        found = show(output, node, top=99, edges_where=where)
        into = {x["src"]: x["expected_count"] for x in found.sources}
        assert into == pytest.approx({k: x for k, x in enumerate(flows[:, node]) if x}, rel=1e-5)
        out = {x["dst"]: x["probability"] * flows[node].sum() for x in found.targets}
        assert out == pytest.approx({k: x for k, x in enumerate(flows[node]) if x}, rel=1e-5)
    assert ", in half=p.m." in str(found)
    listed = " ".join(str(show(output, edges_where="hour=4", csv=tmp_path / "4.csv")).split())
    assert f"of {np.count_nonzero(EXPECTED[4])} edges, in hour=4" in listed
    assert f"12 nodes, {len(CASE.edges())} edges" in listed  # which is about the whole fit
    assert len((tmp_path / "4.csv").read_text().splitlines()) == 1 + np.count_nonzero(EXPECTED[4])
    with pytest.raises(InputError, match=r"whose hour is '9'.* \('a.m.', '0'\)"):
        show(output, edges_where="hour=9")
    with pytest.raises(InputError, match="keys, which are 'half', 'hour'; got 'day'"):
        show(output, edges_where="day=1")
    next((output / "edges_by").glob("*.parquet")).unlink()
    with pytest.raises(InputError, match="not a complete output"):
        show(output, edges_where="hour=4")
    with pytest.raises(InputError, match="this result has no parts"):
        fit_in_memory(CASE.edges(), vertices, sum_repeats=True).look_up(edges_where="hour=4")


def test_the_report_has_each_busy_edges_counts_in_each_part(tmp_path):
    vertices = CASE.vertices(lambda k: f"{8 + k}:00")
    fit_in_memory(CASE.edges(), vertices, by="hour").to_report(tmp_path / "r.html")
    data = report_data(tmp_path / "r.html")
    assert data["labels"] == [[k, f"{8 + k}:00"] for k in range(6)]
    assert (data["by"]["areTimes"], data["nodes_with_series"]) == (True, 12)
    assert len(data["series"]) > 40
    for edge, *flat in data["series"]:
        src, dst = (int(data["ids"][k]) for k in data["edges"][edge][:2])
        expected = {k: x for k, x in enumerate(EXPECTED[:, src, dst]) if x}
        assert dict(zip(flat[::2], flat[1::2], strict=True)) == pytest.approx(expected, rel=0.05)


def test_a_report_of_a_few_routes_among_many_has_all_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("choicerank_spark.display.report.excerpt.MAX_PART_ROWS", 20)
    stops = pd.DataFrame({"id": list("abc"), "seq": [1, 2, 3], "ons": [5, 2, 0], "offs": [0, 3, 4]})
    counts = pd.concat(stops.assign(route=k) for k in range(50))
    model = fit_in_memory(None, counts, all_pairs=True, by="route")
    model.to_report(tmp_path / "r.html", edges_where={"route": [3, 4]})
    data = report_data(tmp_path / "r.html")
    assert data["has_every_row"] and data["by"]["values"] == [["3", "4"]]


def test_the_report_stays_small_with_thousands_of_parts(tmp_path):
    case = hours(count=3000, nodes=60, visits=1, density=0.15)
    fit_in_memory(
        case.edges(), case.vertices("route {}".format).rename(columns={"hour": "r"}), by="r"
    ).to_report(tmp_path / "r.html")
    found = report_data(tmp_path / "r.html")
    assert 0 < found["nodes_with_series"] < 60 and not found["by"]["areTimes"]
    assert (tmp_path / "r.html").stat().st_size < page.MAX_BYTES


@pytest.mark.parametrize(
    ("name", "labels", "are_times"),
    [
        ("x", ["2024-03-01T09:00:00Z", "2024-03-01T10:00:00Z", "", "2024-03-01T12:00:00Z"], True),
        ("x", ["30/12/2023", "31/12/2023", "", "2/1/2024"], True),
        ("x", ["1/9/2024 23:00", "1/10/2024 0:00", "1/10/2024 1:00"], True),
        ("x", ["9 AM", "12 PM", "3 PM"], True),
        ("x", ["22:00", "23:00", "0:00", "1:00"], True),
        ("x", ["Nov 2023", "", "Jan 2024", "Feb 2024"], True),
        ("x", ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"], True),
        ("x", ["Friday", "Saturday", "Sunday", "Monday"], True),
        (
            "x",
            [f"{x.end_time:%Y-%m-%d}" for x in pd.period_range("2023-01", periods=30, freq="M")],
            True,
        ),
        ("hour", ["8", "9", "10", "", "12"], True),
        ("month", ["11", "12", "1"], True),
        ("date", ["20260227", "20260228", "20260301"], True),
        ("hour", ["6am-7am", "9am-10am", "10am-11am", "12pm-1pm", "1pm-2pm"], False),
        ("x", ["7:00 to 9:30", "9:30 to 16:00", "16:00 to 19:00"], False),
        ("period", ["AM Peak", "Evening", "Midday"], False),
        ("route", ["2", "10", "10a", "N9", "N10"], False),
    ],
)
def test_the_order_of_the_parts_and_the_gaps_between_times(name, labels, are_times):
    texts = list(filter(None, labels))
    given = random.Random(1).sample(texts, len(texts))
    axis = axis_of([(text,) for text in given], [name])
    assert (axis.labels, bool(axis.period), axis.values) == (labels, are_times, [texts])
    assert [labels[at] for at in axis.points] == given


def test_the_longest_unit_of_time_leads_whatever_the_order_of_the_keys():
    parts = [(hour, day, "9") for day in ("2026-03-01", "2026-03-02") for hour in ("9", "10")]
    assert axis_of(parts, ["hour", "date", "route"]).points.tolist() == [0, 1, 2, 3]
    days = [("Saturday", "2026-02-28"), ("Sunday", "2026-03-01"), ("Monday", "2026-03-02")]
    assert axis_of(days, ["weekday", "date"]).points.tolist() == [0, 1, 2]
    assert not axis_of([("9", "4"), ("10", "9")], ["hour", "route"]).period


@pytest.mark.parametrize(("days", "run", "points"), [(30, 24, 30), (1000, 72, 334)])
def test_many_times_are_drawn_in_runs_of_whole_days(days, run, points):
    times = [datetime(2020, 1, 1) + timedelta(hours=k) for k in range(24 * days)]
    axis = axis_of([(str(x),) for x in times], ["hour"])
    assert (len(axis.labels), axis.labels[0]) == (points, "2020-01-01 00:00:00")
    assert np.bincount(axis.points)[0] == run


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (lambda k: pd.Period("2024-01") + k, "2024-03"),
        (lambda k: pd.Interval(k, k + 1), "(2, 3]"),
        (lambda k: time(k, 30), "02:30:00"),
        (lambda k: pd.Timestamp(2024, 3, 1, k), "2024-03-01T02"),
    ],
)
def test_a_part_is_picked_as_its_key_is_written(key, text):
    result = fit_in_memory(CASE.edges(), CASE.vertices(key), by="hour")
    (busiest,) = result.look_up(top=1, edges_where={"hour": text}).edges
    assert busiest["expected_count"] == pytest.approx(EXPECTED[2].max(), rel=1e-5)
