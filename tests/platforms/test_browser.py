"""The report in Chromium, opened as a file. Any error or request fails a test."""

import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from choicerank_spark import fit_in_memory, show
from tests.display import stored
from tests.run.by_parts import hours

pytestmark = pytest.mark.browser
STATIONS = ["Central", "Old Town", "Zürich HB", "Airport", "Harbour", "Old Mill"]
PLACES = {"latitude": [0, 1, 0, -1, 2, -2], "longitude": [179, 178, -179, 177, 179, -178]}


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    assert program, "Install Chromium."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, tmp_path):
    file, faults = tmp_path / "report.html", []
    page = browser.new_context(offline=True).new_page()
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url == file.as_uri() or faults.append(request.url))

    def open_report(*tables, width=1000, **vertex_columns):
        if tables:
            show(stored.output(tmp_path / "out", *tables, **vertex_columns), report=file)
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(file.as_uri())
        return page

    yield open_report
    page.context.close()
    assert faults == []


def find(page, text):
    page.fill("#search", text)
    page.press("#search", "Enter")
    expect(page.locator("#matches a")).to_have_count(0)  # or closing would clear the next search


def label(page, chart, text):
    return page.locator(f"#{chart} text").get_by_text(text, exact=True)


def test_search_and_click_through(opened):
    page = opened(STATIONS, *stored.ring(6), **PLACES)
    order = page.eval_on_selector_all("section", "all => all.map(x => x.id)")
    assert order == ["answer", "trust", "explore", "places", "busiest", "convergence"]
    page.fill("#search", "old")
    assert sorted(page.locator("#matches a").all_inner_texts()) == ["Old Mill", "Old Town"]
    find(page, "zurich")
    expect(page.locator("#node")).to_have_text("Zürich HB")
    # The third of the ring: 110 and 120 come in, and 140 and 150 go out.
    expect(page.locator("#sources td")).to_have_text(
        ["Old Town", "120", "52.2%", "Central", "110", "47.8%"]
    )
    expect(page.locator("#targets td")).to_have_text(
        ["Harbour", "150", "51.7%", "Airport", "140", "48.3%"]
    )
    label(page, "diagram", "Airport").click()
    expect(page.locator("#node")).to_have_text("Airport")
    page.locator("#targets").get_by_text("Old Mill").click()
    expect(page.locator("#node")).to_have_text("Old Mill")
    page.go_back()
    expect(page.locator("#node")).to_have_text("Airport")
    page.fill("#search", "nowhere")
    expect(page.locator("#matches")).to_contain_text("No node")
    expect(label(page, "rounds", "Tolerance")).to_be_attached()


def test_the_map_has_north_up_across_the_date_line(opened):
    page = opened(STATIONS, *stored.ring(6), **PLACES)
    at = {name: label(page, "map", name).bounding_box() for name in STATIONS}
    assert at["Harbour"]["y"] < at["Central"]["y"] < at["Old Mill"]["y"]
    assert at["Airport"]["x"] < at["Central"]["x"] < at["Zürich HB"]["x"]
    label(page, "map", "Central").click()
    expect(page.locator("#legend")).to_contain_text("4 edges of Central")
    for button in ("closer", "closer", "further", "everywhere"):
        page.click(f"#{button}")
    expect(page.locator("#legend")).to_contain_text("The busiest 12 edges")


def test_a_line_joins_two_stations_of_one_city(opened):
    places = {"latitude": [59.331, 59.338], "longitude": [18.06, 18.08]}
    page = opened(["south", "north"], [0], [1], [5], **places)
    line = page.locator("#map path[stroke-opacity]").first.bounding_box()
    south, north = (label(page, "map", x).bounding_box() for x in ("south", "north"))
    ends = [line["x"], line["y"] + line["height"], line["x"] + line["width"], line["y"]]
    dots = [v for x in (south, north) for v in (x["x"] + x["width"] / 2, x["y"] + 25)]
    assert ends == pytest.approx(dots, abs=25)


