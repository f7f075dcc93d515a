"""`--network`: its links, the pairs that it makes, and its loads."""

from collections import Counter
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, fit_in_memory, show
from choicerank_spark.cli import main
from tests import reference as ref
from tests.run.by_parts import frame

# A loop with two equal ways from A to C, and a branch from the junction J.
TRACK = pd.DataFrame(
    [("A", "B", 2), ("B", "C", 2), ("A", "J", 1), ("J", "C", 3), ("J", "D", 5)],
    columns=["src", "dst", "minutes"],
)
GRAPH = nx.from_pandas_edgelist(TRACK, "src", "dst", "minutes")
IDS = list("ABCD")
COSTS = nx.floyd_warshall_numpy(GRAPH, [*IDS, "J"], "minutes")[:4, :4]
TRIPS = np.array([[0, 50, 90, 20], [40, 0, 70, 10], [80, 60, 0, 30], [35, 5, 25, 0]]) * 1.0
GATES = pd.DataFrame({"id": IDS, "traffic_out": TRIPS.sum(1), "traffic_in": TRIPS.sum(0)})
GRAVITY = {"alpha": 1, "beta": 0, "cost_decay": 0.3}
SEED = np.exp(-0.3 * COSTS) * (1 - np.eye(4))
FLOWS = ref.ipf(SEED, TRIPS.sum(1), TRIPS.sum(0))


def sent(flows):
    loads = Counter(dict.fromkeys(GRAPH.to_directed().edges, 0.0))
    for a, b in permutations(range(4), 2):
        ways = list(nx.all_shortest_paths(GRAPH, IDS[a], IDS[b], "minutes"))
        for link in (link for way in ways for link in pairwise(way)):
            loads[link] += flows[a, b] / len(ways)
    return pytest.approx(dict(loads), abs=1e-4)


def by_pair(table, column="load"):
    return frame(table).set_index(["src", "dst"])[column].to_dict()


def kinds(model):
    return {x["kind"] for x in model.summary["adjustments"]}


def test_the_pairs_have_the_shortest_costs_and_the_links_their_loads(on_either):
    model = on_either.fit(GATES, network=TRACK, **GRAVITY)
    edges = by_pair(model.edges, "expected_count")
    assert edges == pytest.approx(
        {(IDS[a], IDS[b]): FLOWS[a, b] for a, b in permutations(range(4), 2)}
    )
    assert by_pair(model.loads) == sent(FLOWS)
    assert frame(model.loads).columns.tolist() == ["src", "dst", "load", "cost"]
    assert sorted(frame(model.vertices).id) == IDS
    assert model.summary["loads"] == {"of": "network", "rows": 10}


def test_the_command_line_lists_the_busiest_links(tmp_path, capsys, no_session):
    GATES.to_csv(tmp_path / "gates.csv", index=False)
    TRACK.set_axis(["From", "To", "Run Time"], axis=1).to_csv(
        tmp_path / "t.csv", sep=";", index=False
    )
    words = f"fit --vertices {tmp_path}/gates.csv --network {tmp_path}/t.csv --output {tmp_path}/o"
    main(
        [
            *words.split(),
            "--src-column=From",
            "--dst-column=To",
            "--cost-decay=0.3",
            "--alpha=1",
            "--beta=0",
        ]
    )
    assert "The loads on 10 links" in capsys.readouterr().out
    (link,) = show(tmp_path / "o", top=1).links
    assert link["load"] == pytest.approx(max(sent(FLOWS).expected.values()))
    assert {(x["src"], x["dst"]) for x in show(tmp_path / "o", "D").links} == {
        ("D", "J"),
        ("J", "D"),
    }


def test_a_mean_cost_is_along_the_track():
    mean = (FLOWS * COSTS).sum() / FLOWS.sum()
    model = fit_in_memory(GATES, network=TRACK, alpha=1, beta=0, mean_cost=mean)
    assert model.summary["costs"]["decay"] == pytest.approx(0.3, rel=1e-3)


