"""The report in Chromium: the search, a node, the map, a phone and a printout."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from choicerank_spark import fit_in_memory
from tests.display import stored
from tests.display.in_browser import find, label, rows

pytestmark = pytest.mark.browser
STATIONS = ["Central", "Old Town", "Zürich HB", "Airport", "Harbour", "Old Mill"]
PLACES = {"latitude": [0, 1, 0, -1, 2, -2], "longitude": [179, 178, -179, 177, 179, -178]}


def test_search_and_click_through(opened):
    page = opened(STATIONS, *stored.ring(6), **PLACES)
    order = page.eval_on_selector_all("section:visible", "all => all.map(x => x.id)")
    assert order == ["answer", "trust", "explore", "places", "busiest", "method"]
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
    expect(page.locator("#search-note")).to_have_text("“nowhere” is not in this file.")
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
    expect(page.locator("#map")).to_be_hidden()
    for width in (360, 20, 1200, 360):  # as in a frame that is hidden and shown
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise(x => requestAnimationFrame(() => requestAnimationFrame(x)))")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_ranges_and_a_node_with_no_traffic(opened, report):
    graph = [[0, 1, 1, 0], [0] * 4, [0] * 4, [0] * 4]
    model = fit_in_memory(graph, [0, 200, 600, 0], [800, 0, 0, 0], count_interval=0.9)
    model.to_report(report)
    page = opened()
    expect(page.locator("#targets")).to_contain_text("90% range")
    expect(page.locator("#targets")).to_contain_text("600 to 600")
    find(page, "3")
    expect(page.locator("#about")).to_contain_text("0 arrive on 0 edges")
    expect(page.locator("#diagram text")).to_have_count(0)


def test_names_are_shown_and_both_they_and_ids_are_found(opened):
    names = ["Central", "<b>Old</b> Town", "Mill", "Mill", None, "Harbour"]
    page = opened([f"s{k}" for k in range(6)], *stored.ring(6), name=names)
    find(page, "harb")
    expect(page.locator("#node")).to_have_text("Harbour")
    expect(page.locator("#sources td.name")).to_have_text(["s4", "Mill (s3)"])
    find(page, "s1")
    expect(page.locator("#node")).to_have_text("<b>Old</b> Town")


@pytest.mark.parametrize(
    ("typed", "found"),
    [
        ("São Paulo", "São_Paulo"),
        ("sao paulo", "São_Paulo"),
        ("https://en.wikipedia.org/wiki/S%C3%A3o_Paulo", "São_Paulo"),
        ("https://www.example.com/tents/?sort=price#top", "/tents"),
        ("example.com/index.php?page=tea", "/index.php?page=tea"),
        ("https://example.com", "/"),
        ("https://partner.org/tents/", "partner.org/tents"),
        ("http://www.whole.org/a", "https://whole.org/a/"),
        ("100%", "100%"),
    ],
)
def test_a_node_is_found_as_people_type_or_paste_it(opened, typed, found):
    ids = ["S%C3%A3o_Paulo", "S%C3%A3o_Paulo_FC", "/tents", "/tents/dome", "/", "/index.php"]
    ids += ["/index.php?page=tea", "partner.org/tents", "https://whole.org/a/", "100%", "a", "b"]
    page = opened(ids, *stored.ring(12))
    find(page, typed)
    expect(page.locator("#node")).to_have_text(found)


def test_an_id_that_the_file_left_out_opens_no_other_node(opened):
    # The first node is the quietest, and its id begins many others.
    page = opened(range(12, 10_032), *stored.ring(10_020))
    before = page.locator("#node").inner_text()
    find(page, "16")
    expect(page.locator("#search-note")).to_contain_text(
        "“16” is not in this file. The file has only the busiest 10,000 nodes."
    )
    expect(page.locator("#node")).to_have_text(before)
    second = page.locator("#matches a").nth(1).inner_text()
    for key in ("ArrowUp", "ArrowDown", "ArrowDown", "Enter"):
        page.press("#search", key)
    expect(page.locator("#node")).to_have_text(second)


def test_another_nodes_table_begins_at_its_top(opened):
    src, dst = np.divmod(np.arange(1600), 40)
    page = opened([f"n{k}" for k in range(40)], src, dst, 1 + np.arange(1600))
    page.locator("#targets").get_by_text("n2", exact=True).click()
    expect(page.locator("#node")).to_have_text("n2")
    top, height = page.eval_on_selector("#targets", "x => [x.scrollTop, x.scrollHeight]")
    assert top == 0 and height > 900


@pytest.mark.parametrize("node", ["A&b=c #d", "/" + "long/" * 30 + "A" + "/long" * 30])
def test_a_link_leads_to_the_same_node_after_another_fit(opened, node):
    ids, (src, dst, counts) = [node, node.replace("A", "B"), "x", "y"], stored.ring(4)
    page = opened(ids, src, dst, counts)
    find(page, "y")
    expect(page.locator("#node")).to_have_text("y")
    page.locator("#targets a").nth(1).click()  # 160 go to the first node, and 170 to the second
    expect(page.locator("#about")).to_contain_text("210 leave")
    at = "#" + page.url.split("#", 1)[1]
    page = opened(ids[::-1], src, dst, counts, at=at)
    expect(page.locator("#about")).to_contain_text("330 leave")  # as the last of the ring does
    page = opened(list("pqrs"), src, dst, counts, at=at)
    expect(page.locator("#search-note")).to_contain_text("is not in this file")


def test_a_pages_entries_and_exits_are_shown(opened, report):
    graph, views = [[0, 1], [1, 0]], [1000, 500]
    model = fit_in_memory(graph, views, entries=[700, 100], exits=[600, 200])
    assert "0 had 1,000 views, 700 entries, 600 exits" in str(model.look_up(0))
    model.to_report(report)
    expect(opened(at="#node=0").locator("#about")).to_contain_text(
        "Of its 1,000 views, 700 began a visit and 600 ended a visit. 300 arrive"
    )


def test_each_number_is_rounded_once_and_alike_in_every_table(opened):
    counts = {1234.4996: "1,234", 13.49999: "13", 12.5: "12", 2.44999: "2.4", 1.35: "1.4"}
    page = opened(range(6), [0] * 5, np.arange(1, 6), list(counts), at="#node=0")
    shares = [f"{x / sum(counts):.1%}" for x in counts]
    expected = [list(row) for row in zip(counts.values(), shares, strict=True)]
    assert [x[1:] for x in rows(page, "#targets")] == expected
    assert [x[2:] for x in rows(page, "#busiest")] == expected


def test_a_zoom_keeps_the_chosen_node_in_view(opened):
    page = opened(STATIONS, *stored.ring(6), at="#node=Old+Mill", **PLACES)  # which is in a corner
    for _ in range(4):
        page.click("#closer")
    node, frame = label(page, "map", "Old Mill").bounding_box(), page.locator("#map").bounding_box()
    for axis, size in (("x", "width"), ("y", "height")):
        assert node[axis] == pytest.approx(frame[axis] + frame[size] / 2, abs=60)


# What sticks out of the page, or out of a box that hides it.
CUT_OFF = """printed => [...document.querySelectorAll("table, svg, svg text, select")].filter(x => {
  const box = x.closest(".rows, .chart") ?? document.body;
  const [own, outer] = [x, box].map(y => y.getBoundingClientRect());
  return own.width && (own.right > Math.min(outer.right, innerWidth) + 1
    || own.left < outer.left - 1 || (printed && own.bottom > outer.bottom + 1));
}).map(x => x.outerHTML.slice(0, 200))"""


def test_a_phone_and_a_printout_cut_nothing_off(opened, report):
    ids = [f"https://example.com/catalogue/{'outdoor-' * 9}/item-{k}" for k in range(20)]
    nodes = pd.DataFrame({"id": ids, "traffic": 4e7 + 1e6 * np.arange(20)})
    nodes = nodes.assign(latitude=np.arange(20) % 4 / 9, longitude=np.arange(20) / 9)
    days = pd.concat(nodes.assign(day=f"2026-03-0{k} 00:00:00") for k in range(1, 9))
    fit_in_memory(None, days, all_pairs=True, by="day", count_interval=0.9).to_report(report)
    page = opened(width=360)
    assert page.evaluate(CUT_OFF, False) == []
    for chart in ("diagram", "map"):
        texts = page.locator(f"#{chart} text").all_text_contents()
        assert texts and all(x.startswith("http") and "…" in x and x[-1].isdigit() for x in texts)
    page = opened(width=1200)
    page.emulate_media(media="print")
    # In one step, since no script runs while a printout is laid out.
    narrowed = f"() => {{ document.body.style.width = '600px'; return ({CUT_OFF})(true); }}"
    assert page.evaluate(narrowed) == []
