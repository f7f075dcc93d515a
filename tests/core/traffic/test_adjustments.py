"""Traffic that no flow reproduces."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import NotConvergedError, fit_in_memory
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
    model = fit_in_memory(case.weights, case.arrivals, case.departures / 2)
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
    model = fit_in_memory(weights, *traffic)
    assert np.isfinite(model.strengths).all()
    assert model.strengths.min() > 0
    assert_allclose(model.probabilities.toarray().sum(axis=1), weights.any(axis=1), atol=1e-9)


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_are_noticed(whole):
    case = ref.planted(2)
    factor = whole / case.arrivals.sum()
    shares = case.weights, case.arrivals * factor, case.departures * factor
    assert "--traffic-scale" in fit_in_memory(*shares).summary["warnings"][0]
    mended = fit_in_memory(*shares, traffic_scale=1 / factor)
    assert mended.summary["warnings"] == []
    assert_allclose(mended.strengths, ref.newton(case), rtol=1e-6)
