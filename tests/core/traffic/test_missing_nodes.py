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
    as_zero = fit_in_memory(FLIGHTS.weights, *traffic, missing_traffic="zero")
    model = fit_in_memory(FLIGHTS.weights, *traffic)
    assert "more was estimated" in model.summary["warnings"][0]
    uniform = ref.kl(FLIGHTS, ref.shares(FLIGHTS.weights, 1))
    errors = [ref.kl(FLIGHTS, x.probabilities.toarray()) for x in (model, as_zero)]
    assert errors[0] <= 0.35 < uniform < errors[1]
    assert adjustments(model)["traffic_estimated"]["most"] is None


def test_the_estimate_goes_by_degree():
    case = ref.planted(3)
    seen, (ins, outs) = np.arange(20) != 7, (case.weights.sum(axis=k) for k in (0, 1))
    arrivals = np.where(seen, case.arrivals, ins[7] * case.arrivals[seen].sum() / ins[seen].sum())
    leaving = np.where(seen, case.departures, outs[7] * 200 * 19 / outs[seen].sum())
    # The estimate on the larger side gives way, and the smaller total is scaled to what is left.
    larger, smaller = sorted((arrivals, leaving), key=np.sum, reverse=True)
    larger[7] = min(larger[7], max(smaller.sum() - larger[seen].sum(), smaller[7]))
    smaller *= larger.sum() / smaller.sum()
    filled = case.but(arrivals=arrivals, departures=leaving)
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


def short_period(transitions):
    counts = ref.thin(FLIGHTS.counts, transitions / FLIGHTS.counts.sum())
    return ref.Case(FLIGHTS.weights, counts, counts.sum(axis=0), counts.sum(axis=1))


def test_whole_counts_that_add_up_give_the_papers_estimate():
    star = np.pad([[0, 1, 1, 1]], [(0, 3), (0, 0)])
    model = fit_in_memory(star, {0: 0, 1: 2, 2: 6}, {0: 8, 1: 0, 2: 0})
    assert_allclose(model.probabilities.toarray()[0], np.array([0, 3, 7, 1]) / 11, atol=1e-8)
    assert model.summary["traffic_changed"]["estimated"] == 0


@pytest.mark.parametrize("transitions", [500, 5000, 50_000])
def test_true_zeros_cost_little_even_where_no_totals_add_up(transitions):
    case = short_period(transitions)
    views = np.maximum(case.arrivals, case.departures)
    listed = {k: views[k] for k in np.flatnonzero(views)}
    assert len(listed) < 305
    fits = fit_in_memory(case.weights, listed), fit_in_memory(case.weights, views)
    default, known = (ref.kl(case, x.probabilities.toarray()) for x in fits)
    assert default < known + 0.03


def test_a_hub_without_a_row_is_estimated_among_true_zeros():
    case = short_period(3000)
    seen, hub = case.arrivals + case.departures > 0, int(case.arrivals.argmax())
    seen[hub] = False
    model = fit_in_memory(case.weights, *rows(case, seen))
    found = adjustments(model)
    assert hub in found["traffic_estimated"]["examples"]
    assert found["missing_as_zero"]["nodes"] > 30
    assert model.expected_counts[:, hub].sum() > case.arrivals[hub] / 3


def test_a_side_that_is_missing_goes_by_the_other():
    departures = {0: 1000, 1: 1000, 2: 2000, 3: 2000}
    model = fit_in_memory(1 - np.eye(4), {0: 1000, 1: 1000, 2: 2000}, departures)
    assert_allclose(model.expected_counts.toarray().sum(axis=0), [1000, 1000, 2000, 2000], atol=1)
    assert model.summary["traffic_changed"]["estimated"] == pytest.approx(0.5)
