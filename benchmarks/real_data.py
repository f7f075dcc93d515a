"""Rounds and accuracy on real edge counts: python -m benchmarks.real_data WHAT FILE...

Each file is Parquet or CSV with `src`, `dst` and `count`.
"""

import argparse
import operator
from collections import Counter
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

import choicerank_spark as cr
from choicerank_spark import plots
from choicerank_spark.inputs.edges.costs import kilometres


def read(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, dtype=dict.fromkeys(("src", "dst", "id"), str))
    return pd.read_parquet(path).astype({"src": str, "dst": str})


class Data:
    def __init__(self, path, nodes=None, is_pair=None):
        """Read the counts among any `nodes`. With `is_pair`, every pair that passes is an edge."""
        table = read(path).groupby(["src", "dst"], sort=False)["count"].sum()
        if is_pair:
            seen = {node for pair in table.index for node in pair}
            ids = sorted(seen if nodes is None else seen & set(nodes))
            table = table.reindex([(a, b) for a in ids for b in ids if is_pair(a, b)], fill_value=0)
        table = table.reset_index()
        if nodes is not None:
            table = table[table.src.isin(nodes) & table.dst.isin(nodes)]
        self.path, self.name, self.count = path, path.stem, table["count"].to_numpy() * 1.0
        self.ids, ends = np.unique(
            [table[end].to_numpy() for end in ("src", "dst")], return_inverse=True
        )
        self.src, self.dst = ends.reshape(2, -1)
        self.graph = self.matrix(np.ones(len(table)))
        self.arrivals, self.departures = self.margins(self.count)

    def matrix(self, values):
        return sparse.csr_matrix((values * 1.0, (self.src, self.dst)), (len(self.ids),) * 2)

    def sample(self, seed=0, share=0.01):
        return np.random.default_rng(seed).binomial(self.count.astype(int), share)

    def margins(self, count):
        return [np.bincount(end, count, len(self.ids)) for end in (self.dst, self.src)]

    def fit(self, *traffic, **options):
        return cr.fit_in_memory(
            self.graph, *(traffic or (self.arrivals, self.departures)), **options
        )

    def on_edges(self, matrix):
        return np.asarray(matrix[self.src, self.dst]).ravel()

    def scored(self):
        return (np.bincount(self.src)[self.src] > 1) & (self.departures[self.src] > 0)

    def kl(self, model):
        return self.error(self.on_edges(model.probabilities))

    def common_part(self, expected):
        return np.minimum(expected, self.count).sum() / self.count.sum()

    def even_split(self):
        return self.departures[self.src] / np.bincount(self.src)[self.src]

    def held(self, model):
        """Return how often the ranges hold the true count on busy edges, and their median width."""
        expected, low, high = map(self.on_edges, (model.expected_counts, *model.count_interval))
        busy, is_held = expected >= 20, (low <= self.count) & (self.count <= high)
        return is_held[busy].mean(), np.median((high - low)[busy] / expected[busy])

    def error(self, shares):
        used = self.scored() & (self.count > 0)
        truth = self.count[used] / self.departures[self.src[used]]
        return np.average(np.log(truth / shares[used]), weights=self.count[used])


def rounds(data, given):
    """Rounds on an engine, and the largest error of a probability against a far tighter fit."""
    from choicerank_spark.spark.session import get_session

    prepared = cr.prepare(data.path, format="counts", spark=get_session(given.engine))
    model = cr.fit(prepared, engine=given.engine)
    tight = data.on_edges(data.fit(tol=1e-13, accept_unconverged=True).probabilities)
    reference = dict(
        zip(zip(data.ids[data.src], data.ids[data.dst], strict=True), tight, strict=True)
    )
    error = max(abs(row.probability - reference[row.src, row.dst]) for row in model.edges.collect())
    return f"{model.summary['rounds']} rounds, {model.summary['seconds']:.0f} s, error {error:.0e}"


def accuracy(data, given):
    metrics = cr.evaluate(data.path, engine=given.engine).metrics
    return " ".join(
        f"{k} {x['kl']['mean']:.4f}/{x['rank_displacement']['mean']:.3f}"
        for k, x in metrics.items()
    )


