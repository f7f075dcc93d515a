"""Weights from the graph alone."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from choicerank_spark import fit_in_memory
from choicerank_spark.core.weights import structure
from choicerank_spark.engines.arrays import neighbours
from tests import reference as ref


def shaped(case):
    """Return the probabilities that `--structure` should give."""
    overlap, returned = ref.structure(case.weights)
    weights = case.weights * np.exp(0.8 * overlap + 0.4 * returned)
    return ref.shares(weights, ref.newton(case.but(weights=weights)))


def features(src, dst, nodes):
    pieces = [{"src": np.asarray(src), "dst": np.asarray(dst)}]
    search = neighbours.add_features(pieces, nodes, lambda work, items: list(map(work, items)))
    return pieces[0], search


@pytest.mark.parametrize(("density", "weighted"), [(0.03, False), (0.3, True), (1, False)])
def test_the_weights_are_those_from_sets(monkeypatch, density, weighted):
    monkeypatch.setattr(neighbours, "LOOKUPS_PER_BATCH", 50)
    case = ref.planted(2, nodes=60, density=density, weighted=weighted)
    model = fit_in_memory(*case.args, structure=True)
    assert_allclose(model.probabilities.toarray(), shaped(case), atol=1e-6)
    assert model.summary["structure"]["bounded_edges"] == 0


def test_the_index_is_networkx_s_with_the_ends_themselves():
    graph = nx.powerlaw_cluster_graph(3000, 4, 0.5, seed=1)
    src, dst = np.array(graph.edges).T
    size = {k: degree + 1 for k, degree in graph.degree}
    expected = [
        sum(1 / size[k] for k in (i, j, *nx.common_neighbors(graph, i, j))) for i, j in graph.edges
    ]
    assert_allclose(np.exp(features(src, dst, 3000)[0]["overlap"]), expected)


def test_a_hub_of_a_million_edges_is_exact():
    leaves = np.arange(1, 1_000_001)
    found, search = features(np.r_[0 * leaves, 1], np.r_[leaves, 0], len(leaves) + 1)
    assert (search.limit, search.bounded_edges) == (2, 0)
    assert_allclose(np.exp(found["overlap"]), 1 / 2 + 1 / 1_000_001)
    assert np.flatnonzero(found["returned"]).tolist() == [0, 1_000_000]


def test_a_dense_graph_is_bounded_and_says_so(monkeypatch):
    monkeypatch.setattr(structure, "BASE_LOOKUPS", 0)
    monkeypatch.setattr(structure, "LOOKUPS_PER_EDGE", 50)
    case = ref.planted(1, nodes=200, density=0.6)
    model = fit_in_memory(*case.args, structure=True)
    edges = np.count_nonzero(case.weights)
    assert model.summary["structure"] == {"bounded_edges": edges, "neighbour_limit": 50}
    assert "from 50 neighbours each" in model.summary["adjustments"][0]["message"]
    found, _ = features(*sparse.find(case.weights)[:2], 200)
    error = found["overlap"] - ref.structure(case.weights)[0][found["src"], found["dst"]]
    # 50 of 168 neighbours, of which 84% are shared.
    assert abs(error.mean()) < 0.02
    assert 0.03 < error.std() < 0.07


def test_the_limit_spends_the_budget(monkeypatch):
    monkeypatch.setattr(structure, "BASE_LOOKUPS", 1000)
    monkeypatch.setattr(structure, "LOOKUPS_PER_EDGE", 0)
    edges_by_size = {2: 100, 30: 10, 500: 5}
    found = structure.NeighbourLimit.within_budget(edges_by_size)

    def lookups(limit):
        return sum(min(size, limit) * edges for size, edges in edges_by_size.items())

    assert lookups(found.limit) <= 1000 < lookups(found.limit + 1)
    assert found.bounded_edges == 5


def test_flights():
    case = ref.flights()
    found = fit_in_memory(*case.args, structure=True).probabilities.toarray()
    assert ref.kl(case, found) == pytest.approx(0.236, abs=1e-3)  # from a separate prototype