def test_each_part_has_its_loads(on_either_slowly):
    back = GATES.rename(columns={"traffic_in": "traffic_out", "traffic_out": "traffic_in"})
    hours = pd.concat([GATES.assign(Hour=8), back.assign(Hour=17)])
    model = on_either_slowly.fit(hours, network=TRACK, by="Hour", **GRAVITY)
    loads = frame(model.loads)
    assert loads.columns.tolist() == ["Hour", "src", "dst", "load", "cost"]
    assert by_pair(loads[loads.Hour == 8]) == sent(FLOWS)
    assert by_pair(loads[loads.Hour == 17]) == sent(FLOWS.T)
    assert by_pair(pd.DataFrame(show(model.output, edges_where="hour>=12").links)) == sent(FLOWS.T)
    assert by_pair(pd.DataFrame(show(model.output).links)) == sent(FLOWS + FLOWS.T)


@pytest.mark.parametrize(
    "track",
    [
        pd.concat([TRACK, TRACK.rename(columns={"src": "dst", "dst": "src"})]),
        pd.concat(
            [TRACK, TRACK.assign(minutes=9), pd.DataFrame([("A", "A", 1)], columns=TRACK.columns)]
        ),
        pd.concat([TRACK, pd.DataFrame([("B", "D", np.inf)], columns=TRACK.columns)]),
        TRACK.replace({"A": "a"}),
    ],
    ids=["both ways", "repeats and a loop", "a closed link", "another case"],
)
def test_other_ways_to_list_the_same_track(track):
    loads = fit_in_memory(GATES, network=track, **GRAVITY).loads
    assert by_pair(loads.replace({"a": "A"})) == sent(FLOWS)


def test_a_junction_may_have_a_row_of_zeros():
    with_row = pd.concat([GATES, pd.DataFrame([("J", 0, 0)], columns=GATES.columns)])
    found, plain = (fit_in_memory(x, network=TRACK) for x in (with_row, GATES))
    assert by_pair(found.loads) == pytest.approx(by_pair(plain.loads))
    assert "decay_chosen" in kinds(found)


def test_links_run_one_way_if_any_has_its_reverse():
    ring = pd.DataFrame({"src": [1, 2, 3, 3, 4], "dst": [2, 3, 1, 4, 3]})
    gates = pd.DataFrame({"id": [1, 2], "traffic_out": [7, 4], "traffic_in": [4, 7]})
    model = fit_in_memory(gates, network=ring)
    assert by_pair(model.loads) == {(1, 2): 7, (2, 3): 4, (3, 1): 4, (3, 4): 0, (4, 3): 0}
    assert set(model.loads.cost) == {1}


def test_costs_are_kilometres_from_coordinates_which_a_junction_may_have_too():
    gates = pd.DataFrame({"id": [1, 2], "traffic_out": [7, 4], "traffic_in": [4, 7]})
    places = pd.DataFrame({"id": ["1", "2", "x", "y"], "lat": [0, 0, 0, 3], "lon": [0, 3, 1, 1]})
    track = pd.DataFrame({"src": ["1", "x", "1", "y"], "dst": ["x", "2", "y", "2"]})
    model = fit_in_memory(gates, network=track, join_vertices=places)
    assert by_pair(model.loads, "cost")["x", "2"] == pytest.approx(2 * 111.195, rel=1e-5)
    assert (by_pair(model.loads)["x", "2"], by_pair(model.loads)["y", "2"]) == (7, 0)


def test_a_cost_is_used_before_coordinates_even_if_those_are_named():
    placed, named = (
        GATES.assign(y=[0, 1, 2, 3], x=0),
        {"latitude_column": "y", "longitude_column": "x"},
    )
    assert by_pair(fit_in_memory(placed, network=TRACK, **named, **GRAVITY).loads) == sent(FLOWS)


def test_a_junction_may_have_a_name_among_stations_that_are_numbers(on_duckdb):
    track = pd.DataFrame({"src": ["1", "J"], "dst": ["J", "2"]})
    gates = (
        pd.DataFrame({"id": [1, 2], "traffic_out": [x, 4], "traffic_in": [4, x]}) for x in (7, 5)
    )
    now, before = (on_duckdb.fit(x, network=track).output for x in gates)
    changes = by_pair(pd.DataFrame(show(now, against=before).links), "change")
    assert changes == {("1", "J"): 2, ("J", "2"): 2, ("2", "J"): 0, ("J", "1"): 0}


def test_pairs_with_no_way_are_no_edge_and_are_reported():
    model = fit_in_memory(GATES, network=pd.DataFrame({"src": ["A", "C"], "dst": ["B", "D"]}))
    assert set(by_pair(model.edges, "probability")) == {
        ("A", "B"),
        ("B", "A"),
        ("C", "D"),
        ("D", "C"),
    }
    assert any("no way for 8 of the 12 pairs" in x for x in model.summary["warnings"])


