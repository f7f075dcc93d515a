"""Accuracy, speed and memory of `--by` on real traffic: python -m benchmarks.parts WHAT FOLDER

The folder has four Parquet files. `globo_views_by_hour` has id, hour, views, entries and exits;
`bayarea_counts_by_hour` has id, hour, traffic_in and traffic_out; `globo_clicks_by_hour` and
`bayarea_trips_by_hour` have hour, src, dst and count.
"""

import argparse
import json
import logging
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.measure import timed, with_peak_memory
from choicerank_spark import fit_in_memory

VIEWS = ["--entries-column=entries", "--exits-column=exits"]
NAMES = {"traffic_column": "views", "entries_column": "entries", "exits_column": "exits"}


def by_hour(views, links):
    return fit_in_memory(links, views, by="hour", **NAMES)


def loop_on_tables(views, links):
    whole = fit_in_memory(links, views.drop(columns="hour").groupby("id").sum(), **NAMES).edges
    shares = whole[["src", "dst"]].assign(weight=whole.probability)
    hours = (rows for _, rows in views.groupby("hour"))
    return sum(fit_in_memory(shares, x, **NAMES).edges.expected_count for x in hours)


def loop_on_matrices(views, links):
    nodes, ids = pd.factorize(views["id"])
    views, ends = views.assign(node=nodes), (ids.get_indexer(links.src), ids.get_indexer(links.dst))

    def fit(graph, rows):
        x = {k: np.bincount(rows.node, rows[k], len(ids)) for k in ("views", "entries", "exits")}
        return fit_in_memory(graph, x.pop("views"), **x)

    graph = sparse.csr_matrix((np.ones(len(links)), ends), (len(ids),) * 2)
    shares = fit(graph, views).probabilities
    return sum(fit(shares, x).expected_counts for _, x in views.groupby("hour"))


def command(folder, *words):
    program = sys.executable, "-m", "choicerank_spark", *map(str, words)
    flags = f"--output={folder}/out", "--overwrite", "--json", "--quiet"
    seconds, (said, peak) = timed(lambda: with_peak_memory([*program, *flags], folder))
    return json.loads(said), seconds, peak


def accuracy(data, folder):
    """Mean KL, the common part and the coverage of 90% ranges, summed and by parts."""
    views, clicks = (data / f"globo_{x}_by_hour.parquet" for x in ("views", "clicks"))
    by_day = pd.read_parquet(views).assign(hour=lambda x: x.hour.dt.date)
    by_day.groupby(["hour", "id"]).sum().reset_index().to_parquet(folder / "days.parquet")
    counts, trips = (data / f"bayarea_{x}_by_hour.parquet" for x in ("counts", "trips"))
    # Every pair of different stations, as `--all-pairs` has them.
    stations = pd.read_parquet(counts)["id"].unique()
    pairs = pd.MultiIndex.from_product([stations] * 2, names=["src", "dst"])
    truth = (
        pd.read_parquet(trips).groupby(["src", "dst"])["count"].sum().reindex(pairs, fill_value=0)
    )
    truth.reset_index().query("src != dst").to_parquet(folder / "pairs.parquet")
    for name, (true, traffic, *flags) in {
        "Globo by the hour, views alone": (clicks, views, "--traffic-column=views"),
        "With entries and exits": (clicks, views, *VIEWS, "--structure"),
        "Globo by the day": (clicks, folder / "days.parquet", *VIEWS),
        "Bay Area": (folder / "pairs.parquet", counts, "--traffic-in-column=traffic_in"),
    }.items():
        given = f"--transitions={true}", f"--vertices={traffic}", "--by=hour", *flags
        summary = command(folder, "evaluate", *given)[0]
        for method, held in summary["coverage"].items():
            kl, common = summary["metrics"][method]["kl"]["mean"], summary["common_part"][method]
            print(f"{name:32}{method:25}{kl:.3f}  {common:.0%}  {held['covered']:.1%}")


def speed(data, _):
    """`fit_in_memory` with `by`, in turns with loops over the hours."""
    logging.disable(logging.WARNING)
    views = pd.read_parquet(data / "globo_views_by_hour.parquet")
    clicks = pd.read_parquet(data / "globo_clicks_by_hour.parquet")
    links = clicks[["src", "dst"]].drop_duplicates(ignore_index=True)
    ways = {"by": by_hour, "loop on tables": loop_on_tables, "loop on matrices": loop_on_matrices}
    turns = [{k: timed(partial(x, views, links))[0] for k, x in ways.items()} for _ in range(3)]
    for name in ways:
        seconds, ratio = (
            median(x[name] if k else x["by"] / x[name] for x in turns) for k in (1, 0)
        )
        print(f"{name:18}{seconds:6.1f} s   by takes {ratio:.2f} of it")


def changes(data, _):
    """How many of the 100 edges that changed most between two days of Globo's are found."""
    views, clicks = (
        pd.read_parquet(data / f"globo_{x}_by_hour.parquet") for x in ("views", "clicks")
    )
    model = by_hour(views, clicks[["src", "dst"]].drop_duplicates())
    days = clicks.pivot_table("count", ["src", "dst"], clicks.hour.dt.date.astype(str), "sum", 0)
    for before, day in pairwise(days):
        found = model.look_up(top=100, edges_where=f"hour={day}", against=f"hour={before}")
        picks = pd.DataFrame(found.gained + found.lost).set_index(["src", "dst"]).change
        picks, true = picks[picks.abs().nlargest(100).index], days[day] - days[before]
        right = picks.index.isin(true.abs().nlargest(100).index).sum()
        signs = (picks * true[picks.index] > 0).sum()
        print(f"{before} to {day}: {right} found, {signs} of the right sign")


def scaling(data, folder):
    """The whole command on every tenth hour of the Bay Area's, and on all of them."""
    counts = pd.read_parquet(data / "bayarea_counts_by_hour.parquet")
    for step in (10, 1, 10, 1):
        counts[counts.hour.isin(counts.hour.unique()[::step])].to_parquet(folder / "some.parquet")
        given = "--all-pairs", f"--vertices={folder}/some.parquet", "--by=hour"
        summary, seconds, peak = command(folder, "fit", *given)
        parts, fitting = summary["parts"], summary["stage_seconds"]["fitting_parts"]
        print(
            f"{parts['count']:6,} parts {parts['edges']:12,} edges {seconds:6.1f} s, "
            f"{fitting:5.1f} of them for the parts {peak / 1e9:5.2f} GB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "changes", "speed", "scaling"])
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        globals()[given.what](given.folder.resolve(), Path(scratch))
