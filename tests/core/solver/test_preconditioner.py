"""The preconditioner is the Hessian within each owner's targets, and it saves rounds."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from choicerank_spark import fit_in_memory
from choicerank_spark.core.solver import loop, newton, preconditioner
from choicerank_spark.engines.arrays.local import LocalEngine
from tests import reference as ref


def test_it_solves_with_the_hessians_diagonal_and_each_owners_own_terms(monkeypatch):
    monkeypatch.setattr(preconditioner, "MIN_OTHERS_SHARE", 0)
    case, rng = ref.planted(7, nodes=40, density=0.04, weighted=True), np.random.default_rng(7)
    strengths, right_side = rng.gamma(2, 1, 40), rng.normal(size=40)
    shares = ref.shares(case.weights, strengths)
    flows = case.departures[:, None] * shares
    owners = np.argmax(flows * (np.count_nonzero(shares, axis=1) > 1)[:, None], axis=0)
    owned = shares * (np.arange(40)[:, None] == owners) * (shares < 1 - 1e-12)
    blocks = -owned.T @ (case.departures[:, None] * owned)
    np.fill_diagonal(blocks, strengths + (flows * (1 - shares)).sum(axis=0))
    assert np.count_nonzero(blocks) > 60

    src, dst = np.nonzero(case.weights)
    nodes = {"strength": strengths, "departures": case.departures, "direction": right_side}
    nodes |= {"beta": 1.0, "softness": 0.0, "posterior_count": 1.0, "trial_gradient": 0.0}
    edges = {"src": src, "dst": dst, "weight": case.weights[src, dst]}
    with contextlib.closing(LocalEngine(range(40), nodes, [edges])) as engine:
        engine.run_phases(with_hessian=True)
        preconditioner.renew(engine)
        for _ in range(2):  # the second time, it has each block's denominator already
            preconditioner.solve(engine)
            right_side = np.linalg.solve(blocks, right_side)
            assert_allclose(engine.array("direction"), right_side, rtol=1e-6, atol=1e-12)


def sparse_graph(nodes=20_000):
    """Return random links, three a node, so that many targets depend on one source."""
    ends = np.random.default_rng(0).integers(0, nodes, (2, 3 * nodes))
    ends[1, :nodes] = np.arange(nodes)  # so that every node can have arrivals
    return sparse.csr_matrix((np.ones(3 * nodes), ends), (nodes, nodes)).sign()


@pytest.mark.parametrize("kind", ["plain", "weights", "soft arrivals", "warm start"])
def test_a_sparse_graph_takes_far_fewer_rounds_than_with_the_diagonal(monkeypatch, kind):
    monkeypatch.setattr(newton, "MAX_EDGES", 0)
    graph, rng = sparse_graph(), np.random.default_rng(1)
    if kind == "weights":
        graph.data = rng.lognormal(0, 1, graph.nnz)
    strengths, *traffic = ref.exact_traffic(graph, 10_000)
    options = {
        "soft arrivals": {"traffic_trust": 0.999},
        "warm start": {"warm_start": strengths * rng.lognormal(0, 0.1, len(strengths))},
    }.get(kind, {})
    with_blocks = fit_in_memory(graph, *traffic, **options)

    real = preconditioner.renew

    def renew_without_owners(engine):
        engine.assign(lambda v: {"owner_term": 0.0})
        real(engine)

    monkeypatch.setattr(preconditioner, "renew", renew_without_owners)
    with_diagonal = fit_in_memory(graph, *traffic, **options)
    assert with_blocks.summary["rounds"] <= 0.6 * with_diagonal.summary["rounds"]
    expected = with_diagonal.strengths if kind == "soft arrivals" else strengths
    assert_allclose(with_blocks.strengths, expected, rtol=1e-3)


@pytest.mark.parametrize(("limit", "searches"), [(loop.ROUNDS_BEFORE_GROUPING, 0), (5, 1)])
def test_groups_are_searched_for_only_in_a_slow_fit(monkeypatch, limit, searches):
    calls, real = [], LocalEngine.find_groups
    monkeypatch.setattr(LocalEngine, "find_groups", lambda engine: calls.append(real(engine)))
    monkeypatch.setattr(loop, "ROUNDS_BEFORE_GROUPING", limit)
    monkeypatch.setattr(newton, "MAX_EDGES", 0)
    case = ref.flights()
    assert_allclose(fit_in_memory(*case.args).strengths, ref.newton(case), rtol=1e-4)
    assert len(calls) == searches