def learning(data, _):
    """Mean KL, rounds, and the coverage and width of 90% ranges; over ten samples of 1%."""

    def figures(**options):
        model = data.fit(count_interval=0.9, **options)
        return data.kl(model), model.summary["rounds"], *data.held(model)

    sampled = np.array([figures(sample=data.matrix(data.sample(seed))) for seed in range(10)])
    found = {
        "paper": figures(),
        "structure": figures(structure=True),
        **{f"sample, {x.__name__}": x(sampled, axis=0) for x in (np.mean, np.min, np.max)},
    }
    scatter = data.fit(sample=data.matrix(data.count)).summary["sample"]["scatter"]
    line = "\n  {}: KL {:.3f}, {:.0f} rounds, {:.1%} held, width {:.2f}"
    return f"scatter {scatter:.2f}" + "".join(line.format(k, *x) for k, x in found.items())


def flows(data, _):
    """The common part, and how many of the 100 busiest estimates are within a factor of 2."""
    estimates = {
        "even": data.even_split(),
        "paper": data.on_edges(data.fit().expected_counts),
        "structure": data.on_edges(data.fit(structure=True).expected_counts),
        "sample": data.on_edges(data.fit(sample=data.matrix(data.sample())).expected_counts),
    }

    def figures(expected):
        busiest = np.argsort(-expected, kind="stable")[:100]
        ratio = data.count[busiest] / expected[busiest]
        return f"{data.common_part(expected):.0%} ({np.sum((ratio >= 0.5) & (ratio <= 2))})"

    return "; ".join(f"{name} {figures(x)}" for name, x in estimates.items())


def approximate(data, _):
    fits = {
        "exact": data.fit(),
        "departures halved": data.fit(data.arrivals, data.departures / 2, balance_to="arrivals"),
    }
    for scale in (1, 1e3, 1e6):
        fits[f"arrivals x {scale:g} for both"] = data.fit(data.arrivals * scale)
    return "; ".join(
        f"{k}: KL {data.kl(x):.3f}, {x.summary['rounds']} rounds" for k, x in fits.items()
    )


def missing(data, _):
    """Mean KL of exports that lack rows, when those count as zero and by default."""
    totals, rng = data.arrivals + data.departures, np.random.default_rng(0)
    exports = {"lost": rng.random(len(totals)) > 0.1, "cut": totals > np.quantile(totals, 0.9)}

    def errors(seen, *traffic):
        rows = [{k: x[k] for k in np.flatnonzero(seen)} for x in traffic]
        fits = (data.fit(*rows, missing_traffic=how) for how in ("zero", None))
        return "zero {:.3f}, default {:.3f}".format(*map(data.kl, fits))

    found = {name: errors(seen, data.arrivals, data.departures) for name, seen in exports.items()}
    # A short period leaves true zeros. One count for both gives no totals that could add up.
    data.count = data.sample(share=10_000 / data.count.sum()) * 1.0
    data.arrivals, data.departures = data.margins(data.count)
    views = np.maximum(data.arrivals, data.departures)
    found["true zeros"] = errors(views > 0, views)
    return "; ".join(f"{name}: {x}" for name, x in found.items())


def units(data, _):
    """Mean KL of the same traffic in other units."""
    total = data.count.sum()
    ways = {
        "counts": lambda x: x,
        "thousands": lambda x: x / 1000,
        "shares": lambda x: x / total,
        "means of 30 days, to two places": lambda x: np.round(x / 30, 2),
    }
    fits = {name: data.fit(way(data.arrivals), way(data.departures)) for name, way in ways.items()}
    return "; ".join(f"{name} {data.kl(x):.3f}" for name, x in fits.items())


def surveys(data, _):
    """Mean KL with a sample of 1% that was expanded evenly, by source, or by respondent."""
    rng, seen = np.random.default_rng(0), data.sample()
    samples = {
        "observed": seen,
        "times 100": seen * 100,
        "by source": seen * rng.lognormal(np.log(100), 0.7, len(data.ids))[data.src],
        "by respondent": rng.gamma(4 * seen, 25),
    }
    fits = {"none": data.fit(), **{k: data.fit(sample=data.matrix(x)) for k, x in samples.items()}}
    return "; ".join(f"{name} {data.kl(x):.3f}" for name, x in fits.items())


