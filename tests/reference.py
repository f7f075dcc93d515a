"""Graphs for the tests, and answers that owe nothing to the package: dense NumPy and loops."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class Case:
    weights: np.ndarray
    counts: np.ndarray
    arrivals: np.ndarray
    departures: np.ndarray

    @property
    def args(self):
        return self.weights, self.arrivals, self.departures

    def but(self, **changes):
        return replace(self, **changes)

    def tables(self, name=int):
        src, dst = np.nonzero(self.weights)
        ids = [name(k) for k in range(len(self.weights))]
        vertices = {
            "id": ids,
            "traffic_in": self.arrivals * 1.0,
            "traffic_out": self.departures * 1.0,
        }
        edges = {"src": [ids[k] for k in src], "dst": [ids[k] for k in dst]}
        if (self.weights[src, dst] != 1).any():
            edges["weight"] = self.weights[src, dst]
        return vertices, edges

    def write(self, folder, name=int, **vertex_columns):
        vertices, edges = self.tables(name)
        return write(folder / "vertices.parquet", vertices | vertex_columns), write(
            folder / "edges.parquet", edges
        )


def write(path, columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return str(path)


def shares(weights, strengths):
    appeal = weights * strengths
    totals = appeal.sum(axis=1, keepdims=True)
    return appeal / np.where(totals > 0, totals, 1)


def planted(seed, nodes=20, density=0.3, visits=200, weighted=False, strengths=None):
    """Draw counts from the model itself."""
    rng = np.random.default_rng(seed)
    weights = (rng.random((nodes, nodes)) < density) * 1.0
    weights[np.arange(nodes), (np.arange(nodes) + 1) % nodes] = 1
    if weighted:
        weights *= rng.lognormal(0, 1, weights.shape)
    strengths = rng.gamma(2, 1, nodes) if strengths is None else strengths
    counts = np.array([rng.multinomial(visits, row) for row in shares(weights, strengths)])
    return Case(weights, counts, counts.sum(axis=0), counts.sum(axis=1))


@dataclass(frozen=True)
class Site(Case):
    views: np.ndarray
    entries: np.ndarray
    exits: np.ndarray


def visits(case, count):
    """Walk visits over a case's graph. Pages differ in how often a visit begins and ends there."""
    rng, n = np.random.default_rng(0), len(case.weights)
    moves, staying = shares(case.weights, rng.gamma(2, 1, n)), rng.uniform(0.3, 0.9, n)
    here = entries = rng.multinomial(count, rng.dirichlet(np.ones(n)))
    counts = np.zeros((n, n), int)
    while here.any():
        going = rng.binomial(here, staying)
        step = np.zeros_like(counts)
        step[going > 0] = rng.multinomial(going[going > 0], moves[going > 0])
        counts, here = counts + step, step.sum(axis=0)
    arrivals, departures = counts.sum(axis=0), counts.sum(axis=1)
    views = entries + arrivals
    return Site(case.weights, counts, arrivals, departures, views, entries, views - departures)


def kl(case, estimate):
    """Score shares as the paper does."""
    scored = (case.counts > 0) & ((case.weights > 0).sum(axis=1, keepdims=True) > 1)
    truth = shares(case.counts, 1)[scored]
    return np.average(np.log(truth / estimate[scored]), weights=case.counts[scored])


def paper_iteration(case, rounds, alpha=2.0, beta=1.0):
    """Run the paper's algorithm as it is printed."""
    n = len(case.weights)
    edges = list(zip(*np.nonzero(case.weights), strict=True))
    strengths = [1.0] * n
    for _ in range(rounds):
        z, gamma_sum = [0.0] * n, [0.0] * n
        for i, j in edges:
            z[i] += case.weights[i, j] * strengths[j]
        for i, j in edges:
            gamma_sum[j] += case.weights[i, j] * case.departures[i] / z[i]
        strengths = [(case.arrivals[j] + alpha - 1) / (gamma_sum[j] + beta) for j in range(n)]
    return np.array(strengths)


