"""What else can be made of a 1% sample: python -m benchmarks.rivals FILE... [--places CSV]

With --places it needs PySAL's spint (pip install spint), and keeps the nodes that have coordinates.
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from benchmarks.real_data import Data

SMOOTHING = 10.0 ** np.arange(-3, 1.1, 0.25)


def shares(data, appeal):
    return appeal / np.maximum(np.bincount(data.src, appeal), 1e-300)[data.src]


def ipf(data, seed):
    """Scale a seed to the true margins, by iterative proportional fitting."""
    flows = seed * 1.0
    for _ in range(300):
        for end, margin in ((data.dst, data.arrivals), (data.src, data.departures)):
            flows *= (margin / np.maximum(np.bincount(end, flows, len(margin)), 1e-300))[end]
    return flows


def with_counts(data, seen):
    """The sample alone and as a seed, each with the smoothing that the truth shows to be best."""
    return {
        "sample alone": min(data.error(shares(data, seen + k)) for k in SMOOTHING),
        "IPF": min(data.error(shares(data, ipf(data, seen + k))) for k in SMOOTHING),
        "choicerank": data.kl(data.fit(sample=data.matrix(seen))),
    }


def with_distances(data, seen, places):
    """spint's doubly constrained model on the sample, and with its decay on the true margins."""
    from spint.gravity import Doubly

    y, x = np.radians([places[node] for node in data.ids]).T
    i, j = data.src, data.dst
    half = (
        np.sin((y[i] - y[j]) / 2) ** 2
        + np.cos(y[i]) * np.cos(y[j]) * np.sin((x[i] - x[j]) / 2) ** 2
    )
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(half))
    model = Doubly(seen, i, j, km, "exp")
    ours = data.fit(sample=data.matrix(seen), cost=data.matrix(km))
    return {
        "spint": data.error(shares(data, np.ravel(model.yhat))),
        "its decay on the true margins": data.error(
            shares(data, ipf(data, np.exp(model.params[-1] * km)))
        ),
        "choicerank with distance": data.kl(ours),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--places", type=Path, help="a CSV of id, latitude and longitude")
    given = parser.parse_args()
    places = None
    if given.places:
        rows = csv.DictReader(given.places.read_text().splitlines())
        places = {
            x[rows.fieldnames[0]]: (float(x["latitude"]), float(x["longitude"])) for x in rows
        }
    for data in (Data(path, places) for path in given.files):
        seen = data.sample()
        errors = with_counts(data, seen) | (with_distances(data, seen, places) if places else {})
        print(f"{data.name}:", "; ".join(f"{k} {x:.3f}" for k, x in errors.items()), flush=True)
