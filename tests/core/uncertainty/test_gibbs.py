"""Credible intervals."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.special import logit

from choicerank_spark import InputError, fit, fit_in_memory
from tests import reference as ref

STAR = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(("left", "right"), [(0, 3), (2, 6), (3000, 7000)])
def test_against_the_exact_beta_posterior(left, right):
    model = fit_in_memory(STAR, [0, left, right], [left + right, 0, 0], interval=0.9, draws=6000)
    exact = stats.beta(left + 2, right + 2)
    found = [bound[0, 1] for bound in model.probability_interval]
    assert_allclose(found, exact.ppf([0.05, 0.95]), atol=0.1 * exact.std())
    # The hub is never on offer, so it keeps its Gamma(2, 1) prior.
    assert_allclose(
        [bound[0] for bound in model.strength_interval], stats.gamma(2).ppf([0.05, 0.95]), rtol=0.08
    )


def test_ninety_percent_intervals_cover_ninety_percent():
    nodes, edges = [], []
    for seed in range(8):
        truth = np.random.default_rng(100 + seed).gamma(2, 1, 100)
        case = ref.planted(seed, 100, density=0.08, visits=50, strengths=truth)
        model = fit_in_memory(*case.args, interval=0.9, draws=600, seed=seed)
        scaled = truth / 2  # the prior's mean is 2, and the estimate is on the scale of its mode
        nodes += list(
            (model.strength_interval[0] <= scaled) & (scaled <= model.strength_interval[1])
        )
        low, high = (bound.toarray() for bound in model.probability_interval)
        shares = ref.shares(case.weights, truth)
        edges += list(((low <= shares) & (shares <= high))[case.weights > 0])
    assert 0.86 < np.mean(nodes) < 0.94
    assert 0.86 < np.mean(edges) < 0.94


def test_seeded_and_leaves_the_estimate_alone():
    case = ref.planted(1)
    a, b, c = (fit_in_memory(*case.args, interval=0.9, draws=100, seed=seed) for seed in (1, 1, 2))
    assert (a.strength_interval[0] == b.strength_interval[0]).all()
    assert (a.strength_interval[0] != c.strength_interval[0]).all()
    assert_allclose(a.strengths, ref.newton(case), rtol=1e-6)


def test_slow_mixing_is_warned_of():
    # Two busy cliques that a thin edge joins: their relative scale barely moves in a sweep.
    counts = np.kron(np.eye(2), np.full((3, 3), 1e5))
    weights = (counts > 0) * 1.0
    weights[0, 3], counts[0, 3] = 1e-5, 1
    slow = fit_in_memory(weights, counts.sum(axis=0), counts.sum(axis=1), interval=0.9)
    assert "mixed slowly" in slow.summary["warnings"][0]
    assert fit_in_memory(*ref.planted(1).args, interval=0.9).summary["warnings"] == []


@pytest.mark.parametrize("options", [{}, {"alpha": 1.2, "beta": 5}])
def test_each_airport_lies_within_its_own_interval(options):
    case = ref.flights()
    model = fit_in_memory(*case.args, interval=0.9, draws=300, **options)
    (low, high), busy = model.strength_interval, case.arrivals > 100
    assert ((low < model.strengths) & (model.strengths < high))[busy].all()
    assert_allclose(np.sqrt(low * high)[busy], model.strengths[busy], rtol=0.04)


def two_communities(size, joining):
    """Return two busy graphs, and a last source with this many departures into each."""
    rng, src = np.random.default_rng(0), np.repeat(np.arange(2 * size), 12)
    dst = src // size * size + rng.integers(0, size, len(src))
    src, dst = np.r_[src, 2 * size, 2 * size], np.r_[dst, 0, size]
    counts = np.r_[np.full(len(src) - 2, 1e5), joining, joining]
    graph = sparse.csr_matrix((np.ones(len(src)), (src, dst)), shape=(2 * size + 1,) * 2)
    return graph, *(np.bincount(end, counts, 2 * size + 1) for end in (dst, src))


def test_communities_that_an_idle_source_joins_move_apart():
    model = fit_in_memory(*two_communities(1000, 0), interval=0.9)
    low, high = (logit(bound[2000, 0]) for bound in model.probability_interval)
    # Each community's total strength is Gamma(2,000), whatever the other's is.
    assert high - low == pytest.approx(2 * logit(stats.beta(2000, 2000).ppf(0.95)), rel=0.1)
    assert model.summary["warnings"] == []


def test_communities_that_little_traffic_joins_are_warned_of():
    summary = fit_in_memory(*two_communities(1000, 3), interval=0.9).summary
    assert "mixed slowly: 100% of the nodes" in summary["warnings"][0]
    assert summary["intervals"]["median_effective_draws"] < 2


def test_allocations_do_not_grow_with_the_draws():
    case, peaks = ref.planted(1, nodes=500, density=0.01), []
    for draws in (100, 1000):
        tracemalloc.start()
        fit_in_memory(*case.args, interval=0.9, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("engine", ["local", pytest.param("blocks", marks=pytest.mark.slow)])
def test_on_spark(spark, tmp_path, engine):
    case = ref.Case(np.array(STAR), None, np.array([0, 20, 60]), np.array([80, 0, 0]))
    draws = 2000 if engine == "local" else 100
    model = fit(
        *case.write(tmp_path, name="hab".__getitem__), engine=engine, interval=0.9, draws=draws
    )
    exact = stats.beta(22, 62)
    found = [ref.by_edge(model.edges, f"probability_{end}")["h", "a"] for end in ("low", "high")]
    assert_allclose(found, exact.ppf([0.05, 0.95]), atol=exact.std() * 6 / draws**0.5)
    assert model.vertices.where("strength_low < strength AND strength < strength_high").count() == 3
    assert ref.by_edge(model.edges, "expected_count")["h", "a"] == pytest.approx(80 * 21 / 82)


def test_other_engines_say_so(spark):
    with pytest.raises(InputError, match="Use --engine local or --engine blocks"):
        fit("vertices", "edges", engine="sql", interval=0.9)
