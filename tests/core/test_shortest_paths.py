"""Costs and loads on a network, against NetworkX's list of every shortest way."""

from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicerank_spark.core.shortest_paths import Network


def network_of(links):
    src, dst, cost = map(np.array, zip(*links, strict=True))
    return Network(max(*src, *dst) + 1, src, dst, cost * 1.0)


def loads(links, flows, parts=1):
    found = np.zeros((parts, len(links)))
    network_of(links).add_loads(found, *map(np.array, zip(*flows, strict=True)))
    return found


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_with_ties_and_pairs_that_have_no_way(seed):
    rng, graph = np.random.default_rng(seed), nx.gnm_random_graph(14, 34, seed, directed=True)
    graph.add_edge(14, 0)
    links = [(a, b, rng.integers(1, 3)) for a, b in graph.edges]
    graph.add_weighted_edges_from(links)
    flows = [(part, a, b, rng.normal()) for part in (2, 0) for a, b in permutations(graph, 2)]
    expected = np.zeros((3, len(links)))
    for part, a, b, flow in flows:
        ways = (
            list(nx.all_shortest_paths(graph, a, b, "weight")) if nx.has_path(graph, a, b) else []
        )
        for link in (link for way in ways for link in pairwise(way)):
            expected[part, list(graph.edges).index(link)] += flow / len(ways)
    assert_allclose(loads(links, flows, parts=3), expected, atol=1e-12)
    nodes = np.array([14, 3, 7, 0])
    costs = nx.floyd_warshall_numpy(graph, range(15))[np.ix_(nodes, nodes)]
    assert_allclose(network_of(links).costs_between(nodes), costs)


def test_each_equal_way_gets_the_same_share_and_rounding_breaks_no_tie():
    # Three ways of 0.6, of which two begin with the first link.
    links = [(0, 1, 0.1), (1, 2, 0.2), (2, 3, 0.3), (1, 3, 0.5), (0, 3, 0.6)]
    assert_allclose(loads(links, [(0, 0, 3, 9.0)])[0], [6, 3, 3, 3, 3])


def test_links_that_cost_nothing_carry_no_cycle():
    links = [(0, 1, 2), (1, 2, 0), (2, 1, 0), (2, 3, 2)]
    assert_allclose(loads(links, [(0, 0, 3, 5.0)])[0], [5, 5, 0, 5])
    assert network_of(links).costs_between(np.arange(4))[:2, 2].tolist() == [2, 0]
