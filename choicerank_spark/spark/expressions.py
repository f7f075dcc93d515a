"""Run NumPy formulas on Spark, by turning them into SQL text.

Text costs one call to the JVM a formula, where `Column` objects cost one an operator. It holds only
the solver's own column names and numbers, never anything from the user's tables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from choicerank_spark.core.interface import Columns

_TEMPLATES = {
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    # A zero divisor gives null whether or not ANSI mode is on; formulas guard against it.
    "divide": "try_divide({}, {})",
    "negative": "(- {})",
    "greater": "({} > {})",
    "absolute": "abs({})",
    "maximum": "greatest({}, {})",
    "minimum": "least({}, {})",
    "floor": "double(floor({}))",
    "exp": "exp({})",
    "expm1": "expm1({})",
    "log": "ln({})",
    "where": "if({}, {}, {})",
}


class Sql(NDArrayOperatorsMixin):
    """A SQL expression that NumPy's functions and operators accept."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **_: Any) -> Sql:
        return Sql(_TEMPLATES[ufunc.__name__].format(*map(sql, operands)))

    def __array_function__(self, function: Any, types: Any, operands: Any, _: Any) -> Sql:
        return Sql(_TEMPLATES[function.__name__].format(*map(sql, operands)))


def sql(value: Any) -> str:
    """Write an expression or a number."""
    if isinstance(value, Sql):
        return value.text
    if np.asarray(value).dtype == bool:
        return str(bool(value))
    number = float(value)
    return f"({number!r}D)" if math.isfinite(number) else f"double('{number}')"


def evaluate(formula: Callable[[Columns], Any], constants: Mapping[str, float]) -> Any:
    """Apply a formula to columns, of which some are known numbers."""
    view = Columns(
        lambda name: np.float64(constants[name]) if name in constants else Sql(f"`{name}`")
    )
    with np.errstate(all="ignore"):
        return formula(view)
