"""Estimate how traffic moves along a graph's edges from the traffic at its nodes alone."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING

from choicerank_spark.errors import ChoiceRankError, InputError, NotConvergedError, SetupError
from choicerank_spark.summary import Summary
from choicerank_spark.version import __version__

# pip refuses an older Python, but --py-files does not.
if sys.version_info < (3, 10):  # noqa: UP036
    raise ImportError(
        f"choicerank needs Python 3.10 or later, and this is {sys.version.split()[0]}"
    )

if TYPE_CHECKING:
    from choicerank_spark.commands.check import check
    from choicerank_spark.commands.evaluate import Evaluation, evaluate
    from choicerank_spark.commands.fit import fit
    from choicerank_spark.commands.fit_in_memory import fit_in_memory
    from choicerank_spark.commands.invert import invert_steady_state
    from choicerank_spark.commands.load import load
    from choicerank_spark.commands.predict import predict
    from choicerank_spark.commands.prepare import prepare
    from choicerank_spark.commands.show import show
    from choicerank_spark.display.lookup import Lookup
    from choicerank_spark.outputs.memory_result import MemoryResult
    from choicerank_spark.outputs.result import Result

__all__ = [
    "ChoiceRankError",
    "Evaluation",
    "InputError",
    "Lookup",
    "MemoryResult",
    "NotConvergedError",
    "Result",
    "SetupError",
    "Summary",
    "__version__",
    "check",
    "evaluate",
    "fit",
    "fit_in_memory",
    "invert_steady_state",
    "load",
    "predict",
    "prepare",
    "show",
]

# Loaded on first use, so that `--help` and these work where pyspark is not installed.
_WITHOUT_SPARK = ("fit_in_memory", "MemoryResult", "load", "predict", "show", "Lookup")
_MODULES = {
    "check": "commands.check",
    "evaluate": "commands.evaluate",
    "Evaluation": "commands.evaluate",
    "fit": "commands.fit",
    "fit_in_memory": "commands.fit_in_memory",
    "invert_steady_state": "commands.invert",
    "load": "commands.load",
    "predict": "commands.predict",
    "prepare": "commands.prepare",
    "show": "commands.show",
    "Lookup": "display.lookup",
    "MemoryResult": "outputs.memory_result",
    "Result": "outputs.result",
}


def _find(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _WITHOUT_SPARK:
        alternative = "fit_in_memory and the choicerank command work without it."
        importlib.import_module(f"{__name__}.spark.platforms").require_pyspark(alternative)
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


if not TYPE_CHECKING:  # or any misspelt name would pass a type checker
    __getattr__ = _find


def __dir__() -> list[str]:
    return __all__
