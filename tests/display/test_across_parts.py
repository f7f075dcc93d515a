"""One part in `show`, and the order of the parts in the report."""

import json
import random
import re
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest

from choicerank_spark import InputError, fit_in_memory, show
from choicerank_spark.display import reports
from choicerank_spark.outputs.part_queries import axis_of
from tests.run.by_parts import hours

CASE = hours()
EXPECTED = CASE.flows()


def report_data(file):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', file.read_text())[1])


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
    assert list(data["parts"]["labels"].values()) == [f"{k}:00" for k in range(8, 14)]
    assert (data["parts"]["times"], data["parts"]["nodes"]) == (True, 12)
    assert len(data["parts"]["series"]) > 40
    for edge, *flat in data["parts"]["series"]:
        src, dst = (int(data["ids"][k]) for k in data["edges"][edge][:2])
        expected = {k: x for k, x in enumerate(EXPECTED[:, src, dst]) if x}
        assert dict(zip(flat[::2], flat[1::2], strict=True)) == pytest.approx(expected, rel=1e-2)


def test_the_report_stays_small_with_thousands_of_parts(tmp_path):
    case = hours(count=3000, nodes=60, visits=1, density=0.15)
    fit_in_memory(
        case.edges(), case.vertices("route {}".format).rename(columns={"hour": "r"}), by="r"
    ).to_report(tmp_path / "r.html")
    found = report_data(tmp_path / "r.html")["parts"]
    assert 0 < found["nodes"] < 60 and not found["times"]
    assert (tmp_path / "r.html").stat().st_size < reports.MAX_BYTES


@pytest.mark.parametrize(
    ("name", "texts", "are_times"),
    [
        ("x", ["2024-03-01T09:00:00Z", "2024-03-01T10:00:00Z", "2024-03-02T08:00:00Z"], True),
        ("x", ["30/12/2023", "2/1/2024", "10/1/2024"], True),
        ("x", ["1/9/2024 9:00", "1/10/2024 8:00", "1/10/2024 10:00"], True),
        ("x", ["12 AM", "9 AM", "12 PM", "1 PM"], True),
        ("x", ["Nov 2023", "Jan 2024", "Feb 2024"], True),
        ("x", ["Monday", "Friday", "Sunday"], True),
        ("hour", ["0", "9", "10"], True),
        ("route", ["2", "10", "10a", "N9", "N10"], False),
    ],
)
def test_the_order_of_the_parts(name, texts, are_times):
    given = random.Random(1).sample(texts, len(texts))
    axis, positions = axis_of([(text,) for text in given], [name])
    assert (axis.labels, axis.are_times) == (texts, are_times)
    assert [texts[at] for at in positions] == given


@pytest.mark.parametrize(("days", "unit", "points"), [(30, "day", 30), (1000, "3 days", 334)])
def test_many_times_are_summed_by_the_day(days, unit, points):
    times = [datetime(2020, 1, 1) + timedelta(hours=k) for k in range(24 * days)]
    axis, positions = axis_of([(str(x),) for x in times], ["hour"])
    assert (axis.unit, len(axis.labels), axis.labels[0]) == (unit, points, "2020-01-01")
    assert np.bincount(positions)[0] == 24 * -(-days // 400)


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
