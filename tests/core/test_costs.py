"""Weights that fall with cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, fit, fit_in_memory
from tests import reference as ref


def priced(seed=1):
    case = ref.planted(seed, density=0.5)
    return case, case.weights * np.random.default_rng(seed).uniform(0.1, 5, case.weights.shape)


def solved(case, costs, decay):
    """Return the probabilities and the mean cost, from explicit weights."""
    weights = case.weights * np.exp(-decay * costs)
    shares = ref.shares(weights, ref.newton(case.but(weights=weights)))
    return shares, case.departures @ (shares * costs).sum(axis=1) / case.departures.sum()


@pytest.mark.parametrize("offset", [0, 1e6])
def test_decay_is_the_same_as_weights_even_for_large_costs(offset):
    case, costs = priced()
    model = fit_in_memory(*case.args, cost=costs + offset * case.weights, cost_decay=0.7)
    shares, mean = solved(case, costs, 0.7)
    assert_allclose(model.probabilities.toarray(), shares, atol=1e-6)
    assert model.summary["costs"]["mean_cost"] == pytest.approx(mean + offset, abs=1e-5)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_mean_cost_finds_the_decay(offset):
    case, costs = priced()
    target = solved(case, costs, 1.3)[1] + offset
    found = fit_in_memory(*case.args, cost=costs + offset * case.weights, mean_cost=target).summary[
        "costs"
    ]
    assert found["decay"] == pytest.approx(1.3, rel=1e-3)


def test_costs_far_apart_do_not_underflow():
    case, costs = priced()
    model = fit_in_memory(*case.args, cost=costs * 1000, cost_decay=1, accept_unconverged=True)
    assert_allclose(model.probabilities.toarray().sum(axis=1), 1)


@pytest.mark.parametrize("target", [0.01, 50])
def test_an_unreachable_mean_gets_the_range(target):
    case, costs = priced()
    highest = f"{solved(case, costs, 0)[1]:.6g}"[:5]
    with pytest.raises(InputError, match=rf"runs from about [01]\.\d+ .* to {highest}"):
        fit_in_memory(*case.args, cost=costs, mean_cost=target)


def test_costs_from_coordinates(spark, tmp_path):
    # A quarter of the equator and of a meridian: each is π/2 × 6,371.0088 km.
    case = ref.Case(
        np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0]]), None, np.array([0, 2, 6]), np.array([8, 0, 0])
    )
    tables = case.write(tmp_path, latitude=[0.0, 0, 90], longitude=[0.0, 90, 12])
    assert fit(*tables, cost_decay=1).summary["costs"]["mean_cost"] == pytest.approx(
        10007.557, abs=1e-3
    )
    tables = case.write(tmp_path / "gap", latitude=[0.0, None, 90], longitude=[0.0, 90, 12])
    with pytest.raises(InputError, match=r"latitude is missing .* in 1 row, e.g. 1 "):
        fit(*tables, cost_decay=1)
    with pytest.raises(InputError, match="--cost-decay K, or --mean-cost X"):
        fit(*tables, cost_column="km")
