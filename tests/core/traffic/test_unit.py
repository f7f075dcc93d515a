"""The unit of the traffic does not matter, unless a prior is given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, fit_in_memory
from tests import reference as ref
from tests.core.traffic.test_adjustments import STAR

# Most nodes have a few arrivals, so the prior's size shows in the answer.
QUIET = ref.planted(2, nodes=200, density=0.03, visits=3)


def shares(*traffic, **options):
    return fit_in_memory(QUIET.weights, *traffic, **options).probabilities.toarray()


@pytest.mark.parametrize("factor", [1e-3, 1 / 600, 1 / 7, 2.5, 1e-9])
def test_sparse_counts_in_any_unit_give_the_papers_estimate(factor):
    exact = ref.shares(QUIET.weights, ref.newton(QUIET))
    assert_allclose(shares(QUIET.arrivals * factor, QUIET.departures * factor), exact, atol=1e-3)


def test_one_stray_tiny_value_does_not_set_the_unit():
    arrivals = QUIET.arrivals / 1000
    arrivals[np.flatnonzero(arrivals == 0)[0]] = 1e-9
    assert (
        fit_in_memory(QUIET.weights, arrivals, QUIET.departures / 1000).summary["count_unit"]
        == 1e-3
    )


@pytest.mark.parametrize("whole", [1, 100.5])
def test_shares_of_a_few_busy_nodes_are_met(whole):
    model = fit_in_memory(STAR, np.array([0, 0.375, 0.625]) * whole, [whole, 0, 0])
    assert_allclose(model.probabilities.toarray()[0], [0, 0.375, 0.625], atol=2e-4)


def test_a_prior_that_is_given_stays():
    for prior in ({"alpha": 2}, {"beta": 1}, {"alpha": [2, 2, 2]}):
        model = fit_in_memory(STAR, [0, 0.25, 0.75], [1, 0, 0], **prior)
        assert model.probabilities[0, 1] == pytest.approx(1.25 / 3)


def test_parts_follow_the_unit_too():
    rng = np.random.default_rng(0)
    src, dst = np.nonzero(QUIET.weights)
    hours = [rng.poisson(QUIET.counts) for _ in range(3)]
    rows = pd.concat(
        pd.DataFrame({"hour": k, "id": range(200), "traffic_in": x.sum(0), "traffic_out": x.sum(1)})
        for k, x in enumerate(hours)
    )
    scaled = rows.assign(traffic_in=rows.traffic_in / 1000, traffic_out=rows.traffic_out / 1000)
    edges = pd.DataFrame({"src": src, "dst": dst})
    counts, thousands = (fit_in_memory(edges, x, by="hour").edges for x in (rows, scaled))
    assert_allclose(thousands.expected_count * 1000, counts.expected_count, atol=1e-4)


def test_credible_intervals_need_counts():
    with pytest.raises(InputError, match="--traffic-scale"):
        fit_in_memory(STAR, [0, 0.25, 0.75], [1, 0, 0], interval=0.9)
