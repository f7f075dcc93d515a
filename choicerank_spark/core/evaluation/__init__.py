"""The paper's two measures of error, and its PageRank baseline.

Read `accuracy` first.
"""
