"""Fit a star in memory from a matrix and from tables, and then ask for `fit`, with no pyspark."""

import sys

import pandas as pd

sys.modules["pyspark"] = None

import choicerank_spark as cr  # noqa: E402

star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
print(cr.fit_in_memory(star, [0, 2, 6], [8, 0, 0]).strengths.round(3).tolist())
edges = pd.DataFrame({"src": ["h", "h"], "dst": ["a", "b"]})
vertices = pd.DataFrame({"id": ["h", "a", "b"], "traffic": [8, 2, 6]})
print(cr.fit_in_memory(edges, vertices).edges.probability.round(6).tolist())
cr.fit(vertices, edges)
