"""The report in Chromium: parts, routes and loads, and the reports that Spark writes."""

import re

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from choicerank_spark import fit, fit_in_memory, show
from choicerank_spark.display.report import excerpt
from tests.display.in_browser import find, label, rows
from tests.platforms.tools import ROOT
from tests.run.by_parts import hours

pytestmark = pytest.mark.browser
# Outbound in the morning, 10 board at West and 4 of them leave at Mill, where 6 more board. Of the
# 12 then on board a quarter leave at Baths, alike from both stops.
STOPS = ["West", "Mill", "Baths", "East"]
BUSES = pd.concat(
    pd.DataFrame({"id": stops, "seq": range(4), "ons": [10, 6, 0, 0], "offs": [0, 4, 3, 9]})
    .assign(direction=direction, period=period)
    .assign(ons=lambda x, k=k: k * x.ons, offs=lambda x, k=k: k * x.offs)
    for direction, stops in (("out", STOPS), ("in", STOPS[::-1]))
    for period, k in (("am", 1), ("pm", 9))
)
LOADS = [("West", "Mill", 10), ("Mill", "Baths", 12), ("Baths", "East", 9)]
PAIRS = [("West", "Mill", 4), ("West", "Baths", 1.5), ("West", "East", 4.5)]
PAIRS += [("Mill", "Baths", 1.5), ("Mill", "East", 4.5)]


def assert_outbound(page, times):
    expect(page.locator("#part-loads h3")).to_contain_text("3 links, in the order of the stops")
    for within, expected in (("#part-loads", LOADS), ("#part-edges", PAIRS)):
        found = [x for x in rows(page, within) if x[2] != "0"]
        assert found == [[src, dst, f"{x * times:g}"] for src, dst, x in expected]
    widths = page.eval_on_selector_all(".bar", "all => all.map(x => x.offsetWidth)")
    assert np.divide(widths, widths[1]) == pytest.approx([10 / 12, 1, 9 / 12], abs=0.02)


def test_a_reader_picks_a_route_and_gets_its_pairs_and_loads_in_stop_order(opened, report):
    fit_in_memory(None, BUSES, all_pairs=True, by="direction,period").to_report(report)
    page = opened()
    expect(page.locator("#part-loads")).to_be_empty()
    page.get_by_label("direction").select_option("out")
    assert_outbound(page, 10)
    page.get_by_label("period").select_option("am")
    expect(page.locator("#part-about")).to_have_text(
        "There are 16 trips for direction out, period am."
    )
    assert_outbound(page, 1)
    page.locator("#part-edges").get_by_text("East").first.click()
    expect(page.locator("#about")).to_contain_text("period am: 9 arrive")
    assert_outbound(opened(at="#" + page.url.split("#")[1]), 1)
    expect(opened(at="#by.direction=up").locator("#part-about")).to_contain_text("not in this file")


def test_a_report_of_some_parts(opened, report):
    model = fit_in_memory(None, BUSES, all_pairs=True, by="direction,period")
    for where, times in (({"direction": "out"}, 10), (["direction=out", "period=am"], 1)):
        model.to_report(report, edges_where=where, overwrite=True)
        page = opened(at="#node=East")
        expect(page.locator("h1")).to_contain_text("Estimated trips, in direction=out")
        expect(page.locator("#answer")).to_contain_text(f"There are {16 * times} trips")
        expect(page.locator("#about")).to_contain_text(f"{9 * times} arrive")
        assert_outbound(page, times)


def test_parts_that_are_cut_short_are_never_added_up(opened, report, monkeypatch):
    monkeypatch.setattr(excerpt, "MAX_PART_ROWS", 60)
    case = hours()
    vertices = case.vertices().assign(half=lambda x: np.where(x.hour < 3, "early", "late"))
    fit_in_memory(case.edges(), vertices, by="half,hour").to_report(report)
    page = opened()
    page.get_by_label("half").select_option("late")
    expect(page.locator("#part-edges h3")).to_contain_text("the busiest 20 of")
    flows = case.flows()[int(page.get_by_label("hour").input_value())]
    for src, dst, shown in rows(page, "#part-edges"):
        assert float(shown) == pytest.approx(flows[int(src), int(dst)], abs=0.5)
    expect(page.locator("#about")).to_contain_text("for all parts together")


def test_a_route_is_whole_on_the_map_though_its_stops_have_no_page(opened, report, monkeypatch):
    stops = BUSES.assign(latitude=50.0, longitude=[10 + STOPS.index(x) / 100 for x in BUSES.id])
    add = excerpt.Excerpt.add_nodes
    monkeypatch.setattr(excerpt.Excerpt, "add_nodes", lambda *x: add(*x) or x[0].nodes.pop())
    named = {"latitude_column": "latitude", "longitude_column": "longitude", "cost_decay": 0}
    fit_in_memory(None, stops, all_pairs=True, by="direction,period", **named).to_report(report)
    page = opened(at="#by.direction=out")
    expect(page.locator("#scope")).to_contain_text("the busiest 3 of the 4 stops")
    expect(page.locator("#legend")).to_contain_text("The riders on 3 links, for direction out")


