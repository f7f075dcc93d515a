"""Ranges for the true counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from choicerank_spark import fit_in_memory
from tests import reference as ref


def judged(case, model):
    """Return the coverage and the median relative width, on edges that expect 20 or more."""
    expected, low, high = (x.toarray() for x in (model.expected_counts, *model.count_interval))
    assert (
        (low <= expected) & (expected <= high) & (high <= case.departures[:, None] + 1e-6)
    ).all()
    busy, is_held = expected >= 20, (low <= case.counts) & (case.counts <= high)
    return is_held[busy].mean(), np.median((high - low)[busy] / expected[busy])


@pytest.mark.parametrize("level", [0.5, 0.9])
@pytest.mark.parametrize("edges", [2, 5, 200])
def test_equal_edges_against_the_beta_binomial(edges, level):
    # Exponential effects make the shares uniform on the simplex.
    star, trips = np.zeros((edges + 1, edges + 1)), 500 * edges
    star[0, 1:] = 1
    options = {"count_interval": level, "traffic_trust": 0.9}  # or the arrivals would tell all
    model = fit_in_memory(star, [0] + [500] * edges, [trips] + [0] * edges, **options)
    low, high = (x[0, 1] for x in model.count_interval)
    tail = (1 - level) / 2
    assert stats.betabinom(trips, 1, edges - 1).cdf(high) == pytest.approx(1 - tail, abs=0.025)
    # The lower end is that of effects with twice the variance.
    wider = stats.betabinom(trips, 0.5, 0.5 * (edges - 1)).ppf(tail)
    assert low == pytest.approx(wider, abs=0.06 * 500)


def test_an_only_edge_has_no_width_and_an_idle_source_no_count():
    graph = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    model = fit_in_memory(graph, [0, 7.5, 0], [7.5, 0, 0], count_interval=0.9)
    for bound in model.count_interval:
        assert bound.toarray().tolist() == [[0, 7.5, 0], [0, 0, 0], [0, 0, 0]]


def test_counted_arrivals_bound_a_range_and_views_do_not():
    # Node 2 is reached from 0 alone, and node 3 from both sources.
    graph = [[0, 0, 1, 1, 1], [0, 0, 0, 1, 1], *[[0] * 5] * 3]
    arrivals, departures = [0, 0, 3000, 200, 8800], [10_000, 2000, 0, 0, 0]
    low, high = fit_in_memory(graph, arrivals, departures, count_interval=0.9).count_interval
    assert (low[0, 2], high[0, 2]) == pytest.approx((3000, 3000), abs=1)
    assert low[0, 3] < 50 < high[0, 3] == pytest.approx(200)
    views = fit_in_memory(graph, np.add(arrivals, departures), count_interval=0.9)
    assert (views.summary["counted"], views.count_interval[1][0, 3] > 300) == ([], True)


@pytest.mark.parametrize(("scatter", "share"), [(1, None), (0.5, 0.01), (4, 0.02), (4, 0.3)])
def test_ninety_percent_ranges_hold_ninety_percent(scatter, share):
    case = ref.drawn(ref.planted(1, 200, density=0.3).weights, 20_000, scatter=scatter)
    # Of another period: the same shares, drawn anew.
    seen = share and np.random.default_rng(1).poisson(share * case.counts)
    held, _ = judged(case, fit_in_memory(*case.args, sample=seen, count_interval=0.9))
    assert 0.87 < held < 0.95


def test_flights_where_a_sample_narrows_the_ranges():
    case = ref.flights()
    alone, sampled = (
        judged(case, fit_in_memory(*case.args, sample=seen, count_interval=0.9))
        for seen in (None, ref.thin(case.counts, 0.01))
    )
    assert 0.8 < alone[0] < 0.97
    assert 0.8 < sampled[0] < 0.97
    assert sampled[1] < alone[1] / 2


def test_ranges_on_all_pairs_allow_for_two_cities():
    counts = np.kron(np.eye(2), 1000 * (1 - np.eye(4)))
    case = ref.Case(1 - np.eye(8), counts, counts.sum(axis=0), counts.sum(axis=1))
    assert judged(case, fit_in_memory(*case.args, count_interval=0.9))[0] == 1


def test_ranges_follow_the_unit():
    case = ref.flights()
    counts, shares = (
        fit_in_memory(case.weights, case.arrivals * x, case.departures * x, count_interval=0.9)
        for x in (1, 1e-7)
    )
    busy = counts.expected_counts.toarray() > 1000
    highs = (x.count_interval[1].toarray()[busy] for x in (counts, shares))
    assert_allclose(next(highs) * 1e-7, next(highs), rtol=0.03)
