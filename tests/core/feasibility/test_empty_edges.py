"""A fit without a prior has the flows that iterative proportional fitting tends to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import linprog

from choicerank_spark import InputError, fit_in_memory
from choicerank_spark.core.feasibility import empty_edges
from tests import reference as ref
from tests.engines.test_engines import engines
from tests.run.by_parts import by_hour

NO_PRIOR = {"alpha": 1, "beta": 0}
# Nobody gets off at the second stop, and the bus is empty after the third.
BUS = ref.Case(
    np.triu(np.ones((6, 6)), 1),
    None,
    np.array([0, 0, 10, 0, 2, 6.0]),
    np.array([6, 4, 0, 5, 3, 0.0]),
)
BUS_FLOWS = {(0, 2): 6, (1, 2): 4, (3, 4): 2, (3, 5): 3, (4, 5): 3}


def drawn(seed, nodes=7):
    """Return a seed and its margins. Most have zero margins, blocks or edges that must be empty."""
    rng = np.random.default_rng(seed)
    is_edge = rng.random((nodes, nodes)) < rng.choice([0.25, 0.5, 0.95])
    is_edge[0, 1] = True
    counts = is_edge * rng.integers(1, 9, is_edge.shape) * (rng.random(is_edge.shape) < 0.45)
    counts[0, 1] += 1
    return is_edge * rng.uniform(0.2, 5, is_edge.shape), counts.sum(axis=1), counts.sum(axis=0)


def usable(weights, departures, arrivals):
    """Find by linear programming the edges that some flow with these margins uses."""
    src, dst = np.nonzero(weights)
    nodes, size = np.arange(len(weights))[:, None], len(src)
    # Any multiple of the margins will do, so each usable edge can have a flow of 1 or more.
    margins = np.c_[np.r_[src == nodes, dst == nodes], -np.r_[departures, arrivals]]
    found = linprog(
        np.r_[-np.ones(size), np.zeros(size + 1)],
        A_eq=np.c_[margins[:, :-1], margins],
        b_eq=np.zeros(len(margins)),
        bounds=[(0, 1)] * size + [(0, None)] * (size + 1),
    )
    is_usable = np.zeros(weights.shape, bool)
    is_usable[src, dst] = found.x[:size] > 0.5
    return is_usable


def test_against_iterative_proportional_fitting():
    cases, kinds = [drawn(seed) for seed in range(150)], set()
    seeds, departures, arrivals = map(np.array, zip(*cases, strict=True))
    is_usable = np.array([usable(*case) for case in cases])
    # IPF nears an empty edge only as 1/sweeps, so its limit is found on the usable edges.
    limits = ref.ipf(seeds * is_usable, departures, arrivals)
    assert_allclose(ref.ipf(seeds, departures, arrivals, 5000), limits, atol=0.05)
    for (seed, out, into), limit, scale in zip(cases, limits, [1, 0.37, 1e-7] * 50, strict=True):
        model = fit_in_memory(seed, into * scale, out * scale, **NO_PRIOR)
        flows = model.expected_counts.toarray() / scale
        assert_allclose(flows, limit, atol=1e-6 * out.max())
        assert not flows[limit == 0].any()
        assert_allclose(model.probabilities.sum(axis=1).A1[out > 0], 1)
        kinds |= {x["kind"] for x in model.summary["adjustments"]}
    assert kinds >= {"empty_edges", "undefined_strengths", "separate_groups"}


def test_parts_that_no_flow_meets_get_the_limit_that_keeps_the_departures():
    rng, parts, stops = np.random.default_rng(0), 60, 8
    forwards = np.triu(np.ones((stops, stops)), 1)
    departures, arrivals = rng.gamma(1, 3, (2, parts, stops))
    departures[:, -1] = arrivals[:, 0] = 0
    hour, stop = np.indices(departures.shape).reshape(2, -1)
    traffic = {"traffic_out": departures.ravel(), "traffic_in": arrivals.ravel()}
    rows = pd.DataFrame({"hour": hour, "id": stop, **traffic})
    model = fit_in_memory(forwards, rows, by="hour", balance_to="departures", **NO_PRIOR)
    limits = ref.ipf(np.tile(forwards, (parts, 1, 1)), departures, arrivals, 20_000)
    assert_allclose(by_hour(model.edges_by, limits.shape), limits, atol=1e-5)
    assert model.summary["parts"]["arrivals_missed"] > 0.05


def test_the_summary_says_which_strengths_are_not_defined():
    model = fit_in_memory(*BUS.args, **NO_PRIOR)
    said = {x["kind"]: x for x in model.summary["adjustments"]}
    # Into stop 1 from 0, into 3 from three stops, and into 4 and 5 from 0 and from 1.
    assert said["empty_edges"]["amount"] == 8
    assert said["undefined_strengths"]["examples"] == [1, 3]
    assert (said["separate_groups"]["amount"], said["separate_groups"]["examples"]) == (2, [2])
    assert model.strengths[[1, 3]].max() < 1e-100
    assert model.strengths[[4, 5]] == pytest.approx([0.8, 1.2])


def test_blocks_of_very_different_sizes():
    seed, out, into = np.array([[1, 2.0], [3, 1]]), np.array([0.3, 0.7]), np.array([0.6, 0.4])
    sizes = np.repeat([1e-6, 1e9], 2)
    model = fit_in_memory(
        block_diag(seed, seed), np.tile(into, 2) * sizes, np.tile(out, 2) * sizes, **NO_PRIOR
    )
    block = ref.ipf(seed, out, into)
    assert_allclose(model.expected_counts.toarray(), block_diag(block * 1e-6, block * 1e9), 1e-5)


def test_a_flow_of_one_among_trillions_is_not_taken_for_rounding():
    ends = np.array([0, 0, 1]), np.array([0, 1, 1])
    for between, count in ((0, 2), (1, 1)):
        traffic = np.array([1e13 + between, 1e13]), np.array([1e13, 1e13 + between])
        assert empty_edges.components(*ends, *traffic)[1].max() == count


def test_margins_may_be_rounded_but_not_wrong():
    seed, out = np.kron(np.eye(2), np.ones((2, 2))), np.array([1, 2, 3, 4]) / 3
    model = fit_in_memory(seed, np.round(out[[1, 0, 3, 2]] * 1e3, 4), out * 1e3, **NO_PRIOR)
    assert model.expected_counts[0, 0] == pytest.approx(1e3 * 2 / 9)
    with pytest.raises(InputError, match="No flow reproduces the traffic: 7 departures"):
        fit_in_memory(seed, [2, 2, 3, 3], [1, 2, 3, 4], **NO_PRIOR)


def test_all_pairs_need_no_maximum_flow(monkeypatch):
    monkeypatch.delattr(empty_edges, "components")
    rng, seed = np.random.default_rng(0), 1 - np.eye(300)
    out, into = rng.gamma(1, 100, (2, 300))
    out[:5] = into[5:9] = 0
    into *= out.sum() / into.sum()
    model = fit_in_memory(seed, into, out, **NO_PRIOR)
    assert_allclose(model.expected_counts.toarray(), ref.ipf(seed, out, into, 50), 1e-6)


def test_a_mean_cost_is_met_with_empty_edges_and_their_ranges_are_0():
    costs = np.random.default_rng(1).uniform(1, 9, (12, 12))
    seed = np.triu(np.ones((12, 12)))
    true = np.exp(-0.3 * costs) * seed * np.kron(np.eye(2), np.ones((6, 6))) * 100
    mean = (true * costs).sum() / true.sum()
    margins = true.sum(axis=0), true.sum(axis=1)
    model = fit_in_memory(
        seed, *margins, cost=costs, mean_cost=mean, count_interval=0.9, **NO_PRIOR
    )
    assert_allclose(model.expected_counts.toarray(), true, rtol=1e-3)
    assert not model.count_interval[1].toarray()[true == 0].any()


def test_a_sample_is_refused_with_empty_edges():
    with pytest.raises(InputError, match="leaves some edges empty"):
        fit_in_memory(*BUS.args, sample={(0, 2): 3}, **NO_PRIOR)


@engines(in_ci="sql")
def test_on_every_engine(fit_on_engine, tmp_path):
    case = BUS.but(weights=BUS.weights * np.arange(1, 7))
    model = fit_on_engine(*case.write(tmp_path, name=lambda k: 10 * k), groups=True, **NO_PRIOR)
    flows = ref.by_edge(model.edges, "expected_count")
    assert len(flows) == 15
    assert {(a // 10, b // 10): x for (a, b), x in flows.items() if x} == pytest.approx(BUS_FLOWS)
    groups = ref.by_id(model.vertices, "group")
    assert groups[40] == groups[50] != groups[20]
