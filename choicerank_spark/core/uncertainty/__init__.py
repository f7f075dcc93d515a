"""Intervals around the estimate.

Read `gibbs` first, for the credible intervals of `--interval`. `count_intervals` gives those of
`--count-interval`, which also allow for the model's own error.
"""
