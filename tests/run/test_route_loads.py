"""The loads along a route, the riders who are already aboard, and an order from another table."""

import pandas as pd
import pytest

from choicerank_spark import InputError, fit_in_memory, show
from tests.run.by_parts import frame

# 12 are aboard at A. Of the 20 who leave it, 5 get off at B; of the 25 who leave that, 15 at C.
COUNTS = pd.DataFrame(
    {"id": list("ABCD"), "seq": [1, 2, 5, 9], "ons": [8, 10, 6, 0], "offs": [0, 5, 15, 16]}
)
OWN_FLOWS = {"AB": 2, "AC": 3.6, "AD": 2.4, "BC": 6, "BD": 4, "CD": 6}
PLAIN = COUNTS.assign(ons=[20, 10, 6, 0])


def in_order(loads):
    return [(x.src + x.dst, round(x.load, 4)) for x in frame(loads).itertuples()]


def flows(edges):
    return {x.src + x.dst: round(x.expected_count, 4) for x in frame(edges).itertuples()}


def test_a_route_has_its_loads_in_the_order_of_its_stops():
    model = fit_in_memory(PLAIN.iloc[::-1], all_pairs=True)
    assert in_order(model.loads) == [("AB", 20), ("BC", 25), ("CD", 16)]
    assert model.loads.position.tolist() == [1, 2, 3]
    assert [x["load"] for x in model.look_up(top=2).links] == pytest.approx([20, 25])


def test_evaluate_scores_the_loads_of_one_route(on_duckdb):
    truth = pd.DataFrame({"src": list("AABC"), "dst": list("BDDD"), "count": [5, 15, 12, 6]})
    scores = on_duckdb.evaluate(truth, model=on_duckdb.fit(PLAIN, all_pairs=True).output).summary
    assert scores["load_error"]["choicerank"] == pytest.approx((0 + 2 + 17) / (20 + 27 + 33))


def test_a_loop_and_an_empty_bus():
    ons, offs = [5, 2, 0, 3, 0], [0, 1, 6, 0, 3]
    counts = pd.DataFrame({"id": list("ABCAB"), "seq": range(5), "ons": ons, "offs": offs})
    model = fit_in_memory(counts, all_pairs=True)
    assert in_order(model.loads) == [("AB", 5), ("BC", 6), ("CA", 0), ("AB", 3)]
    assert model.loads.load[2] == 0


@pytest.mark.parametrize(
    "load",
    [
        [20, 25, 16, 0],
        [12, 20, 25, 16],
        [12, None, None, None],
        [12, 0, 0, 0],
        [20, None, None, None],
    ],
    ids=["leaving", "reaching", "first alone", "first and zeros", "first on leaving"],
)
def test_riders_aboard_are_in_the_loads_and_on_no_edge(load):
    model = fit_in_memory(COUNTS.assign(riders=load), all_pairs=True, load_column="riders")
    assert flows(model.edges) == OWN_FLOWS
    assert in_order(model.loads) == [("AB", 20), ("BC", 25), ("CD", 16)]
    assert model.vertices.traffic_out.tolist() == pytest.approx([8, 10, 6, 0])
    assert model.vertices.traffic_in.tolist() == pytest.approx([0, 2, 9.6, 12.4])
    assert model.summary["arrivals_missed"] < 1e-6 and model.summary["warnings"] == []


def test_several_routes_with_riders_who_stay_and_a_first_stop_where_none_board(on_either):
    routes = {
        "aboard": COUNTS.assign(load=[20, 25, 16, 0]),
        "none board": COUNTS.assign(ons=[0, 10, 6, 0], load=[20, 25, 16, 0]),
        "stay": PLAIN.assign(offs=[0, 5, 15, 7], load=[20, 25, 16, 9]),
    }
    counts = pd.concat(x.assign(route=k) for k, x in routes.items())
    model = on_either.fit(counts, all_pairs=True, by="route", load_column="load")
    loads, parts = frame(model.loads).sort_values("position"), frame(model.edges_by)
    for route in routes:
        assert in_order(loads[loads.route == route]) == [("AB", 20), ("BC", 25), ("CD", 16)]
    assert flows(parts[parts.route == "aboard"]) == OWN_FLOWS
    assert flows(parts[parts.route == "none board"]) == {"BC": 6, "BD": 4, "CD": 6}
    assert [x["position"] for x in show(model.output, edges_where="route=stay").links] == [1, 2, 3]


@pytest.mark.parametrize("named", [{}, {"order_column": "stop_sequence"}])
def test_a_joined_table_supplies_the_order(on_either_slowly, named):
    back = PLAIN.assign(id=list("DCBA"))
    both = pd.concat([PLAIN.assign(way=0), back.assign(way=1)])
    pattern = both[["way", "id", "seq"]].rename(columns={"seq": "stop_sequence"})
    counts = pd.concat(both.drop(columns="seq").assign(period=x) for x in ("am", "pm"))
    options = {"all_pairs": True, "by": "way,period", "join_vertices": pattern, **named}
    loads = frame(on_either_slowly.fit(counts, **options).loads).sort_values("position")
    assert in_order(loads.query("way == 1 and period == 'pm'")) == [
        ("DC", 20),
        ("CB", 25),
        ("BA", 16),
    ]
    assert in_order(loads.query("way == 0 and period == 'am'")) == [
        ("AB", 20),
        ("BC", 25),
        ("CD", 16),
    ]


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (COUNTS, {"load_column": "riders"}, "has a column 'riders'.*--load-column"),
        (COUNTS.drop(columns="seq").assign(n=1), {"load_column": "n"}, "is for a route"),
        (COUNTS.assign(n=["20", "2O", "", ""]), {"load_column": "n"}, "load is not a number.*'B'"),
        (PLAIN.assign(load="peak"), {"by": "load"}, "has a column 'load' of its own"),
        (
            PLAIN.drop(columns="seq"),
            {"join_vertices": pd.DataFrame({"id": list("ABCDA"), "seq": range(5)})},
            "several numbers for 'A'",
        ),
        (
            PLAIN,
            {"join_vertices": PLAIN[["id"]].assign(name="x"), "order_column": "rank"},
            "has a column 'rank'.*--order-column",
        ),
    ],
)
def test_refusals(counts, options, message):
    with pytest.raises(InputError, match=message):
        fit_in_memory(counts, all_pairs=True, **options)
