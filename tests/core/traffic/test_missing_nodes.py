"""Nodes that have no row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, fit_in_memory
from tests import reference as ref
from tests.core.traffic.test_adjustments import adjustments

FLIGHTS = ref.flights()


def rows(case, seen):
    return [{k: x[k] for k in np.flatnonzero(seen)} for x in (case.arrivals, case.departures)]


@pytest.mark.parametrize("seed", range(4))
def test_a_tenth_of_the_airports_missing(seed):
    traffic = rows(FLIGHTS, np.random.default_rng(seed).random(305) > 0.1)
    as_zero = fit_in_memory(FLIGHTS.weights, *traffic)
    assert "--missing-traffic estimate" in as_zero.summary["warnings"][0]
    model = fit_in_memory(FLIGHTS.weights, *traffic, missing_traffic="estimate")
    uniform = ref.kl(FLIGHTS, ref.shares(FLIGHTS.weights, 1))
    errors = [ref.kl(FLIGHTS, x.probabilities.toarray()) for x in (model, as_zero)]
    assert errors[0] <= 0.35 < uniform < errors[1]
    assert adjustments(model)["traffic_estimated"]["most"] is None


def test_the_estimate_goes_by_degree():
    case = ref.planted(3)
    seen, (ins, outs) = np.arange(20) != 7, (case.weights.sum(axis=k) for k in (0, 1))
    arrivals = np.where(seen, case.arrivals, ins[7] * case.arrivals[seen].sum() / ins[seen].sum())
    leaving = np.where(seen, case.departures, outs[7] * 200 * 19 / outs[seen].sum())
    filled = case.but(arrivals=arrivals, departures=leaving * arrivals.sum() / leaving.sum())
    gaps = (np.where(seen, x, np.nan) for x in (case.arrivals, case.departures))
    model = fit_in_memory(case.weights, *gaps, missing_traffic="estimate")
    assert_allclose(model.strengths, ref.newton(filled), rtol=1e-6)
    with pytest.raises(InputError, match=r"not a number in 1 place, e\.g\. at 7"):
        fit_in_memory(case.weights, np.where(seen, case.arrivals, np.nan))


def test_nodes_below_the_last_row_of_a_cut_export_stay_below_it():
    totals = FLIGHTS.arrivals + FLIGHTS.departures
    seen = totals > np.median(totals)
    model = fit_in_memory(FLIGHTS.weights, *rows(FLIGHTS, seen), missing_traffic="estimate")
    assert adjustments(model)["traffic_estimated"]["most"] == totals[seen].min()
    assert model.expected_counts.sum() == pytest.approx(FLIGHTS.counts.sum(), rel=0.03)


def test_no_warning_where_few_edges_are_touched_or_zero_is_asked_for():
    degrees = FLIGHTS.weights.sum(axis=0)
    few = fit_in_memory(FLIGHTS.weights, *rows(FLIGHTS, np.arange(305) != degrees.argmin()))
    assert (few.summary["warnings"], adjustments(few)["missing_vertices"]["nodes"]) == ([], 1)
    many = fit_in_memory(FLIGHTS.weights, *rows(FLIGHTS, degrees > 3), missing_traffic="zero")
    assert not [line for line in many.summary["warnings"] if "--missing-traffic" in line]