def log_posterior(case, strengths, alpha=2.0, beta=1.0):
    totals = case.weights @ strengths
    sending = case.departures > 0
    gained = (case.arrivals + alpha - 1) @ np.log(strengths) - np.sum(beta * strengths)
    return gained - case.departures[sending] @ np.log(totals[sending])


def newton(case, alpha=2.0, beta=1.0, leaving=0.0, trust=1.0):
    """Maximise the log posterior with its dense Hessian. `leaving` is a stored output's exit."""
    theta, softness = np.zeros(len(case.weights)), 1 / trust - 1
    for _ in range(500):
        strengths = np.exp(theta)
        totals = leaving + case.weights @ strengths
        p = case.weights * strengths / np.where(totals > 0, totals, 1)[:, None]
        expected = case.departures @ p + beta * strengths
        credit = (case.arrivals + alpha - 1) * (strengths * beta / (alpha - 1)) ** -softness
        hessian = np.diag(expected + softness * credit) - p.T @ (p * case.departures[:, None])
        step = np.linalg.solve(hessian, credit - expected)
        theta += step / max(1, 2 * np.abs(step).max())
        # The gradient is rounded at the size of the counts, and only the prior holds the scale.
        if np.abs(step).max() < max(1e-10, 1e-15 * expected.sum()):
            return np.exp(theta)
    raise AssertionError("the reference did not converge")


def ipf(seed, departures, arrivals, sweeps=2000):
    """Scale the columns and then the rows by turns. Any leading axes are separate tables."""
    flows = np.array(seed, float)
    for _ in range(sweeps):
        flows *= (arrivals / np.maximum(flows.sum(axis=-2), 1e-200))[..., None, :]
        flows *= (departures / np.maximum(flows.sum(axis=-1), 1e-200))[..., None]
    return flows


def rows_of(table):
    """List a DataFrame, a relation, an Arrow table or the Parquet at a path."""
    if hasattr(table, "collect"):
        return table.collect()
    return (table if isinstance(table, pa.Table) else pq.read_table(table)).to_pylist()


def matrix(edges, nodes, column="probability", number=int):
    """Lay an edges output out densely."""
    dense = np.zeros((nodes, nodes))
    for row in rows_of(edges):
        dense[number(row["src"]), number(row["dst"])] += row[column]
    return dense


def by_id(vertices, column="strength"):
    return {row["id"]: row[column] for row in rows_of(vertices)}


def by_edge(edges, column="probability"):
    return {(row["src"], row["dst"]): row[column] for row in rows_of(edges)}


def flights():
    """Return the bundled flights as a case."""
    from importlib import resources

    text = (resources.files("choicerank_spark") / "data" / "flights-airport.csv").read_text()
    rows = [line.split(",") for line in text.splitlines()[1:]]
    number = {code: k for k, code in enumerate(sorted({code for row in rows for code in row[:2]}))}
    counts = np.zeros((len(number), len(number)))
    for src, dst, count in rows:
        counts[number[src], number[dst]] = int(count)
    return Case((counts > 0) * 1.0, counts, counts.sum(axis=0), counts.sum(axis=1))


def structure(weights):
    """Return log RA and whether an edge is returned, from sets, as dense matrices."""
    links, nodes = weights > 0, range(len(weights))
    near = [{i, *np.flatnonzero(links[i] | links[:, i])} for i in nodes]
    overlap = np.zeros(links.shape)
    for i, j in zip(*np.nonzero(links), strict=True):
        overlap[i, j] = np.log(sum(1 / len(near[k]) for k in near[i] & near[j]))
    return overlap, (links & links.T & ~np.eye(len(links), dtype=bool)) * 1.0


