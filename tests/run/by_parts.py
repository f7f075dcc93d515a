"""Traffic by the hour, and its fit by a dense Newton solve for each hour."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from tests import reference
from tests.reference import Case


@dataclass(frozen=True)
class Hours:
    weights: np.ndarray
    counts: np.ndarray  # by hour, source and target
    arrivals: np.ndarray  # by hour and node
    departures: np.ndarray

    def vertices(self, key=int, name=int):
        """Return a row for each hour and node with any traffic."""
        hour, node = np.nonzero(self.arrivals + self.departures)
        traffic = {"traffic_in": self.arrivals, "traffic_out": self.departures}
        columns = {k: x[hour, node] * 1.0 for k, x in traffic.items()}
        return pd.DataFrame({"hour": [*map(key, hour)], "id": [*map(name, node)], **columns})

    def edges(self, name=int):
        return pd.DataFrame(
            Case(self.weights, None, self.arrivals[0], self.departures[0]).tables(name)[1]
        )

    def whole_shares(self, **options):
        arrivals, departures = self.arrivals.sum(axis=0), self.departures.sum(axis=0)
        whole = Case(self.weights, None, arrivals, departures * arrivals.sum() / departures.sum())
        return reference.shares(self.weights, reference.newton(whole, **options))

    def flows(self, shares=None, **options):
        """Return each hour's expected counts. `shares` may have a matrix for each hour."""
        shares = self.whole_shares(**options) if shares is None else shares
        found = np.zeros((len(self.arrivals), *self.weights.shape))
        for hour, own in enumerate(np.broadcast_to(shares, found.shape)):
            arrivals, departures, strengths = self.arrivals[hour], self.departures[hour], 1.0
            if arrivals.any() and departures.any():
                departures = departures * arrivals.sum() / departures.sum()
                strengths = reference.newton(Case(own, None, arrivals, departures), **options)
            found[hour] = departures[:, None] * reference.shares(own, strengths)
        return found


def hours(seed=0, count=6, nodes=12, visits=40, density=0.5):
    """Draw each hour with strengths of its own. A third of the nodes send nothing in each."""
    rng, weights = np.random.default_rng(seed), reference.planted(seed, nodes, density).weights
    sent = rng.poisson(visits, (count, nodes)) * (rng.random((count, nodes)) > 1 / 3)
    counts = np.array(
        [rng.multinomial(x, reference.shares(weights, rng.lognormal(0, 1, nodes))) for x in sent]
    )
    return of_counts(weights, counts)


def of_counts(weights, counts):
    return Hours(weights, counts, counts.sum(axis=1) * 1.0, counts.sum(axis=2) * 1.0)


def frame(table):
    if isinstance(table, pd.DataFrame):
        return table
    return table.toPandas() if hasattr(table, "toPandas") else pd.read_parquet(table)


def by_hour(edges_by, shape, hour=int, number=int):
    """Lay `edges_by` out densely."""
    rows, dense = frame(edges_by), np.zeros(shape)
    at = rows["hour"].map(hour), rows.src.map(number), rows.dst.map(number)
    np.add.at(dense, tuple(x.to_numpy(int) for x in at), rows.expected_count)
    return dense


def summed(edges, nodes, column="expected_count", number=int):
    return reference.matrix(pa.Table.from_pandas(frame(edges)), nodes, column, number)