def _figures(data, model):
    held, width = data.held(model)
    common = data.common_part(data.on_edges(model.expected_counts))
    return f"KL {data.kl(model):.3f}, common part {common:.0%}, {held:.1%} held, width {width:.2f}"


def all_pairs(data, given):
    """The errors on every pair of different nodes, also with the coordinates of --places."""
    places = given.places and pd.read_csv(given.places, index_col=0).rename(index=str)
    data = Data(data.path, None if places is None else places.index, operator.ne)
    fits = {"no distance": data.fit(count_interval=0.9)}
    if places is not None:
        north, east = (places[x][data.ids].to_numpy() for x in ("latitude", "longitude"))
        cost = kilometres(north[:, None], east[:, None], north, east)
        mean = np.average(data.on_edges(cost), weights=data.count)
        fits["default"] = data.fit(cost=cost, count_interval=0.9)
        fits["true mean"] = data.fit(cost=cost, mean_cost=mean, count_interval=0.9)
    lines = (f"\n  {k}: {_figures(data, x)}, {x.summary['costs']}" for k, x in fits.items())
    return f"even split {data.common_part(data.even_split()):.0%}" + "".join(lines)


def route(data, given):
    """The errors on a route, whose --places has each stop's id, km, ons and offs."""
    stops = read(given.places)
    km = stops.set_index("id").km
    data = Data(data.path, km.index, lambda a, b: km[a] < km[b])
    model = cr.fit_in_memory(None, stops, all_pairs=True, order_column="km", count_interval=0.9)
    edges = model.edges.set_index(["src", "dst"]).loc[
        list(zip(data.ids[data.src], data.ids[data.dst], strict=True))
    ]
    expected, low, high = (
        edges[x].to_numpy() for x in ("expected_count", "count_low", "count_high")
    )
    held = ((low <= data.count) & (data.count <= high))[expected >= 20]
    return (
        f"even split {data.common_part(data.even_split()):.0%}; KL "
        f"{data.error(edges.probability.to_numpy()):.3f}, common part "
        f"{data.common_part(expected):.0%}, {held.sum()} of {len(held)} held"
    )


def loads(data, given):
    """The loads' errors on a --track, from totals that have round trips, as those of gates do."""
    track, trips = read(given.track), read(data.path)
    gates = pd.DataFrame(
        {"id": data.ids, "traffic_in": data.arrivals, "traffic_out": data.departures}
    )
    graph = nx.from_pandas_edgelist(track, "src", "dst", True, nx.DiGraph)
    cost, true = track.columns[2], Counter()
    for src, dst, count in trips[["src", "dst", "count"]].itertuples(index=False):
        ways = list(nx.all_shortest_paths(graph, src, dst, cost))
        for link in (link for way in ways for link in pairwise(way)):
            true[link] += count / len(ways)
    true = pd.Series(true).rename_axis(["src", "dst"])
    mean = (
        sum(graph.edges[x][cost] * true[x] for x in true.index)
        / trips.query("src != dst")["count"].sum()
    )
    said = []
    for name, options in {
        "no distance": {"cost_decay": 0},
        "default": {},
        "mean": {"mean_cost": mean},
    }.items():
        found = (
            cr.fit_in_memory(gates, network=track, **options).loads.set_index(["src", "dst"]).load
        )
        error = found.sub(true, fill_value=0)
        busiest = error[true.idxmax()] / true.max()
        said.append(f"{name} {error.abs().sum() / true.sum():.1%} (busiest link {busiest:+.0%})")
    return "; ".join(said)


