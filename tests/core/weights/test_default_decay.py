"""The decay that is chosen where none is given, and costs that all ways to a zone share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, fit, fit_in_memory
from tests import reference as ref

NO_PRIOR = {"alpha": 1, "beta": 0}


def town(seed, nodes=40):
    """Return the kilometres between scattered places, and trips that fall off with them."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 30, (nodes, 2))
    km = np.linalg.norm(places[:, None] - places, axis=2)
    counts = rng.poisson(300 * np.exp(-km / 8) * (1 - np.eye(nodes)))
    return km, ref.Case(1 - np.eye(nodes), counts, counts.sum(axis=0), counts.sum(axis=1))


def by_the_rule(km, case):
    spacing = np.sort(np.sort(km, axis=1)[:, 5])[(len(km) - 1) // 2]
    flows = ref.shares(case.weights, ref.newton(case)) * case.departures[:, None]
    order = np.argsort(km, axis=None)
    trip = km.flat[order[np.searchsorted(np.cumsum(flows.flat[order]), flows.sum() / 2)]]
    return 1 / max(5 * spacing, trip / 2)


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("apart", [0, 5000], ids=["one town", "four towns"])
def test_the_decay_follows_the_rule_in_any_unit(unit, apart):
    km, case = town(0)
    km = km + apart * (np.arange(40)[:, None] % 4 != np.arange(40) % 4)
    model = fit_in_memory(*case.args, cost=km * unit)
    decay = model.summary["costs"]["decay"]
    assert decay * unit == pytest.approx(by_the_rule(km, case), rel=0.01)
    weighted = case.but(weights=case.weights * np.exp(-decay * km * unit))
    assert_allclose(
        model.probabilities.toarray(), ref.shares(weighted.weights, ref.newton(weighted)), atol=1e-6
    )
    assert "--mean-cost" in model.summary["adjustments"][0]["message"]


# Two pairs of neighbours, 222 km apart. Half the median trip is then 111 km.
PLACES = pd.DataFrame(
    {"id": list("ABCD"), "traffic": 1000, "stop_lat": [50, 50.01, 52, 52.01], "stop_lon": 10}
)
NEAR_SHARE = 1 / (1 + 2 * np.exp(-2))


@pytest.mark.parametrize(
    "engine",
    ["local", *(pytest.param(x, marks=pytest.mark.distributed) for x in ("sql", "blocks"))],
)
def test_coordinates_are_used_with_no_flag(spark, engine):
    model = fit(spark.createDataFrame(PLACES), all_pairs=True, engine=engine, partitions=3)
    assert ref.by_edge(model.edges)["A", "B"] == pytest.approx(NEAR_SHARE, abs=0.002)


def test_coordinates_serve_a_matrix_too_and_are_turned_off_by_a_decay_of_0_or_by_weights():
    graph = pd.DataFrame(1 - np.eye(4), list("ABCD"), list("ABCD"))
    assert fit_in_memory(graph, PLACES).probabilities[0, 1] == pytest.approx(NEAR_SHARE, abs=0.002)
    seed = graph.stack().rename_axis(["src", "dst"]).reset_index(name="weight")
    projected = PLACES.assign(stop_lat=PLACES.stop_lat * 1e5)
    with pytest.raises(InputError, match="--cost-decay 0"):
        fit_in_memory(None, projected, all_pairs=True)
    for model in (
        fit_in_memory(seed, PLACES),
        *(fit_in_memory(None, x, all_pairs=True, cost_decay=0) for x in (PLACES, projected)),
    ):
        assert_allclose(model.edges.probability, 1 / 3)


def test_a_node_without_coordinates_keeps_its_traffic():
    places = pd.concat([PLACES, pd.DataFrame({"id": ["E"], "traffic": 1000})])
    flows = (
        fit_in_memory(None, places, all_pairs=True).edges.set_index(["src", "dst"]).expected_count
    )
    assert flows["A", "B"] > 3 * flows["A", "C"]
    assert_allclose(flows[:, "E"], 250, atol=2)


@pytest.mark.parametrize("constant", [300, 2400, 1e5, 1e9])
@pytest.mark.parametrize("prior", [NO_PRIOR, {}], ids=["IPF", "prior"])
def test_a_constant_on_one_zones_costs_changes_nothing(constant, prior):
    km, case = town(1, nodes=12)
    far = km.copy()
    far[:, 3] += constant
    far[3] += constant
    model = fit_in_memory(*case.args, cost=far, cost_decay=0.1, **prior)
    exact = ref.ipf(case.weights * np.exp(-0.1 * km), case.departures, case.arrivals)
    assert_allclose(model.expected_counts.toarray(), exact, atol=1 if not prior else 1e-4)


@pytest.mark.parametrize("constant", [3000, 1e6])
def test_a_far_zone_that_is_near_itself_draws_the_rest_by_their_costs(constant):
    # Zone 2 keeps its own 50, and its other 100 arrivals meet the others' costs as IPF would.
    km = np.array([[1, 5, 0], [5, 1, 30], [0, 30, 0.0]])
    far = km + constant * np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    model = fit_in_memory(
        np.ones((3, 3)), [50, 50, 150], [100, 100, 50], cost=far, cost_decay=0.1, **NO_PRIOR
    )
    exact = ref.ipf(np.exp(-0.1 * km[:2]), np.array([100, 100]), np.array([50, 50, 100]))
    assert_allclose(model.expected_counts.toarray(), [*exact, [0, 0, 50]], atol=1e-4)


@pytest.mark.parametrize(
    "engine",
    ["local", *(pytest.param(x, marks=pytest.mark.distributed) for x in ("sql", "blocks"))],
)
def test_a_far_zone_in_tables(spark, engine):
    km = np.array([[1, 5, 0], [5, 1, 30.0]])
    edges = pd.DataFrame(
        {
            "src": list("AAABBB"),
            "dst": list("ABZABZ"),
            "cost": (km + np.array([0, 0, 2400])).ravel(),
        }
    )
    ends = pd.DataFrame(
        {"id": list("ABZ"), "traffic_in": [50, 50, 100], "traffic_out": [100, 100, 0]}
    )
    tables = map(spark.createDataFrame, (ends, edges))
    model = fit(*tables, cost_decay=0.1, engine=engine, partitions=3, **NO_PRIOR)
    exact = ref.ipf(np.exp(-0.1 * km), np.array([100, 100]), np.array([50, 50, 100]))
    assert ref.by_edge(model.edges, "expected_count")["A", "Z"] == pytest.approx(exact[0, 2])


def test_the_mean_cost_is_met_beside_a_far_zone():
    km, case = town(2, nodes=12)
    km[:, 3] += 5000
    flows = ref.ipf(
        case.weights * np.exp(-0.2 * (km - km.min(axis=0))), case.departures, case.arrivals
    )
    model = fit_in_memory(
        *case.args, cost=km, mean_cost=(flows * km).sum() / flows.sum(), **NO_PRIOR
    )
    assert model.summary["costs"]["decay"] == pytest.approx(0.2, rel=1e-3)
