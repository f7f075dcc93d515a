"""The node table as NumPy arrays on the driver, which `local` and `blocks` share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from choicerank_spark.core import model
from choicerank_spark.core.columns import ENDS, Floats, Ints, NodeColumns, Values
from choicerank_spark.core.engine import DriverEngine, EdgeView, Maximum, NodeFormula, NodeTerms
from choicerank_spark.engines.arrays import edge_blocks
from choicerank_spark.spark.resources import core_count, spare_memory

S = TypeVar("S")
T = TypeVar("T")
Ids: TypeAlias = "Sequence[Hashable] | pa.Array"
MAX_THREADS = 16
CHUNK_NODES = 65_536  # nodes a formula sees at once, so that its temporaries stay in the cache


class ArrayNodeTable(ABC):
    """The methods of `DriverEngine` that need no edges.

    Formulas run on chunks of the nodes, on threads. A constant column is stored as one number.
    """

    def __init__(
        self, ids: Ids, columns: Mapping[str, ArrayLike], threads: int | None = None
    ) -> None:
        self.ids, self.size = ids, len(ids)
        self.columns: dict[str, Any] = {name: _stored(values) for name, values in columns.items()}
        self.threads = threads or min(core_count(), MAX_THREADS)
        self._pool = ThreadPoolExecutor(self.threads)
        self._chunks = chunks(0, self.size)
        self._minor_groups: tuple[Ints, Ints] | None = None

    def close(self) -> None:
        """Stop the threads."""
        self._pool.shutdown()

    def on_driver(self) -> DriverEngine:
        return cast(DriverEngine, self)

    def in_parallel(self, work: Callable[[S], T], items: Iterable[S]) -> list[T]:
        """Apply a function to each item on threads, and return the results in order."""

        def ignoring_float_errors(item: S) -> T:
            with np.errstate(all="ignore"):  # formulas compute both sides of a `where`
                return work(item)

        items = list(items)
        if len(items) == 1 or self.threads == 1:
            return list(map(ignoring_float_errors, items))
        return list(self._pool.map(ignoring_float_errors, items))

    def array(self, name: str) -> Floats:
        """Return a column as an array, even if it is constant."""
        values: Floats = self.columns[name]
        return values if values.ndim else np.full(self.size, values)

    def spare_bytes(self) -> int:
        return spare_memory() - sum(x.nbytes for x in self.columns.values())

    def set_columns(self, **columns: Floats) -> None:
        self.columns.update(columns)

    def assign(self, formula: NodeFormula) -> None:
        """Add or replace columns, reusing their memory."""
        arrays, constants = {}, {}
        for name, values in self._probe(formula).items():
            if np.ndim(values):
                old = self.columns.get(name, 0.0)
                # Made here, not in `fill`, since glibc keeps each thread's freed memory apart.
                arrays[name] = old if np.ndim(old) else np.empty(self.size)
            else:
                constants[name] = np.float64(values)

        def fill(chunk: slice) -> None:
            results = formula(self.view(chunk))
            # A result may be a view of a column that the same formula overwrites.
            results = {k: np.copy(x) if _is_view(x) else x for k, x in results.items()}
            for name, array in arrays.items():
                array[chunk] = results[name]

        if arrays:
            self.in_parallel(fill, self._chunks)
        self.columns.update(arrays | constants)

    def has(self, name: str) -> bool:
        return name in self.columns

    def rename(self, old: str, new: str) -> None:
        self.columns[new] = self.columns.pop(old)

    def drop(self, *names: str) -> None:
        for name in names:
            self.columns.pop(name, None)

    def node_totals(self, formula: NodeTerms) -> dict[str, float]:
        def partial(chunk: slice) -> dict[str, Any]:
            length = chunk.stop - chunk.start
            return {name: _reduce(x, length) for name, x in formula(self.view(chunk)).items()}

        parts = self.in_parallel(partial, self._chunks)
        return {
            name: float(np.max([part[name].values for part in parts]))
            if isinstance(first, Maximum)
            else float(np.sum([part[name] for part in parts]))
            for name, first in parts[0].items()
        }

    def groups_with_traffic(self) -> Ints:
        return self._numbered_from_0(self._lowest_in_group(self.array("departures")))

    def find_groups(self) -> None:
        self._number_groups(self._lowest_in_group())

    def group_totals(self, formula: NodeFormula) -> None:
        if self._minor_groups is None:
            self.columns.update({k: np.float64(x) for k, x in self.node_totals(formula).items()})
            return
        names, (rest, group) = list(self._probe(formula)), self._minor_groups
        self.assign(formula)

        def spread(name: str) -> None:
            self.columns[name] = values = self.array(name)
            minor = np.bincount(group, values[rest])[group]
            values[rest] = 0
            values[:] = values.sum()
            values[rest] = minor

        self.in_parallel(spread, names)

    def owner_totals(self, formula: NodeFormula) -> None:
        def of_chunk(chunk: slice) -> tuple[Ints, Ints, Mapping[str, Values]]:
            rows = np.flatnonzero(coupling[chunk] > 0) + chunk.start
            return rows, self.columns["owner"][rows], formula(self.view(rows))

        def spread(name: str) -> None:
            by_owner, self.columns[name] = np.zeros(self.size), np.zeros(self.size)
            for _, owners, terms in parts:
                edge_blocks.add_at(by_owner, owners, np.broadcast_to(terms[name], owners.shape))
            for rows, owners, _ in parts:
                self.columns[name][rows] = by_owner.take(owners)

        coupling = self.array("coupling")
        parts = self.in_parallel(of_chunk, self._chunks)
        self.in_parallel(spread, self._probe(formula))

    def histogram(self, formula: NodeFormula) -> dict[int, float]:
        def partial(chunk: slice) -> dict[int, float]:
            values, shape = formula(self.view(chunk)), chunk.stop - chunk.start
            bins = np.broadcast_to(values["bin"], shape).astype(np.int64)
            sums = np.bincount(bins - bins.min(), np.broadcast_to(values["mass"], shape))
            used = np.flatnonzero(sums)
            return dict(zip((used + bins.min()).tolist(), sums[used].tolist(), strict=True))

        total: dict[int, float] = defaultdict(float)
        for part in self.in_parallel(partial, self._chunks):
            for level, mass in part.items():
                total[level] += mass
        return dict(total)

    def top_nodes(
        self, score: Callable[[NodeColumns], Values], count: int
    ) -> list[tuple[Hashable, float]]:
        self.assign(lambda v: {"score": score(v)})
        scores = self.array("score")
        self.drop("score")
        cutoff = np.partition(scores, -count)[-count] if self.size > count else 0.0
        rows = np.flatnonzero((scores > 0) & (scores >= cutoff))
        rows = rows[np.argsort(-scores[rows], kind="stable")[:count]]
        return list(zip(self.ids_at(rows), scores[rows].tolist(), strict=True))

    def ids_at(self, rows: Iterable[int]) -> list[Hashable]:
        ids = (self.ids[int(row)] for row in rows)
        return [node.as_py() if isinstance(node, pa.Scalar) else node for node in ids]

    def export(self, names: Iterable[str]) -> pa.Table:
        numbers = np.arange(self.size, dtype=np.int64)
        ids = self.ids if isinstance(self.ids, pa.Array) else numbers  # labels may be anything
        return pa.table({"id": ids, "node": numbers, **{x: self.array(x) for x in names}})

    def view(self, chunk: slice | Ints) -> NodeColumns:
        """Return some rows, as a formula sees them."""
        return NodeColumns(lambda name: x[chunk] if (x := self.columns[name]).ndim else x)

    @abstractmethod
    def _lowest_in_group(self, traffic: Floats | None = None) -> Ints:
        """Return the lowest node of each node's group; see `edge_blocks.merge_target_groups`."""

    def _assign_owner_term(self) -> None:
        """Replace `owner_gamma`, the owner's w·γ, by its w²·γ/z."""
        departures = self.array("departures")
        self.assign(
            lambda v: {
                "owner_gamma": v.owner_gamma
                * model.safe_divide(v.owner_gamma, departures.take(v.owner))
            }
        )
        self.rename("owner_gamma", "owner_term")

    def _numbered_from_0(self, groups: Ints) -> Ints:
        return (np.cumsum(groups == np.arange(self.size), dtype=np.int32) - 1)[groups]

    def _number_groups(self, groups: Ints) -> None:
        self.columns["group"] = number = self._numbered_from_0(groups)
        # One group usually holds nearly every node, and is summed faster by itself.
        rest = np.flatnonzero(number != np.bincount(number).argmax())
        self._minor_groups = rest, np.unique(number[rest], return_inverse=True)[1]

    def _probe(self, formula: NodeFormula) -> Mapping[str, Values]:
        """Evaluate a formula on no rows, to learn its names and which results are constant."""
        with np.errstate(all="ignore"):
            return formula(self.view(slice(0, 0)))

    def _probe_edges(self, formula: Callable[[EdgeView], T]) -> tuple[T, dict[str, Floats]]:
        """Evaluate a formula on no edges. Return its result, and the node columns that it reads."""
        results, read = edge_blocks.probe_formula(formula)
        at_ends = (name.partition("_") for name in read)
        return results, {name: self.columns[name] for end, _, name in at_ends if end in ENDS}


def chunks(first: int, last: int) -> list[slice]:
    """Cut a range of nodes into the slices that a formula sees one at a time."""
    return [slice(at, min(at + CHUNK_NODES, last)) for at in range(first, last, CHUNK_NODES)]


def _stored(values: ArrayLike) -> Values:
    copy = np.array(values, dtype=np.float64)  # since `assign` writes in place
    return np.float64(copy.flat[0]) if copy.min() == copy.max() else copy


def _is_view(values: Values) -> bool:
    return isinstance(values, np.ndarray) and values.base is not None


def _reduce(values: Values | Maximum, length: int) -> Values | Maximum:
    if isinstance(values, Maximum):
        return Maximum(np.max(values.values))
    return np.sum(values) if np.ndim(values) else values * length