def entries(data, _):
    """Mean KL from views to which entries are added: lognormal, three times the arrivals."""
    rng = np.random.default_rng(0)
    added = 3 * data.arrivals * rng.lognormal(-0.5, 1, len(data.ids))
    views, share = data.arrivals + added, added.sum() / (data.arrivals + added).sum()
    appeals = {"by views": views[data.dst], "uniform": np.ones(len(data.dst))}
    guesses = {
        k: x / np.maximum(np.bincount(data.src, x), 1e-300)[data.src] for k, x in appeals.items()
    }
    fits = {
        "views alone": data.fit(views),
        "entry share": data.fit(views, entry_share=share),
        "and trust 0.5": data.fit(views, entry_share=share, traffic_trust=0.5),
        "entries": data.fit(views, entries=added),
    }
    shares = {**{k: data.on_edges(x.probabilities) for k, x in fits.items()}, **guesses}
    return "; ".join(f"{k} {data.error(x):.3f}" for k, x in shares.items())


def warm(data, _):
    """Rounds for another period's counts, drawn as Poisson about these."""
    traffic = data.margins(np.random.default_rng(0).poisson(data.count))
    fits = data.fit(*traffic), data.fit(*traffic, warm_start=data.fit().strengths)
    return "cold {}, warm {}".format(*(model.summary["rounds"] for model in fits))


def coverage(data, _):
    """How often 90% intervals hold the observed share, and the truth when the model is right."""

    def covered(traffic, shares, edges):
        low, high = map(data.on_edges, data.fit(*traffic, interval=0.9).probability_interval)
        return f"{np.mean(((low <= shares) & (shares <= high))[edges]):.1%}"

    rng, totals = np.random.default_rng(0), data.departures[data.src]
    appeal = rng.gamma(2, 1, len(data.ids))[data.dst]
    truth = appeal / np.bincount(data.src, appeal)[data.src]
    drawn = data.margins(rng.poisson(truth * totals))
    observed = data.count / np.maximum(totals, 1)
    real, busy = (
        covered((), observed, data.scored()),
        covered((), observed, data.scored() & (totals >= 1000)),
    )
    simulated = covered(drawn, truth, data.scored())
    return f"observed {real}; at sources with 1,000 departures {busy}; simulated {simulated}"


def distances(data, given):
    """Mean KL without and with distance, on the nodes of --places and without round trips."""
    from choicerank_spark.spark.session import get_session

    spark = get_session(given.engine)
    places = spark.read.csv(str(given.places), header=True, escape='"')
    places = places.select(places[0].alias("id"), "latitude", "longitude")
    edges = spark.read.parquet(str(data.path)).where("src != dst")
    for end in ("src", "dst"):
        edges = edges.join(places.selectExpr(f"id AS {end}"), end, "left_semi")
    found = cr.evaluate(edges, vertices=places).summary
    fit, errors = found["fits"]["choicerank_cost"], found["metrics"]
    kl = {name: round(errors[name]["kl"]["mean"], 3) for name in errors}
    return f"{kl}, {fit['costs']}, {fit['rounds']} rounds"


def chart(sets, path):
    figure, (axes,) = plots._figure(1)
    for data in sets:
        for solver, style in (("accelerated", "-"), ("mm", ":")):
            history = data.fit(solver=solver, max_rounds=10_000, accept_unconverged=True).summary[
                "history"
            ]
            looks = {"label": data.name} if style == "-" else {"color": axes.lines[-1].get_color()}
            axes.loglog(
                [x["round"] for x in history], [x["residual"] for x in history], style, **looks
            )
    axes.set(
        xlabel="Round (solid: accelerated; dotted: the paper's iteration)",
        ylabel="Residual",
        ylim=(1e-9, 2),
    )
    figure.legend(loc="outside right center", frameon=False)
    path.write_bytes(plots.png(figure))


if __name__ == "__main__":
    works = rounds, accuracy, learning, approximate, missing, entries, warm, coverage, distances
    measures = {
        work.__name__: work for work in (flows, units, surveys, all_pairs, route, loads, *works)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=[*measures, "chart"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--engine", default="local")
    parser.add_argument("--places", type=Path, help="a CSV of id, latitude and longitude")
    parser.add_argument(
        "--track", type=Path, help="a CSV of src, dst and a cost, in each direction"
    )
    given = parser.parse_args()
    if given.what == "chart":
        chart(map(Data, given.files), Path("docs/images/residuals.png"))
    else:
        for data in map(Data, given.files):
            print(f"{data.name}: {measures[given.what](data, given)}", flush=True)
