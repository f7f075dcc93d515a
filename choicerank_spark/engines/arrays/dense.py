"""The `local` engine for a matrix in which most pairs are edges, as in trip distribution.

The edges' columns are dense matrices. So nothing is sorted, a phase is one product by BLAS, and a
formula reads the node table by broadcasting where a list of edges needs a look-up for each.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, Ints, Values, value_columns
from choicerank_spark.core.engine import (
    EdgeArrays,
    EdgeFold,
    EdgeFormula,
    EdgeView,
    End,
    GatherMode,
    LogWeight,
)
from choicerank_spark.engines.arrays import edge_blocks
from choicerank_spark.engines.arrays.node_table import ArrayNodeTable, Ids

if TYPE_CHECKING:
    from choicerank_spark.core.uncertainty.moments import RunningMoments
    from choicerank_spark.core.weights.structure import NeighbourLimit

T = TypeVar("T")
MIN_EDGES = 100_000  # below this, either layout takes milliseconds
MIN_DENSITY = 0.5
CHUNK_CELLS = 65_536


def is_dense(edges: EdgeArrays) -> bool:
    """Tell whether edges that are sorted by source fill enough of the rectangle around them."""
    rows, columns = _rectangle(edges)
    cells = (rows.stop - rows.start) * (columns.stop - columns.start)
    return len(edges["src"]) >= max(MIN_EDGES, MIN_DENSITY * cells)


class DenseEngine(ArrayNodeTable):
    """A `DriverEngine` for distinct edges that are sorted by source and then by target."""

    repeats = 0
    neighbour_limit: NeighbourLimit | None = None

    def __init__(self, ids: Ids, columns: Mapping[str, Values], edges: EdgeArrays) -> None:
        super().__init__(ids, columns)
        self._src, self._dst = edges["src"], edges["dst"]
        self._rows, self._targets = rows, targets = _rectangle(edges)
        starts = np.searchsorted(self._src, np.arange(self.size + 1, dtype=self._src.dtype))
        self._starts = starts[rows.start : rows.stop + 1]
        height, width = shape = rows.stop - rows.start, targets.stop - targets.start
        self._is_full = len(self._src) == height * width
        step = max(CHUNK_CELLS // width, 1)
        self._bands = [slice(at, min(at + step, height)) for at in range(0, height, step)]

        def matrix(values: NDArray[Any]) -> NDArray[Any]:
            if self._is_full:
                return values.reshape(shape)
            listed = values, self._dst - targets.start, self._starts
            return np.asarray(csr_matrix(listed, shape).toarray())

        self.edge_columns = value_columns(edges)
        self._matrices = {name: matrix(edges[name]) for name in self.edge_columns}
        self._is_edge = matrix(np.ones(len(self._src), bool))
        self._w = np.empty(shape)
        self._folded: RunningMoments | None = None
        in_degree = np.full(width, height) if self._is_full else self._is_edge.sum(axis=0)
        self.set_columns(out_degree=np.diff(starts) * 1.0, in_degree=self._at(targets, in_degree))
        self.set_weights(partial(model.log_weight, {}))

    @np.errstate(all="ignore")
    def run_phases(self, with_hessian: bool = False) -> None:
        self.gather("strength", "normaliser", "weighted")
        v = self.view(self._rows)
        sent = model.gamma_messages(
            v.departures, v.normaliser, v.out_degree if with_hessian else None
        )
        self.columns["gamma_sum"] = self._at(self._targets, sent["gamma"] @ self._w)
        if with_hessian:
            factors = np.minimum(sent["gamma_over_z"], 1e300)  # ∞ times a cell of 0 would be NaN
            terms = sum(factors[x] @ np.square(self._w[x]) for x in self._bands)
            self.columns["hessian_term"] = self._at(self._targets, terms)
            self._assign_owners(sent["owner_gamma"])

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        values = self.array(name)[self._targets]
        if how == "max":
            found = np.concatenate(self._each_band(lambda band: self._row_maxima(band, values)))
        else:
            found = self._w @ values
        self.columns[into] = self._at(self._rows, found)

    def set_weights(self, log_weight: LogWeight) -> None:
        def fill(band: slice) -> Floats:
            logs = self._on_edges(band, log_weight(self._view(band)), -np.inf)
            maxima = self._row_maxima(band, logs)
            self._w[band] = model.edge_weight(logs, maxima[:, None])
            return maxima

        self.columns["max_log_weight"] = self._at(self._rows, np.concatenate(self._each_band(fill)))

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        parts = self._sums(formula, None)
        return {name: float(sum(part[name] for part in parts)) for name in parts[0]}

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        parts = self._sums(formula, 1 if end == "src" else 0)
        for name in parts[0]:
            sums = [part[name] for part in parts]
            if end == "src":
                self.columns[name] = self._at(self._rows, np.concatenate(sums))
            else:
                self.columns[name] = self._at(self._targets, np.sum(sums, axis=0))

    def export_edges(self, formula: EdgeFormula) -> pa.Table:
        found = {name: np.empty(len(self._src)) for name in self._probe_edges(formula)[0]}

        def fill(band: slice) -> None:
            edges = slice(self._starts[band.start], self._starts[band.stop])
            for name, values in formula(self._view(band)).items():
                found[name][edges] = self._listed(band, values)

        self._each_band(fill)
        return pa.table({"src": self._src, "dst": self._dst, **found})

    def edge_list(self) -> tuple[Ints, Ints, Floats]:
        return self._src, self._dst, self._listed(slice(None), self._w)

    def fold_edges(self, step: EdgeFold, shared: list[Floats]) -> None:
        self._folded = step(self._folded, shared, *self.edge_list())

    def export_folded(
        self, finish: Callable[[RunningMoments], EdgeArrays], names: list[str]
    ) -> pa.Table:
        assert self._folded is not None
        table = pa.table({"src": self._src, "dst": self._dst, **finish(self._folded)})
        return table.select(["src", "dst", *names])

    def _lowest_in_group(self, traffic: Floats | None = None) -> Ints:
        """Join the targets of the fullest row, and then only those of the rows that add to it."""
        is_busy = np.ones(len(self._w), bool) if traffic is None else traffic[self._rows] > 0
        fullest = np.argmax(np.diff(self._starts) * is_busy)
        adds = self._w @ (self._w[fullest] == 0) > 0
        adds[fullest] = True
        rows = self._w[adds & is_busy]
        src, dst = np.nonzero(rows)
        first = (rows > 0).argmax(axis=1)
        groups, offset = np.arange(self.size, dtype=np.int32), self._targets.start
        return edge_blocks.merge_groups(groups, dst + offset, first[src] + offset)

    def _assign_owners(self, sent: Floats) -> None:
        """Find the band that holds each target's owner, and then the owner in it."""
        # Not on threads, which would compete with those that BLAS keeps spinning.
        largest = [(sent[band, None] * self._w[band]).max(axis=0) for band in self._bands]
        height, (sources, targets) = self._bands[0].stop, self._w.shape
        rows = np.argmax(largest, axis=0) * height + np.arange(height)[:, None]
        rows, columns = np.minimum(rows, sources - 1), np.arange(targets)
        owner = rows[(sent[rows] * self._w[rows, columns]).argmax(axis=0), columns]
        self.columns["owner"] = self._at(self._targets, owner + self._rows.start).astype(np.int32)
        self.columns["owner_gamma"] = self._at(self._targets, sent[owner] * self._w[owner, columns])
        self._assign_owner_term()

    def _each_band(self, work: Callable[[slice], T]) -> list[T]:
        """Apply a function to each band of rows, which is small enough to stay in the cache."""
        return self.in_parallel(work, self._bands)

    def _view(self, band: slice) -> EdgeView:
        def edge(name: str) -> Floats:
            if name == "w" or name in self._matrices:
                return (self._w if name == "w" else self._matrices[name])[band]
            end, _, column = name.partition("_")
            values: Floats = np.ones(()) if name == "weight" else self.columns[column]
            if not values.ndim:
                return values
            return values[self._rows][band, None] if end == "src" else values[self._targets]

        return edge

    def _sums(self, formula: EdgeFormula, axis: int | None) -> list[dict[str, Floats]]:
        return self._each_band(
            lambda band: {
                name: self._on_edges(band, values, 0.0).sum(axis)
                for name, values in formula(self._view(band)).items()
            }
        )

    def _on_edges(self, band: slice, values: Values, otherwise: float) -> Floats:
        is_edge = self._is_edge[band]
        if self._is_full:
            return np.broadcast_to(values, is_edge.shape)
        return np.where(is_edge, values, otherwise)

    def _listed(self, band: slice, values: Values) -> Floats:
        cells = np.broadcast_to(values, self._is_edge[band].shape)
        return cells.ravel() if self._is_full else cells[self._is_edge[band]]

    def _row_maxima(self, band: slice, values: Values) -> Floats:
        maxima = self._on_edges(band, values, -np.inf).max(axis=1)
        return np.where(maxima > -np.inf, maxima, 0.0)

    def _at(self, nodes: slice, values: Values) -> Floats:
        """Return a column of the node table that is 0 outside these nodes."""
        column = np.zeros(self.size)
        column[nodes] = values
        return column


def _rectangle(edges: EdgeArrays) -> tuple[slice, slice]:
    src, dst = edges["src"], edges["dst"]
    return slice(int(src[0]), int(src[-1]) + 1), slice(int(dst.min()), int(dst.max()) + 1)