def test_round_trips_load_no_link():
    trips = TRIPS + 10 * np.eye(4)
    gates = GATES.assign(traffic_out=trips.sum(1), traffic_in=trips.sum(0))
    model = fit_in_memory(gates, network=TRACK, round_trips=True, **GRAVITY)
    flows = ref.ipf(np.exp(-0.3 * COSTS), trips.sum(1), trips.sum(0))
    assert_allclose(model.expected_counts.toarray(), flows, atol=1e-4)
    assert by_pair(model.loads) == sent(flows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": TRACK.replace({"A": "A "})}, "spells 'A' in another way"),
        ({"network": TRACK.assign(src="x", dst="y")}, "share no id"),
        ({"network": TRACK.assign(minutes=[2, 2, -1, 3, 5])}, "cost is negative, .* 'A' → 'J'"),
        ({"network": TRACK.assign(minutes=[2, 2, None, 3, 5])}, "cost is negative, missing"),
        ({"network": TRACK.assign(minutes=[2, 2, 1e20, 3, 5])}, "Write inf for a link"),
        ({"network": TRACK, "edges": TRACK}, "give it or --edges"),
        ({"network": TRACK, "weight_column": "minutes"}, "leave out --weight-column"),
        ({"network": TRACK, "all_pairs": True, "order_column": "id"}, "without --edges, --network"),
    ],
)
def test_refusals(on_duckdb, options, message):
    with pytest.raises(InputError, match=message):
        on_duckdb.fit(GATES, **options)


def test_loads_go_with_their_output_and_someones_own_stay(on_duckdb, tmp_path):
    output = {"output": tmp_path / "out", "overwrite": True}
    on_duckdb.fit(GATES, network=TRACK, **output)
    plain = on_duckdb.fit(GATES, all_pairs=True, **output)
    assert (plain.summary["removed_tables"], plain.loads.exists()) == (["loads"], False)
    plain.loads.write_text("mine")
    on_duckdb.fit(GATES, all_pairs=True, **output)
    route = pd.DataFrame({"id": [1, 2], "stop_sequence": [1, 2], "ons": [3, 0], "offs": [0, 3]})
    for given in ({"vertices": GATES, "network": TRACK}, {"vertices": route, "all_pairs": True}):
        with pytest.raises(InputError, match="loads exists and is not part of a choicerank output"):
            on_duckdb.fit(**given, **output)
    assert plain.loads.read_text() == "mine"


def test_evaluate_goes_on_if_the_true_trips_are_longer_than_any_decay_makes_them(on_duckdb):
    rows = [(IDS[a], IDS[b], 100 * x**3) for (a, b), x in np.ndenumerate(COSTS)]
    found = on_duckdb.evaluate(pd.DataFrame(rows, columns=["src", "dst", "count"]), network=TRACK)
    errors = found.summary["load_error"]
    assert errors["choicerank_cost"] == pytest.approx(errors["choicerank"], abs=1e-6)
    assert "No decay gives the true mean" in found.summary["warnings"][-1]


def test_evaluate_scores_the_loads_and_leaves_out_round_trips(on_either_slowly):
    rows = [(IDS[a], IDS[b], x) for (a, b), x in np.ndenumerate(TRIPS + 3 * np.eye(4))]
    truth = pd.DataFrame(rows, columns=["src", "dst", "count"])
    true = sent(TRIPS).expected

    def error(flows):
        return sum(abs(x - true[k]) for k, x in sent(flows).expected.items()) / sum(true.values())

    model = on_either_slowly.fit(GATES, network=TRACK, **GRAVITY)
    stored = on_either_slowly.evaluate(truth, model=model.output).summary
    fresh = on_either_slowly.evaluate(truth, network=TRACK, **GRAVITY).summary
    assert stored["load_error"]["choicerank"] == pytest.approx(error(FLOWS), rel=1e-4)
    assert fresh["load_error"]["choicerank_cost"] == pytest.approx(error(FLOWS), rel=1e-4)
    even = (1 - np.eye(4)) * TRIPS.sum(1, keepdims=True) / 3
    for found in (stored, fresh):
        assert found["load_error"]["uniform"] == pytest.approx(error(even))
        assert found["scored"]["departures"] == TRIPS.sum()
        assert [x["amount"] for x in found["adjustments"] if "round" in x["kind"]] == [12]
