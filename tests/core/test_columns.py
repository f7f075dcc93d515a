"""`core/columns.py` lists the node table's columns: all of them, and no others."""

import re

import numpy as np

from choicerank_spark import fit_in_memory
from choicerank_spark.core.columns import NodeColumns
from choicerank_spark.engines.arrays.local import LocalEngine
from tests import reference as ref
from tests.core.feasibility.test_empty_edges import BUS
from tests.core.traffic.test_adjustments import crowded


def test_the_list_is_what_the_solver_uses(monkeypatch):
    seen = set()

    def recording(real):
        def method(engine, *arguments):
            seen.update(engine.columns)
            return real(engine, *arguments)

        return method

    for name in ("view", "drop", "close"):
        monkeypatch.setattr(LocalEngine, name, recording(getattr(LocalEngine, name)))
    case = ref.planted(4, nodes=8, density=0.5)
    fit_in_memory(*case.args, cost=case.weights, cost_decay=1, interval=0.9, draws=100)
    fit_in_memory(*case.args, alpha=1, beta=0)
    fit_in_memory(*BUS.args, alpha=1, beta=0)
    fit_in_memory(*crowded().args)
    fit_in_memory(case.weights, case.arrivals, entries=[1] * 8, exits=[2] * 8)
    fit_in_memory(*case.args, sample=case.counts, count_interval=0.9)
    fit_in_memory(*case.args, cost=case.weights * np.arange(8) ** 4)
    fit_in_memory(*case.args, cost=case.weights * np.arange(8) * 100, cost_decay=1)
    numbered = "[sy][0-7]|below[0-6]|(from|to|sum)_(overlap|returned|loop)"
    assert {x for x in seen if not re.fullmatch(numbered, x)} == set(NodeColumns.__annotations__)
