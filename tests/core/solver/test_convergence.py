"""`converged` is true at any size of counts, and thin graphs take tens of rounds."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from choicerank_spark import NotConvergedError, fit_in_memory
from choicerank_spark.core.solver import newton
from tests import reference as ref


@pytest.fixture(params=["with the factor", "as on DataFrames"])
def either_way(request, monkeypatch):
    if request.param == "as on DataFrames":
        monkeypatch.setattr(newton, "MAX_EDGES", 0)


@pytest.mark.parametrize("size", [1, 1e3, 1e6, 1e9])
def test_busy_communities_that_little_traffic_joins(either_way, size):
    for seed in range(8):
        case = ref.joined_communities(seed, size)
        model = fit_in_memory(*case.args)
        exact = ref.shares(case.weights, ref.exact_newton(case))
        assert_allclose(model.probabilities.toarray(), exact, atol=2e-4)


@pytest.mark.parametrize("size", [1e11, 1e13, 1e14])
def test_past_a_doubles_digits_the_answer_is_right_or_doubted_aloud(either_way, size):
    for seed in range(4):
        case = ref.joined_communities(seed, size)
        model = fit_in_memory(*case.args, accept_unconverged=True, max_rounds=200)
        exact = ref.shares(case.weights, ref.exact_newton(case))
        error = np.abs(model.probabilities.toarray() - exact).max()
        said = [*model.summary["warnings"], *(x["kind"] for x in model.summary["adjustments"])]
        assert error < 5e-3 or re.search("rounding|Not converged|overload", " ".join(said))


@pytest.mark.parametrize("solver", ["accelerated", "mm"])
def test_a_start_that_only_the_quiet_sources_contradict_is_not_the_answer(solver):
    case = ref.joined_communities(0, 1e10)
    start = ref.exact_newton(case) * np.where(case.weights[0] > 0, 3, 1)
    with pytest.raises(NotConvergedError, match="counts this large"):
        fit_in_memory(*case.args, warm_start=start, max_rounds=1, solver=solver)


def test_no_prior_and_one_quiet_source_between_busy_pairs(either_way):
    # Each pair is balanced in itself, so the quiet source's 3 and 7 show in the arrivals.
    counts = np.zeros((5, 5))
    counts[:2, :2], counts[2:4, 2:4], counts[4, [0, 2]] = 1e9, 1e9, (3, 7)
    model = fit_in_memory(counts > 0, counts.sum(axis=0), counts.sum(axis=1), alpha=1, beta=0)
    assert_allclose(model.probabilities.toarray()[4, [0, 2]], [0.3, 0.7], atol=2e-4)


def test_large_strengths_need_not_pass_the_absolute_test():
    case = ref.planted(1)
    model = fit_in_memory(*case.args, beta=1e-12)
    assert model.summary["l1_change"] > 1e-8
    assert_allclose(model.strengths, 1e12 * ref.exact_newton(case), rtol=1e-7)


@pytest.mark.parametrize("start", [1e-300, 1e-30, 1e30])
def test_a_warm_start_in_any_unit(start):
    case = ref.flights()
    model = fit_in_memory(*case.args, warm_start=np.full(305, start))
    assert model.summary["rounds"] <= 18
    assert_allclose(model.strengths, ref.newton(case), rtol=1e-4)


def line(nodes):
    return sparse.diags([np.ones(nodes - 1)] * 2, [-1, 1], format="csr")


def grid(side):
    return sparse.kronsum(line(side), line(side), format="csr")


def tree(nodes):
    down = sparse.csr_matrix((np.ones(nodes - 1), (np.arange(nodes - 1) // 3, np.arange(1, nodes))))
    down.resize(nodes, nodes)
    return down + down.T


@pytest.mark.parametrize(
    ("graph", "visits"),
    [(line(2000), 1e4), (line(2000), 1e6), (grid(200), 1e4), (tree(30_000), 1e6)],
    ids=["line", "busy line", "grid", "tree"],
)
def test_thin_graphs_take_tens_of_rounds(graph, visits):
    strengths, *traffic = ref.exact_traffic(graph, visits)
    model = fit_in_memory(graph, *traffic)
    assert model.summary["rounds"] <= 40
    assert_allclose(model.strengths, strengths, rtol=1e-4)


def test_a_weighted_chain_with_soft_arrivals():
    weights = line(150).toarray() * np.random.default_rng(1).lognormal(0, 1, (150, 150))
    case = ref.drawn(weights, 10**4).but(weights=weights)
    model = fit_in_memory(*case.args, balance=False, traffic_trust=0.9)
    exact = ref.newton(case, trust=0.9)
    assert_allclose(model.probabilities.toarray(), ref.shares(weights, exact), atol=1e-5)


def test_inversion_on_a_chain():
    graph = line(300) + sparse.identity(300)
    stationary = np.random.default_rng(0).lognormal(0, 2, 300)
    model = fit_in_memory(graph, stationary / stationary.sum(), alpha=1, beta=0)
    assert model.summary["rounds"] <= 40
    assert_allclose(stationary @ model.probabilities, stationary, rtol=1e-5)


@pytest.mark.parametrize("graph", [line(60), grid(9), tree(70), None])
def test_the_bound_holds_the_factor(graph):
    if graph is None:
        graph = sparse.random(80, 80, 0.03, format="csr", random_state=0) > 0
        graph = (sparse.triu(graph, 1) + sparse.triu(graph, 1).T) * 1.0
    order, fronts = newton.elimination_order(sparse.csr_matrix(graph))
    links = graph.toarray()[np.ix_(order, order)]
    filled = np.linalg.cholesky(np.diag(links.sum(axis=1) + 1) - links) != 0
    assert (filled.sum(axis=0) - 1 <= fronts).all()


def test_a_graph_that_would_fill_in_is_never_factorised(monkeypatch):
    made = []
    monkeypatch.setattr(newton, "splu", lambda *given, **named: made.append(1))
    core = sparse.random(5000, 5000, 0.001, random_state=np.random.default_rng(0)) > 0
    graph = sparse.block_diag([core + line(5000), line(500)], format="csr")
    model = fit_in_memory(
        graph, *ref.exact_traffic(graph, 1e4)[1:], max_rounds=60, accept_unconverged=True
    )
    assert (model.summary["rounds"], made) == (60, [])