def test_ids_stay_text(opened):
    places = {"latitude": np.arange(10.0), "longitude": np.arange(10.0) % 3}
    page = opened(stored.AWKWARD, *stored.ring(10), **places)
    for k, name in enumerate(stored.AWKWARD[:7]):
        find(page, name)
        expect(page.locator("#node")).to_have_text(name)
        label(page, "diagram", stored.AWKWARD[k + 1]).hover()
        expect(page.locator("#diagram")).to_contain_text(f"{name} → {stored.AWKWARD[k + 1]}")
    assert page.evaluate("[window.ran, document.images.length]") == [None, 0]


def test_a_large_graph_on_a_phone(opened):
    ids = [f"/catalogue/{'very-long-' * 8}/{k}" for k in range(50_000)]
    page = opened(ids, *stored.random_edges(50_000, 300_000), width=360)
    expect(page.locator("#explore")).to_contain_text("of the 50,000 nodes")
    find(page, ids[17])
    expect(page.locator("#node")).to_have_text(ids[17])
    expect(page.locator("#diagram text")).to_have_count(20)
    assert page.locator("#map").count() == 0
    for width in (360, 20, 1200, 360):  # as in a frame that is hidden and shown
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise(x => requestAnimationFrame(() => requestAnimationFrame(x)))")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_ranges_and_a_node_with_no_traffic(opened, tmp_path):
    graph = [[0, 1, 1, 0], [0] * 4, [0] * 4, [0] * 4]
    model = fit_in_memory(graph, [0, 200, 600, 0], [800, 0, 0, 0], count_interval=0.9)
    model.to_report(tmp_path / "report.html")
    page = opened()
    expect(page.locator("#targets")).to_contain_text("90% range")
    expect(page.locator("#targets")).to_contain_text("600 to 600")
    find(page, "3")
    expect(page.locator("#about")).to_contain_text("0 arrive on 0 edges")
    expect(page.locator("#diagram text")).to_have_count(0)


@pytest.mark.parametrize("name", ["hour", "<i>route</i>"])
def test_a_node_across_the_parts(opened, tmp_path, name):
    case, texts = hours(), ["9", "10", "</script>", "<img src=x>", "{a}", "{b|c}"]
    vertices = case.vertices(texts.__getitem__, "n{}".format).rename(columns={"hour": name})
    fit_in_memory(case.edges("n{}".format), vertices, by=name).to_report(tmp_path / "report.html")
    page, flows = opened(width=1600), case.flows()
    expect(page.locator("#parts h2")).to_have_text(f"The same node by {name}")
    for node in (3, 4):
        find(page, f"n{node}")
        expect(label(page, "parts-out", f"n{flows[:, node].sum(axis=0).argmax()}")).to_be_visible()
        expect(
            label(page, "parts-in", f"n{flows[:, :, node].sum(axis=0).argmax()}")
        ).to_be_visible()
    for text in ("</script>", "{a}", "{b|c}"):
        expect(label(page, "parts-in", text)).to_be_visible()
    if name == "hour":
        nine, ten = (label(page, "parts-in", x).last.bounding_box() for x in ("9", "10"))
        assert nine["x"] < ten["x"]
    page.locator("#parts-in").hover()
    expect(page.locator("#parts-in b")).to_have_text(re.compile("|".join(map(re.escape, texts))))


def test_names_are_shown_and_both_they_and_ids_are_found(opened):
    names = ["Central", "<b>Old</b> Town", "Mill", "Mill", None, "Harbour"]
    page = opened([f"s{k}" for k in range(6)], *stored.ring(6), name=names)
    find(page, "harb")
    expect(page.locator("#node")).to_have_text("Harbour")
    expect(page.locator("#sources td.name")).to_have_text(["s4", "Mill (s3)"])
    find(page, "s1")
    expect(page.locator("#node")).to_have_text("<b>Old</b> Town")
