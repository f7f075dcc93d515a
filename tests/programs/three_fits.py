"""Interrupt and resume three fits to one output: VERTICES EDGES VERTICES EDGES OUTPUT."""

import sys

from choicerank_spark import NotConvergedError, fit, load

first, second, out = sys.argv[1:3], sys.argv[3:5], sys.argv[5]
for tables, engine in ((first, "local"), (second, "sql"), (second, "local")):
    options = {"output": out, "overwrite": True, "solver": "mm"}
    try:
        fit(*tables, engine=engine, max_rounds=1, checkpoint_seconds=0, **options)
    except NotConvergedError:
        model = fit(*tables, **options)
    assert model.summary["resumed_after"] == 1
    assert load(out).summary == model.summary