def drawn(weights, visits, seed=0, scatter=None):
    """Draw counts from the model with these weights, times a Gamma effect of each edge's own."""
    rng = np.random.default_rng(seed)
    effects = rng.gamma(scatter, 1 / scatter, weights.shape) if scatter else 1
    truth = shares(weights * effects, rng.gamma(2, 1, len(weights)))
    counts = np.array([rng.multinomial(visits * row.any(), row) for row in truth])
    return Case((weights > 0) * 1.0, counts, counts.sum(axis=0), counts.sum(axis=1))


def exact_traffic(graph, visits):
    """Return traffic whose estimate is known: these strengths make the gradient 0."""
    rng, nodes = np.random.default_rng(0), graph.shape[0]
    strengths, departures = rng.gamma(2, 1, nodes) + 0.1, visits * rng.lognormal(0, 1, nodes)
    strengths /= strengths.mean()
    departures *= graph @ strengths > 0
    sent = departures / np.maximum(graph @ strengths, 1e-300)
    arrivals = strengths * (1 + graph.T @ sent) - 1
    return strengths, arrivals, departures


def thin(counts, share, seed=0):
    return np.random.default_rng(seed).binomial(counts.astype(int), share)


def exact_newton(case, alpha=2, beta=1):
    """Return the estimate for counts of any size: the gradient is worked out in fractions."""
    src, dst = np.nonzero(case.weights)
    strengths = np.ones(len(case.weights))
    for _ in range(500):
        exact = np.array([Fraction(x) for x in strengths])
        appeal = np.array([Fraction(x) for x in case.weights[src, dst]]) * exact[dst]
        totals = np.zeros(len(exact), object)
        np.add.at(totals, src, appeal)
        slope = np.array([int(x) for x in case.arrivals], object) + (alpha - 1) - beta * exact
        sent = np.array([int(x) for x in case.departures], object)
        np.subtract.at(slope, dst, sent[src] * appeal / totals[src])
        p = shares(case.weights, strengths)
        links = p.T @ (p * case.departures[:, None])
        np.fill_diagonal(links, 0)
        hessian = np.diag(links.sum(axis=1) * (1 + 1e-15) + beta * strengths) - links
        step = np.linalg.solve(hessian, slope.astype(float))
        strengths = strengths * np.exp(step / max(1, 2 * np.abs(step).max()))
        if np.abs(step).max() < 1e-8:
            return strengths
    raise AssertionError("the reference did not converge")


def joined_communities(seed, size):
    """Draw busy communities with about this many transitions an edge, and quiet sources between."""
    rng = np.random.default_rng(seed)
    parts, each = rng.integers(2, 5), rng.integers(2, 6)
    busy = parts * each
    weights, counts = np.zeros((2, busy + parts, busy + parts))
    for first in range(0, busy, each):
        own = slice(first, first + each)
        weights[own, own] = 1
        counts[own, own] = np.rint(size * rng.lognormal(0, 1, (each, each)))
    for quiet in range(busy, busy + parts):
        targets = rng.choice(parts, 2, replace=False) * each + rng.integers(0, each, 2)
        weights[quiet, targets], counts[quiet, targets] = 1, rng.integers(0, 20, 2)
    return Case(weights, counts, counts.sum(axis=0), counts.sum(axis=1))


# Graphs on which many partitions are left with no edge, no source or no group of their own.
SHAPES = {
    "ring": np.roll(np.eye(40), 1, axis=1),
    "bipartite": np.kron([[0, 1], [0, 0]], planted(1, nodes=20, density=0.2).weights),
    "one group": planted(1, nodes=60, density=0.3).weights,
}


def assert_fit_and_groups(output, case):
    """Check a stored output's probabilities, and that each group goes by its smallest node."""
    exact, nodes = shares(case.weights, newton(case)), len(case.weights)
    np.testing.assert_allclose(matrix(output / "edges", nodes), exact, atol=1e-5)
    labels = connected_components(case.weights.T @ case.weights)[1]
    smallest = {k: int(np.argmax(labels == label)) for k, label in enumerate(labels)}
    assert by_id(output / "vertices", "group") == smallest
