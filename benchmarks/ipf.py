"""A fit without a prior beside other programs for IPF: python -m benchmarks.ipf [zones] [routes]

It needs the others: pip install aequilibrae POT ipfn

Each program runs at its loosest tolerance that gives every flow to within 1e-6 of the true limit,
as a share of its source's departures. The others get arrays, and for routes we get one table.
"""

import argparse
import contextlib
import io
import logging
import os
import warnings
from dataclasses import dataclass
from functools import partial
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.measure import timed
from choicerank_spark import fit_in_memory

ACCURACY = 1e-6
MAX_SWEEPS = 5000
NO_PRIOR = {"alpha": 1, "beta": 0}


@dataclass(frozen=True)
class Problem:
    """Tables that share one seed. The other arrays have a leading axis for the tables."""

    seed: np.ndarray
    departures: np.ndarray
    arrivals: np.ndarray
    limit: np.ndarray

    def errors(self, flows):
        """Return each table's largest error."""
        shares = np.abs(np.nan_to_num(flows) - self.limit) / (self.departures[..., None] + 1e-300)
        return shares.max(axis=(1, 2))


def zones(decay, count=3000):
    """A region of 60 by 60 km. The margins are those of a table that has the seed's form."""
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 60, (2, count))
    seed = np.exp(-decay * np.hypot(east[:, None] - east, north[:, None] - north))
    homes, jobs = rng.lognormal(0, 1, (2, count))
    jobs *= np.exp(-np.hypot(east - 30, north - 30) / 10)
    limit = (seed * jobs * (1000 * homes / (seed @ jobs))[:, None])[None]
    return Problem(seed, limit.sum(axis=2), limit.sum(axis=1), limit)


def routes(riders, count=1000, stops=40):
    """Routes with about so many riders each. In IPF's limit all on board get off alike."""
    rng, place = np.random.default_rng(0), np.arange(stops)
    forwards = np.triu(np.ones((stops, stops)), 1)
    size = rng.lognormal(0, 0.7, (count, stops))
    rates = forwards * np.exp(-np.abs(place - place[:, None]) / 8) * size[:, None] * size[..., None]
    trips = rng.poisson(riders * rates / rates.sum(axis=(1, 2), keepdims=True)) / 20
    ons, offs = trips.sum(axis=2), trips.sum(axis=1)
    limit, on_board = np.zeros(trips.shape), np.zeros(ons.shape)
    for stop in place:
        share = offs[:, stop] / np.maximum(on_board.sum(axis=1), 1e-9)
        limit[:, :, stop] = on_board * share[:, None]
        on_board = np.maximum(on_board - limit[:, :, stop], 0)
        on_board[:, stop] = ons[:, stop]
    return Problem(forwards, ons, offs, limit)


def choicerank(problem, tol):
    if len(problem.limit) == 1:
        traffic = problem.arrivals[0], problem.departures[0]
        seconds, model = timed(lambda: fit_in_memory(problem.seed, *traffic, tol=tol, **NO_PRIOR))
        return seconds, model.expected_counts.toarray()[None]
    (route, stop), stops = np.indices(problem.arrivals.shape).reshape(2, -1), len(problem.seed)
    traffic = {"traffic_in": problem.arrivals.ravel(), "traffic_out": problem.departures.ravel()}
    table = pd.DataFrame({"route": route, "seq": stop, "id": route * stops + stop, **traffic})
    options = {"all_pairs": True, "by": "route", "order_column": "seq", **NO_PRIOR}
    seconds, model = timed(lambda: fit_in_memory(None, table, tol=tol, **options))
    rows, flows = model.edges_by, np.zeros(problem.limit.shape)
    flows[rows.route, rows.src % stops, rows.dst % stops] = rows.expected_count
    return seconds, flows


def each_table(prepare, problem, tol):
    """Time a program on each table, without the rows and columns whose margin is 0."""
    total, flows = 0.0, np.zeros(problem.limit.shape)
    for found, departures, arrivals in zip(
        flows, problem.departures, problem.arrivals, strict=True
    ):
        kept = np.ix_(departures > 0, arrivals > 0)
        run = prepare(problem.seed[kept], departures[departures > 0], arrivals[arrivals > 0], tol)
        with contextlib.redirect_stdout(io.StringIO()):
            seconds, found[kept] = timed(run)
        total += seconds
    return total, flows


def aequilibrae(seed, departures, arrivals, tol):
    from aequilibrae.distribution.cython.ipf_core import ipf_core

    cores = len(os.sched_getaffinity(0)) if seed.size > 1e5 else 1  # threads slow a small table

    def run():
        ipf_core(seed, departures, arrivals, MAX_SWEEPS, tol, cores, warn=False)
        return seed

    return run


def pot(seed, departures, arrivals, tol):
    from ot import sinkhorn

    limits = {"numItermax": MAX_SWEEPS, "stopThr": tol * arrivals.mean()}
    return partial(sinkhorn, departures, arrivals, -np.log(seed), 1.0, **limits)


def ipfn(seed, departures, arrivals, tol):
    from ipfn.ipfn import ipfn

    limits = {"convergence_rate": tol, "max_iteration": MAX_SWEEPS, "rate_tolerance": 0}
    return ipfn(seed, [departures, arrivals], [[0], [1]], **limits).iteration


PROGRAMS = {
    "choicerank": choicerank,
    **{x.__name__: partial(each_table, x) for x in (aequilibrae, pot, ipfn)},
}


def loosest(program, problem):
    """Return a program's tolerance, and how many tables it then has right."""
    right = 0
    for tol in 10.0 ** -np.arange(4, 11):
        before, right = right, int((problem.errors(program(problem, tol)[1]) <= ACCURACY).sum())
        if right == len(problem.limit):
            break
        if right == before > 0:  # the rest have run out of sweeps
            return tol * 10, right
    return tol, right


def compare(title, problem, names):
    print(title, flush=True)
    chosen = {name: loosest(PROGRAMS[name], problem) for name in names}
    # The better of two runs, since the first pays for memory that the last program gave back.
    turns = [
        {k: min(PROGRAMS[k](problem, tol)[0] for _ in range(2)) for k, (tol, _) in chosen.items()}
        for _ in range(3)
    ]
    for name, (tol, right) in chosen.items():
        seconds = median(x[name] for x in turns)
        ratio = median(x["choicerank"] / x[name] for x in turns)
        print(
            f"  {name:12}{seconds:8.2f} s   choicerank takes {ratio:5.2f} of it   tolerance "
            f"{tol:.0e}, {right:,} of {len(problem.limit):,} tables right",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="*", default=["zones", "routes"])
    parser.add_argument("--others", nargs="*", default=["aequilibrae", "pot"], help="or ipfn")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    names = ["choicerank", *given.others]
    for decay in (0.1, 0.3) if "zones" in given.what else ():
        compare(f"3,000 zones, with a decay of {decay} a km", zones(decay), names)
    for riders in (5000, 200) if "routes" in given.what else ():
        compare(f"1,000 routes of 40 stops and {riders:,} riders", routes(riders), names)
