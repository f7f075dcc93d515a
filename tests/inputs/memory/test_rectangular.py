"""Seeds whose rows and columns are different things. Expected flows are IPF's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from choicerank_spark import InputError, fit_in_memory
from tests import reference as ref

NO_PRIOR = {"alpha": 1, "beta": 0}
SEED = np.array([[1, 0, 2.0], [3, 4, 1]])
ROWS, COLUMNS = np.array([40, 60.0]), np.array([30, 25, 45.0])
FLOWS = ref.ipf(SEED, ROWS, COLUMNS)
AGES, MODES = ["young", "old"], ["bus", "car", "foot"]


@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist, sparse.csc_matrix, pd.DataFrame])
def test_by_position(kind):
    model = fit_in_memory(kind(SEED), COLUMNS, ROWS, **NO_PRIOR)
    assert_allclose(model.expected_counts.toarray(), FLOWS, 1e-5)
    assert (list(model.source_ids), list(model.ids)) == ([0, 1], [0, 1, 2])
    assert_allclose(ref.shares(SEED, model.strengths), model.probabilities.toarray())


@pytest.mark.parametrize("modes", [2, 3])
def test_by_label_in_any_order(modes):
    seed = pd.DataFrame(SEED + 1, AGES, MODES).iloc[:, :modes]
    by_age, by_mode = pd.Series(ROWS, AGES), pd.Series(COLUMNS, MODES)[:modes]
    by_mode *= 100 / by_mode.sum()
    model = fit_in_memory(seed, by_mode[::-1], by_age[::-1].to_dict(), **NO_PRIOR)
    assert (model.source_ids, model.ids) == (AGES, MODES[:modes])
    assert_allclose(model.expected_counts.toarray(), ref.ipf(seed, ROWS, by_mode.to_numpy()), 1e-5)
    by_position = fit_in_memory(seed, by_mode.to_numpy(), ROWS, **NO_PRIOR)
    assert (by_position.source_ids, by_position.ids) == (AGES, MODES[:modes])


def test_a_label_on_both_axes_is_one_node():
    links = pd.DataFrame([[1, 1, 0], [0, 0, 1]], ["hub", "a"], ["a", "b", "c"])
    model = fit_in_memory(links, {"a": 2, "b": 6, "c": 2}, {"hub": 8, "a": 2})
    assert model.source_ids == model.ids == ["hub", "a", "b", "c"]
    assert_allclose(model.probabilities.toarray()[:2], [[0, 0.3, 0.7, 0], [0, 0, 0, 1]], atol=1e-6)


def test_with_costs_and_ranges_and_a_lookup():
    costs = np.array([[1, 9, 4.0], [5, 2, np.inf]])
    model = fit_in_memory(
        SEED, [35, 35, 30], ROWS, cost=costs, cost_decay=0.2, count_interval=0.9, **NO_PRIOR
    )
    expected = ref.ipf(SEED * np.exp(-0.2 * costs), ROWS, np.array([35, 35, 30]))
    assert_allclose(model.expected_counts.toarray(), expected, 1e-5)
    assert model.count_interval[0].shape == (2, 3)
    assert "column 1" in str(model.look_up("row 1"))


def test_margins_that_do_not_fit_the_seed():
    with pytest.raises(InputError, match=r"traffic_in has the shape \(2,\)"):
        fit_in_memory(SEED, ROWS, COLUMNS)
    with pytest.raises(InputError, match="give a traffic_out for its rows"):
        fit_in_memory(SEED, COLUMNS)
