"""Have tasks carry their code, so that nothing is installed on executors or added to a session."""

from __future__ import annotations

from types import ModuleType

from pyspark import cloudpickle

from choicerank_spark.core import model
from choicerank_spark.core.uncertainty import count_intervals, moments
from choicerank_spark.core.weights import edge_effects
from choicerank_spark.engines.arrays import edge_blocks, edge_formulas

# What a formula on the edges may refer to, and the kernel that evaluates it.
_SHARED = (model, moments, edge_effects, count_intervals, edge_blocks, edge_formulas)


def send_by_value(*modules: ModuleType) -> None:
    """Register an engine's tasks, and the modules that all tasks share, to be pickled by value."""
    for module in (*_SHARED, *modules):
        cloudpickle.register_pickle_by_value(module)