def test_the_loads_are_on_the_map(opened, report):
    # With one source, the trips are the arrivals: 70 pass along the first link, and 10 go on.
    stations = pd.DataFrame({"id": list("abc"), "ons": [70, 0, 0], "offs": [0, 60, 10]})
    stations = stations.assign(latitude=50.0, longitude=[10, 10.1, 10.2])
    track = pd.DataFrame({"src": list("ab"), "dst": list("bc")})
    fit_in_memory(None, stations, network=track, alpha=1, beta=0).to_report(report)
    page = opened()
    expect(page.locator("#legend")).to_contain_text("The riders on 2 links")
    widths = "all => all.map(x => x.getAttribute('stroke-width') - 0.4)"
    thin, thick = sorted(page.eval_on_selector_all("#map path[stroke-opacity]", widths))
    assert thick / thin == pytest.approx(7, rel=0.05)
    page.click("#everywhere")
    expect(page.locator("#legend")).to_contain_text("The busiest 2 pairs")


@pytest.mark.parametrize("name", ["hour", "<i>route</i>"])
def test_a_node_across_the_parts(opened, report, name):
    case, texts = hours(), ["9", "10", "</script>", "<img src=x>", "{a}", "{b|c}"]
    vertices = case.vertices(texts.__getitem__, "n{}".format).rename(columns={"hour": name})
    fit_in_memory(case.edges("n{}".format), vertices, by=name).to_report(report)
    page, flows = opened(width=1600), case.flows().sum(axis=0)
    expect(page.locator("#parts h2")).to_have_text(f"The same node by {name}")
    for node in (3, 4):
        find(page, f"n{node}")
        for side, counts in (("out", flows[node]), ("in", flows[:, node])):
            first = page.locator(f"#parts-{side}-legend span").first
            expect(first).to_have_text(f"n{counts.argmax()}")
    for text in ("</script>", "{a}", "{b|c}"):
        expect(label(page, "parts-in", text)).to_be_visible()
    page.locator("#parts-in").hover()
    expect(page.locator("#parts-in b")).to_have_text(re.compile("|".join(map(re.escape, texts))))
    page.locator("select").select_option("</script>")
    expect(page.locator("#part-about")).to_contain_text(f"for {name} </script>.")


def drawn_series(page):
    chart = "echarts.getInstanceByDom(document.getElementById('parts-out'))"
    return page.evaluate(f"{chart}.getOption().series[0]")


def steady(keys):
    vertices = pd.DataFrame({"when": np.repeat(keys, 2), "id": ["a", "b"] * len(keys)})
    links = pd.DataFrame({"src": ["a", "b"], "dst": ["b", "a"]})
    return fit_in_memory(links, vertices.assign(traffic_in=40, traffic_out=40), by="when")


def test_steady_traffic_is_a_flat_line_with_gaps_where_there_is_no_data(opened, report):
    days = pd.date_range("2024-01-01", periods=731).strftime("%Y-%m-%d")
    steady([*days[:101], *days[120:]]).to_report(report)
    page = opened()
    series = drawn_series(page)
    assert (series["type"], series["data"]) == ("line", [40] * 51 + [None] * 9 + [40] * 306)
    expect(page.locator("#answer")).to_contain_text("from 2024-01-01 to 2025-12-31")


def test_periods_that_are_no_times_are_bars(opened, report):
    steady(["AM Peak", "Midday", "PM Peak", "Evening"]).to_report(report)
    assert drawn_series(opened())["type"] == "bar"


@pytest.mark.parametrize("output", ["folder", "table:reported"])
def test_a_report_that_spark_wrote(opened, report, spark, tmp_path, output):
    counts = spark.createDataFrame(BUSES).repartition(5)
    options = {"all_pairs": True, "by": "direction,period"}
    if output == "folder":
        fit(counts, output=tmp_path, report=True, overwrite=True, **options)
    else:
        fit(counts, output=output, **options)
        show(output, spark=spark, report=report, edges_where="period=am")
    page = opened()
    page.get_by_label("direction").select_option("out")
    assert_outbound(page, 10 if output == "folder" else 1)


def test_the_example_buses(opened, report, on_duckdb):
    counts = ROOT / "examples" / "bus" / "counts.csv"
    model = on_duckdb.fit(counts, all_pairs=True, by="route,direction,period", id_column="stop")
    show(model.edges.parent, report=report)
    page = opened(at="#by.route=9&by.direction=out")
    given = pd.read_csv(counts, dtype={"route": str}).query("route == '9' and direction == 'out'")
    stops = given.groupby(["stop_sequence", "stop"], as_index=False).ons.sum()
    loads = rows(page, "#part-loads")
    assert [x[0] for x in loads] == list(stops.stop[:-1])
    assert loads[0][2] == f"{stops.ons[0]:.0f}"
