"""Record what a formula does to the node table's columns, and do it later on the executors.

A formula may close over the solver, so it cannot be sent itself. It runs once on the driver, on
`Traced` columns, and the steps that it took are sent as plain data. Executors receive this module
by value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats

CHUNK_NODES = 8192  # so that the values of all steps stay in the processor's cache


class Traced(NDArrayOperatorsMixin):
    """A column that is yet to be computed, which NumPy's functions and operators accept.

    Its `function` is the name of one of NumPy's, whose operands are columns and numbers. Or it
    makes a block's whole column, from the block's range of nodes and stored arrays.
    """

    def __init__(self, function: str | Callable[..., Floats], *operands: Any) -> None:
        self.function, self.operands = function, operands

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **_: object) -> Traced:
        return Traced(ufunc.__name__, *operands)

    def __array_function__(
        self, function: Callable[..., object], types: object, operands: Iterable[Any], _: object
    ) -> Traced:
        return Traced(function.__name__, *operands)


class Program(TypedDict):
    """The steps that compute some columns. Values are known by their place in `steps`."""

    steps: list[tuple[Any, ...]]  # a `Traced` function and its operands, or None and a number
    results: dict[str, int]


def program(columns: Mapping[str, Any]) -> Program:
    """Return the steps for these traced columns and numbers, with each distinct step once."""
    steps: dict[tuple[Any, ...], int] = {}
    places: dict[int, int] = {}

    def place(value: Any) -> int:
        if not isinstance(value, Traced):
            return steps.setdefault((None, float(value)), len(steps))
        if id(value) not in places:
            is_numpy = isinstance(value.function, str)
            step = (value.function, *(map(place, value.operands) if is_numpy else value.operands))
            places[id(value)] = steps.setdefault(step, len(steps))
        return places[id(value)]

    results = {name: place(value) for name, value in columns.items()}
    return {"steps": list(steps), "results": results}


def evaluate_chunks(nodes: range, program: Program) -> Iterable[tuple[slice, dict[str, Floats]]]:
    """Yield the program's results for one chunk of a block's nodes after another."""
    steps = program["steps"]
    whole = {k: step[0](nodes, *step[1:]) for k, step in enumerate(steps) if callable(step[0])}
    for first in range(0, len(nodes), CHUNK_NODES):
        chunk = slice(first, min(first + CHUNK_NODES, len(nodes)))
        values: list[Any] = []
        for k, (function, *operands) in enumerate(steps):
            if function is None:
                values.append(np.float64(operands[0]))
            elif k in whole:
                values.append(whole[k][chunk])
            else:
                values.append(getattr(np, function)(*(values[x] for x in operands)))
        results, length = program["results"], chunk.stop - first
        yield chunk, {name: np.broadcast_to(values[k], length) for name, k in results.items()}


def evaluate(nodes: range, program: Program) -> dict[str, Floats]:
    """Return the program's results for all of a block's nodes."""
    columns = {name: np.empty(len(nodes)) for name in program["results"]}
    for chunk, results in evaluate_chunks(nodes, program):
        for name, values in results.items():
            columns[name][chunk] = values
    return columns
