"""Traffic that no flow reproduces."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, NotConvergedError, fit_in_memory
from tests import reference as ref


def adjustments(model):
    return {item["kind"]: item for item in model.summary["adjustments"]}


def overloaded():
    """Node 0 sends 50 to a node that has 10 arrivals."""
    weights = np.array([[0, 1, 0, 0], [1, 0, 1, 1], [1, 0, 0, 1], [1, 0, 1, 0]], float)
    return ref.Case(weights, None, np.array([40, 10, 30, 20]), np.array([50, 10, 20, 20]))


def crowded():
    """The same, where node 2 also compares that node with the others: they form one group."""
    case = overloaded()
    case.weights[2, 1] = 1
    return case


def test_halved_departures_give_the_same_estimate():
    case = ref.planted(1)
    model = fit_in_memory(case.weights, case.arrivals, case.departures / 2, balance_to="arrivals")
    assert adjustments(model)["departures_scaled"]["factor"] == 2
    assert_allclose(model.strengths, ref.newton(case), rtol=1e-6)


def test_traffic_that_no_edge_can_carry_is_set_aside():
    star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    model = fit_in_memory(star, [5, 2, 6], [8, 3, 4])
    assert_allclose(model.strengths, [1, 0.6, 1.4], atol=1e-6)
    found = adjustments(model)
    assert (found["departures_set_aside"]["amount"], found["departures_set_aside"]["examples"]) == (
        7,
        [2, 1],
    )
    assert found["arrivals_set_aside"]["amount"] == 5
    kept = fit_in_memory(star, [5, 2, 6], [8, 3, 4], set_aside=False, balance=False)
    assert kept.strengths[0] == pytest.approx(6)  # (c⁻ + α − 1) / β


def test_collapse_is_never_reported_as_success():
    with pytest.raises(NotConvergedError, match=r"No estimate exists.*--traffic-trust auto"):
        fit_in_memory(*overloaded().args, traffic_trust=1)


@pytest.mark.parametrize("seed", range(150))
def test_a_remedy_is_taken_exactly_when_no_maximiser_exists(seed):
    rng = np.random.default_rng(seed)
    weights = rng.random((6, 6)) < 0.35
    weights[np.arange(6), rng.permutation(6)] = True
    arrivals = rng.integers(0, 10 ** rng.integers(1, 4), 6)
    departures = rng.permutation(arrivals)
    # Every set of nodes is tried against the condition.
    sets = map(np.array, itertools.product([False, True], repeat=6))
    exists = all(
        departures[~weights[:, ~s].any(axis=1)].sum() < (arrivals[s] + 1).sum()
        for s in sets
        if s.any()
    )
    assert ("overload" not in adjustments(fit_in_memory(weights, arrivals, departures))) == exists


def can_be_carried(weights, arrivals, departures):
    return arrivals[weights.any(axis=0)].any() and departures[weights.any(axis=1)].any()


def any_traffic(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 40))
    weights = (rng.random((n, n)) < rng.uniform(0.02, 0.5)) * rng.lognormal(
        0, rng.choice([0, 3]), (n, n)
    )
    weights[0, 1] = 1
    spread, scale = (
        rng.choice([0.5, 2, 5]),
        10 ** rng.uniform(*((-6, 10) if seed % 5 else (-300, 85))),
    )
    traffic = scale * rng.lognormal(0, spread, (2, n)) * (rng.random((2, n)) < rng.choice([0.3, 1]))
    return weights, *traffic


# At 782 the solver's memory proposes nothing but a change of scale.
@pytest.mark.parametrize("seed", [*range(150), 782])
def test_any_traffic_gives_finite_strengths_and_probabilities(seed):
    weights, *traffic = any_traffic(seed)
    options = {"alpha": 2, "balance_to": "arrivals"}
    if not can_be_carried(weights, *traffic):
        with pytest.raises(InputError, match="nothing to estimate from"):
            fit_in_memory(weights, *traffic, **options)
        return
    model = fit_in_memory(weights, *traffic, **options)
    assert np.isfinite(model.strengths).all()
    assert model.strengths.min() > 0
    assert_allclose(model.probabilities.toarray().sum(axis=1), weights.any(axis=1), atol=1e-9)


STAR = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(("arrivals", "departures"), [([0, 300, 900], 1000), ([0, 250, 750], 1200)])
def test_the_larger_of_two_counted_totals_is_kept_and_the_change_is_told(arrivals, departures):
    model = fit_in_memory(STAR, arrivals, [departures, 0, 0])
    assert model.expected_counts.sum() == pytest.approx(1200)
    assert model.summary["traffic_changed"] == pytest.approx(
        {"set_aside": 0, "scaled": 0.2, "estimated": 0}
    )
    assert "20% was scaled" in model.summary["warnings"][0]


def test_a_change_of_two_percent_or_less_is_no_warning():
    assert fit_in_memory(STAR, [0, 250, 750], [1015, 0, 0]).summary["warnings"] == []


@pytest.mark.parametrize(("side", "total"), [("arrivals", 1000), ("departures", 1501)])
def test_totals_that_differ_by_over_a_half_are_refused_unless_one_is_chosen(side, total):
    traffic = [0, 250, 750], [1501, 0, 0]
    with pytest.raises(InputError, match=r"1,501 departures and 1,000 arrivals.*--balance-to"):
        fit_in_memory(STAR, *traffic)
    assert fit_in_memory(STAR, *traffic, balance_to=side).expected_counts.sum() == pytest.approx(
        total
    )


def test_traffic_that_no_edge_can_carry_is_told_with_its_share_and_its_node():
    graph = np.pad(1 - np.eye(3), (0, 1))
    model = fit_in_memory(graph, *[[1000, 1000, 1000, 1500]] * 2)
    assert model.summary["traffic_changed"]["set_aside"] == pytest.approx(1 / 3)
    assert (
        "33% was set aside, since no edge can carry it (e.g. at 3)" in model.summary["warnings"][0]
    )
    assert "33% was set aside" in " ".join(str(model.look_up()).split())


@pytest.mark.parametrize("scale", [1e10, 1e12, 1e16])
def test_consistent_counts_are_no_overload_however_large(scale):
    arrivals, departures = np.array([[0.01, 0.99], [0.99, 0.01]]) * scale
    model = fit_in_memory(np.ones((2, 2)), arrivals, departures, alpha=1.001, beta=0.001)
    assert "overload" not in adjustments(model)
    assert_allclose(model.probabilities.toarray(), [[0.01, 0.99]] * 2, atol=1e-6)
