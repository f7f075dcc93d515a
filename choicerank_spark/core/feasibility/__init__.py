"""Whether an estimate exists for the traffic, and what to do when none does.

Read `overloads` first. It detects the problem during a fit with a prior, and `soft_arrivals` is the
remedy. For `check`, `existence` decides beforehand by `max_flow`. A fit without a prior begins with
`empty_edges`.
"""
