"""Soft arrivals: asked for, and as the remedy where the paper's estimate does not exist."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from choicerank_spark import InputError, NotConvergedError, fit_in_memory
from tests import reference as ref
from tests.core.traffic.test_adjustments import adjustments, any_traffic, can_be_carried, crowded

PAIR = np.array([[0, 1], [0, 0]])


def beside(case, weights, arrivals, departures):
    return (
        block_diag(case.weights, weights),
        np.r_[case.arrivals, arrivals],
        np.r_[case.departures, departures],
    )


@pytest.mark.parametrize("solver", ["accelerated", "mm"])
@pytest.mark.parametrize("trust", [0.1, 0.7, 0.99])
def test_a_given_trust_maximises_the_soft_posterior(trust, solver):
    case = ref.planted(1, weighted=True)
    model = fit_in_memory(*case.args, traffic_trust=trust, solver=solver, alpha=3, beta=0.5)
    assert_allclose(model.strengths, ref.newton(case, 3, 0.5, trust=trust), rtol=1e-5)
    assert model.summary["traffic_trust"] == trust


def test_a_star_solved_by_hand():
    # Both targets are offered alike, so λ goes as (c⁻ + 1) to the power of the trust.
    model = fit_in_memory([[0, 1, 1], [0] * 3, [0] * 3], [0, 3, 35], [38, 0, 0], traffic_trust=0.5)
    assert_allclose(model.probabilities.toarray()[0], [0, 2 / 8, 6 / 8], atol=1e-7)
    assert model.summary["arrivals_missed"] == pytest.approx((35 - 38 * 6 / 8) / 38)
    assert "most at 2 (6.5 too few); 1 (6.5 too many)" in model.summary["warnings"][0]


def test_full_trust_is_the_paper():
    case = ref.planted(2)
    model = fit_in_memory(*case.args, traffic_trust=1)
    assert_allclose(model.strengths, ref.newton(case), rtol=1e-6)
    assert model.summary["warnings"] == []
    with pytest.raises(NotConvergedError, match=r"No estimate exists.*--traffic-trust auto"):
        fit_in_memory(*crowded().args, traffic_trust=1)


@pytest.mark.parametrize("solver", ["accelerated", "mm"])
def test_an_overload_is_named_and_softened(solver):
    case = crowded()
    model = fit_in_memory(*case.args, solver=solver)
    assert_allclose(np.log(model.strengths), np.log(ref.newton(case, trust=0.9)), atol=1e-3)
    assert_allclose(model.expected_counts.toarray().sum(axis=1), case.departures)
    found = adjustments(model)["overload"]
    assert [found[k] for k in ("sources", "amount", "examples", "arrivals")] == [[0], 50, [1], 10]
    assert model.summary["traffic_trust"] == 0.9


def test_neither_the_prior_s_rate_nor_the_unit_of_weight_matters():
    case = crowded()
    plain = fit_in_memory(*case.args).probabilities.toarray()
    scaled = fit_in_memory(case.weights * [[1e3], [1], [1e-5], [7]], *case.args[1:], beta=1e4)
    assert_allclose(scaled.probabilities.toarray(), plain, atol=1e-6)


@pytest.mark.parametrize(
    "fault",
    [
        (PAIR, [0, 5], [400, 0]),
        (PAIR, [0, 5], [10**7, 0]),
        (PAIR, [0, 10**7], [5, 0]),
        crowded().args,
    ],
)
def test_a_fault_stays_in_its_group(fault):
    case = ref.flights()
    model = fit_in_memory(*beside(case, *fault), balance_to="arrivals")
    exact = ref.shares(case.weights, ref.newton(case))
    assert_allclose(model.probabilities.toarray()[:305, :305], exact, atol=1e-6)
    assert "overload" in adjustments(model)


def test_a_group_with_two_departures_too_many_is_named_and_keeps_them():
    model = fit_in_memory(*beside(ref.planted(1), PAIR, [0, 5], [7, 0]))
    found = adjustments(model)["overload"]
    assert (found["sources"], found["examples"]) == ([20], [21])
    assert model.expected_counts[20, 21] == pytest.approx(7)


def test_many_overloaded_groups_beside_sound_ones():
    cases = [ref.planted(k, nodes=4, density=1) if k % 2 else crowded() for k in range(60)]
    cases = [
        case.but(arrivals=case.arrivals * 10 ** (k % 5), departures=case.departures * 10 ** (k % 5))
        for k, case in enumerate(cases)
    ]
    traffic = (np.concatenate([case.args[k] for case in cases]) for k in (1, 2))
    model = fit_in_memory(block_diag(*(case.weights for case in cases)), *traffic)
    exact = (ref.newton(case, trust=1 if k % 2 else 0.9) for k, case in enumerate(cases))
    shares = block_diag(*map(ref.shares, (case.weights for case in cases), exact))
    assert_allclose(model.probabilities.toarray(), shares, atol=1e-5)
    assert adjustments(model)["soft_arrivals"]["nodes"] == 120


def test_the_error_does_not_grow_with_the_counts():
    case = ref.visits(ref.planted(5, nodes=2000, density=0.002), 20_000)
    fits = [fit_in_memory(case.weights, case.views * scale) for scale in (1e3, 1e6, 1e9)]
    errors = [ref.kl(case, model.probabilities.toarray()) for model in fits]
    assert max(errors) < min(errors) + 0.02
    assert [model.summary["traffic_trust"] for model in fits] == [0.9] * 3
    assert max(model.summary["rounds"] for model in fits) < 100


@pytest.mark.parametrize("trust", [0.01, 0.5, 0.99])
def test_any_traffic_converges_at_any_trust(trust):
    for seed in [*range(25), 155]:
        weights, *traffic = any_traffic(seed)
        if not can_be_carried(weights, *traffic):
            continue
        model = fit_in_memory(
            weights, *traffic, traffic_trust=trust, alpha=2, balance_to="arrivals"
        )
        assert_allclose(model.probabilities.toarray().sum(axis=1), weights.any(axis=1), atol=1e-9)


def test_intervals_and_costs_work_on_softened_traffic():
    case = crowded()
    costs = case.weights * np.arange(1, 17).reshape(4, 4) ** 2 / 50
    exact = case.weights * np.exp(-0.5 * costs)
    shares = ref.shares(exact, ref.newton(case.but(weights=exact), trust=0.9))
    mean = case.departures @ (shares * costs).sum(axis=1) / case.departures.sum()
    model = fit_in_memory(*case.args, cost=costs, cost_decay=0.5, interval=0.9)
    assert model.summary["costs"]["mean_cost"] == pytest.approx(mean)
    low, high = (bound.toarray() for bound in model.probability_interval)
    assert ((low <= shares) & (shares <= high))[[1, 3]].all()


def test_a_summary_s_parameters_repeat_the_fit():
    for options in ({}, {"traffic_trust": 0.5}):
        first = fit_in_memory(*crowded().args, **options)
        again = fit_in_memory(*crowded().args, **first.summary["parameters"])
        assert again.strengths.tolist() == first.strengths.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"traffic_trust": 0}, "--traffic-trust must be auto, or a number from 0.01 to 1; got 0"),
        ({"traffic_trust": 90}, "--traffic-trust must be"),
        ({"traffic_trust": "high"}, "--traffic-trust must be"),
        ({"traffic_trust": 0.9, "alpha": 1, "beta": 0}, "need a prior"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        fit_in_memory(*crowded().args, **options)
