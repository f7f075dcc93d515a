"""The mathematics, without Spark."""

import choix
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from choicerank_spark import InputError, NotConvergedError, fit_in_memory
from choicerank_spark.core import model as formulas
from choicerank_spark.engines.arrays import edge_blocks, node_table
from tests import reference as ref

STAR = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("solver", ["accelerated", "mm"])
def test_star_solved_by_hand(solver):
    # λ ∝ c⁻ + α − 1 = (3, 7), and the two strengths sum to 2(α − 1)/β.
    model = fit_in_memory(STAR, [0, 2, 6], [8, 0, 0], solver=solver)
    assert_allclose(model.strengths, [1, 0.6, 1.4], atol=1e-6)
    assert_allclose(model.expected_counts.toarray()[0], [0, 2.4, 5.6], atol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_choix_agrees(monkeypatch, weighted):
    # choix calls a function that NetworkX 3 renamed. Its alpha=a means α = a + 1 and β = a.
    monkeypatch.setattr(nx, "to_scipy_sparse_matrix", nx.to_scipy_sparse_array, raising=False)
    case = ref.planted(1, weighted=weighted)
    graph = nx.from_numpy_array(case.weights, create_using=nx.DiGraph)
    theirs = choix.choicerank(graph, case.arrivals, case.departures, "weight", alpha=0.5, tol=1e-12)
    ours = fit_in_memory(
        graph, case.arrivals, case.departures, weight="weight", alpha=1.5, beta=0.5
    )
    logs = np.log(ours.strengths)
    assert_allclose(logs - logs.mean(), theirs, atol=1e-5)


@pytest.mark.parametrize("rounds", [1, 2, 7])
def test_mm_is_the_papers_iteration(rounds):
    case = ref.planted(2, weighted=True)
    options = {"alpha": 3, "beta": 0.5}
    model = fit_in_memory(
        *case.args, solver="mm", max_rounds=rounds, accept_unconverged=True, **options
    )
    assert_allclose(model.strengths, ref.paper_iteration(case, rounds, **options), rtol=1e-12)
    assert not model.summary["converged"]


@pytest.mark.parametrize("solver", ["accelerated", "mm"])
def test_log_posterior_never_falls(solver):
    case = ref.flights()
    fits = (
        fit_in_memory(*case.args, solver=solver, max_rounds=k, accept_unconverged=True)
        for k in range(1, 15)
    )
    values = [ref.log_posterior(case, model.strengths) for model in fits]
    assert np.diff(values).min() > -1e-6
    assert values[-1] > values[0] + 1000


def test_flights_take_few_rounds_and_match_newton():
    case = ref.flights()
    model = fit_in_memory(*case.args)
    assert model.summary["rounds"] <= 18
    assert model.summary["adjustments"] == []
    assert_allclose(
        model.probabilities.toarray(), ref.shares(case.weights, ref.newton(case)), atol=1e-6
    )


def test_planted_strengths_are_recovered():
    truth = np.random.default_rng(3).gamma(2, 1, 30) + 0.2
    found = fit_in_memory(*ref.planted(3, 30, visits=1_000_000, strengths=truth).args).strengths
    assert_allclose(found / found.sum(), truth / truth.sum(), rtol=0.02)


def test_priors_per_node():
    case, rng = ref.planted(4, visits=10), np.random.default_rng(4)
    alpha, beta = 1 + rng.gamma(2, 1, 20), rng.gamma(2, 1, 20)
    model = fit_in_memory(*case.args, alpha=alpha, beta=beta)
    assert_allclose(model.strengths, ref.newton(case, alpha, beta), rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_what_must_not_change_a_probability(seed):
    case, rng = ref.planted(seed, weighted=True), np.random.default_rng(seed)
    expected = ref.shares(case.weights, ref.newton(case))
    order = rng.permutation(20)
    relabelled = fit_in_memory(
        case.weights[np.ix_(order, order)], case.arrivals[order], case.departures[order]
    )
    assert_allclose(relabelled.probabilities.toarray(), expected[np.ix_(order, order)], atol=1e-6)
    rescaled = case.but(weights=case.weights * 10 ** rng.uniform(-200, 200, (20, 1)))
    for model in (
        fit_in_memory(*rescaled.args),
        fit_in_memory(*case.args, beta=10 ** rng.uniform(-8, 8)),
        fit_in_memory(*case.args, warm_start=rng.lognormal(0, 3, 20)),
    ):
        assert_allclose(model.probabilities.toarray(), expected, atol=1e-6)


def test_warm_start_at_the_answer_stops_at_once():
    case = ref.planted(5)
    assert fit_in_memory(*case.args, warm_start=ref.newton(case)).summary["rounds"] == 1


def test_many_blocks_chunks_and_threads_give_the_same(monkeypatch):
    monkeypatch.setattr(edge_blocks, "BLOCK_EDGES", 300)
    monkeypatch.setattr(edge_blocks, "CHUNK_EDGES", 50)
    monkeypatch.setattr(node_table, "CHUNK_NODES", 37)
    sizes, real = [], formulas.gamma_messages
    monkeypatch.setattr(formulas, "gamma_messages", lambda *x: sizes.append(len(x[1])) or real(*x))
    monkeypatch.setattr(edge_blocks, "block_count", lambda *_: 3)
    case = ref.planted(6, nodes=300, density=0.02, weighted=True)
    assert_allclose(fit_in_memory(*case.args).strengths, ref.newton(case), rtol=1e-5)
    assert max(sizes) == 37  # of the hundred sources in a block


def test_a_fragmented_graph_is_rescaled_group_by_group():
    cases = [ref.planted(k, nodes=4, visits=10 ** (1 + k % 6)) for k in range(30)]
    graph = sparse.block_diag([case.weights for case in cases])
    traffic = (np.concatenate([case.args[k] for case in cases]) for k in (1, 2))
    model = fit_in_memory(graph, *traffic)
    assert_allclose(
        model.strengths, np.concatenate([ref.newton(case) for case in cases]), rtol=1e-3
    )
    assert model.summary["rounds"] < 100


def test_running_out_of_rounds_is_an_error():
    with pytest.raises(NotConvergedError, match=r"after 3 rounds.*--max-rounds") as caught:
        fit_in_memory(*ref.planted(7).args, max_rounds=3)
    assert caught.value.summary["converged"] is False


def test_networkx_labels_and_mappings():
    graph = nx.MultiDiGraph([("hub", "a"), ("hub", "b"), ("hub", "b")])
    model = fit_in_memory(graph, {"a": 2, "b": 6}, {"hub": 8})
    assert list(model.ids) == ["hub", "a", "b"]
    # The two parallel edges are one edge of weight 2.
    star = ref.Case(np.array([[0, 1, 2], [0, 0, 0], [0, 0, 0]]), None, [0, 2, 6], [8, 0, 0])
    expected = ref.shares(star.weights, ref.paper_iteration(star, 500))
    assert_allclose(model.probabilities.toarray(), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((STAR, [0, -1, 2]), {}, "traffic_in is negative.* in 1 place, e.g. at 1"),
        ((STAR, [1, 2]), {}, "shape"),
        (([[0, -1], [0, 0]], [1, 1]), {}, "weight is not a positive"),
        (([[0, 0], [0, 0]], [1, 1]), {}, "no edges"),
        ((STAR, [1, 1, 1]), {"alpha": 1}, "--alpha must be above 1"),
        ((STAR, [1, 1, 1]), {"beta": 0}, "--beta"),
        ((STAR, [1, 1, 1]), {"tol": float("nan")}, "--tol must be a finite number"),
        ((STAR, [1, 1, 1]), {"max_round": 3}, "Did you mean 'max_rounds'"),
        ((STAR, [1, 1, 1e200]), {}, "--traffic-scale"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(InputError, match=message):
        fit_in_memory(*arguments, **options)
