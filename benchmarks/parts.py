"""Accuracy, speed and memory of `--by` on real traffic: python -m benchmarks.parts WHAT FOLDER

The folder has four Parquet files. `globo_views_by_hour` has id, hour, views, entries and exits;
`bayarea_counts_by_hour` has id, hour, traffic_in and traffic_out; `globo_clicks_by_hour` and
`bayarea_trips_by_hour` have hour, src, dst and count.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

from benchmarks.measure import LAST_WITH_JAVA, timed, with_peak_memory

VIEWS = ["--entries-column=entries", "--exits-column=exits"]
# Each prints its seconds, from tables in memory to the summed flows.
START = """
import logging, sys, time
import numpy as np, pandas as pd
from scipy import sparse
from choicerank_spark import fit_in_memory
logging.disable(logging.WARNING)
views, links = (pd.read_parquet(x) for x in sys.argv[1:])
names = dict(traffic_column="views", entries_column="entries", exits_column="exits")
began = time.perf_counter()
"""
PROGRAMS = {
    "by": """
fit_in_memory(links, views, by="hour", **names)
""",
    "loop on tables": """
whole = fit_in_memory(links, views.drop(columns="hour").groupby("id").sum(), **names).edges
shares = whole[["src", "dst"]].assign(weight=whole.probability)
sum(fit_in_memory(shares, x, **names).edges.expected_count for _, x in views.groupby("hour"))
""",
    "loop on matrices": """
views["node"], ids = pd.factorize(views["id"])
ends = ids.get_indexer(links.src), ids.get_indexer(links.dst)
def fit(graph, rows):
    x = {k: np.bincount(rows.node, rows[k], len(ids)) for k in ("views", "entries", "exits")}
    return fit_in_memory(graph, x.pop("views"), **x)
shares = fit(sparse.csr_matrix((np.ones(len(links)), ends), (len(ids),) * 2), views).probabilities
sum(fit(shares, x).expected_counts for _, x in views.groupby("hour"))
""",
}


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
        "Bay Area, not balanced": (
            folder / "pairs.parquet",
            counts,
            "--traffic-in-column=traffic_in",
            "--no-balance",
        ),
    }.items():
        given = f"--transitions={true}", f"--vertices={traffic}", "--by=hour", *flags
        summary = command(folder, "evaluate", *given)[0]
        for method, held in summary["coverage"].items():
            kl, common = summary["metrics"][method]["kl"]["mean"], summary["common_part"][method]
            print(f"{name:32}{method:25}{kl:.3f}  {common:.0%}  {held['covered']:.1%}")


def speed(data, folder):
    """`fit_in_memory` with `by`, in turns with loops over the hours on the last release."""
    archive = subprocess.check_output(["git", "archive", LAST_WITH_JAVA, "choicerank_spark"])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    clicks = pd.read_parquet(data / "globo_clicks_by_hour.parquet")
    clicks[["src", "dst"]].drop_duplicates().to_parquet(folder / "links.parquet", index=False)
    tables = data / "globo_views_by_hour.parquet", folder / "links.parquet"

    def run(name):
        text = f"{START}{PROGRAMS[name]}print(time.perf_counter() - began)"
        where = None if name == "by" else folder  # in which Python finds the release first
        return float(subprocess.check_output([sys.executable, "-c", text, *tables], cwd=where))

    turns = [{name: run(name) for name in PROGRAMS} for _ in range(3)]
    for name in PROGRAMS:
        seconds, ratio = (
            median(x[name] if k else x["by"] / x[name] for x in turns) for k in (1, 0)
        )
        print(f"{name:18}{seconds:6.1f} s   by takes {ratio:.2f} of it")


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
    parser.add_argument("what", choices=["accuracy", "speed", "scaling"])
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        globals()[given.what](given.folder.resolve(), Path(scratch))
