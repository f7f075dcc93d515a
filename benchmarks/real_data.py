"""Rounds and accuracy on real edge counts: python -m benchmarks.real_data WHAT FILE...

Each file is Parquet with `src`, `dst` and `count`.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from scipy import sparse

import choicerank_spark as cr
from choicerank_spark import plots


class Data:
    def __init__(self, path, nodes=None):
        kept = nodes and [(end, "in", list(nodes)) for end in ("src", "dst")]
        table = pq.read_table(path, filters=kept)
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
        expected, low, high = map(data.on_edges, (model.expected_counts, *model.count_interval))
        busy, is_held = expected >= 20, (low <= data.count) & (data.count <= high)
        width = np.median((high - low)[busy] / expected[busy])
        return data.kl(model), model.summary["rounds"], is_held[busy].mean(), width

    sampled = np.array([figures(sample=data.matrix(data.sample(seed))) for seed in range(10)])
    found = {
        "paper": figures(),
        "structure": figures(structure=True),
        **{f"sample, {x.__name__}": x(sampled, axis=0) for x in (np.mean, np.min, np.max)},
    }
    scatter = data.fit(sample=data.matrix(data.count)).summary["sample"]["scatter"]
    line = "\n  {}: KL {:.3f}, {:.0f} rounds, {:.1%} held, width {:.1f}"
    return f"scatter {scatter:.2f}" + "".join(line.format(k, *x) for k, x in found.items())


def flows(data, _):
    """The common part, and how many of the 100 busiest estimates are within a factor of 2."""
    estimates = {
        "even": data.departures[data.src] / np.bincount(data.src)[data.src],
        "paper": data.on_edges(data.fit().expected_counts),
        "structure": data.on_edges(data.fit(structure=True).expected_counts),
        "sample": data.on_edges(data.fit(sample=data.matrix(data.sample())).expected_counts),
    }

    def figures(expected):
        busiest = np.argsort(-expected, kind="stable")[:100]
        ratio = data.count[busiest] / expected[busiest]
        common = np.minimum(expected, data.count).sum() / data.count.sum()
        return f"{common:.0%} ({np.sum((ratio >= 0.5) & (ratio <= 2))})"

    return "; ".join(f"{name} {figures(x)}" for name, x in estimates.items())


def approximate(data, _):
    fits = {"exact": data.fit(), "departures halved": data.fit(data.arrivals, data.departures / 2)}
    for scale in (1, 1e3, 1e6):
        fits[f"arrivals x {scale:g} for both"] = data.fit(data.arrivals * scale)
    return "; ".join(
        f"{k}: KL {data.kl(x):.3f}, {x.summary['rounds']} rounds" for k, x in fits.items()
    )


def missing(data, _):
    """Mean KL with a tenth of the rows lost at random, and with only the busiest tenth kept."""
    totals = data.arrivals + data.departures
    exports = {
        "lost": np.random.default_rng(0).random(len(totals)) > 0.1,
        "cut": totals > np.quantile(totals, 0.9),
    }
    return "; ".join(
        f"{name}, {how}: {data.kl(data.fit(*traffic, missing_traffic=how)):.3f}"
        for name, seen in exports.items()
        for traffic in [[np.where(seen, x, np.nan) for x in (data.arrivals, data.departures)]]
        for how in ("zero", "estimate")
    )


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
    measures = {work.__name__: work for work in (flows, *works)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=[*measures, "chart"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--engine", default="local")
    parser.add_argument("--places", type=Path, help="a CSV of id, latitude and longitude")
    given = parser.parse_args()
    if given.what == "chart":
        chart(map(Data, given.files), Path("docs/images/residuals.png"))
    else:
        for data in map(Data, given.files):
            print(f"{data.name}: {measures[given.what](data, given)}", flush=True)
