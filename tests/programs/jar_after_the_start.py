"""Fit twice in the Spark that the first fit starts, which does not ask for the jar."""

import sys

from choicerank_spark import fit

for engine in ("auto", "graphframes"):
    model = fit(*sys.argv[1:], engine=engine, max_rounds=2, accept_unconverged=True)
    print(model.summary["engine"])
