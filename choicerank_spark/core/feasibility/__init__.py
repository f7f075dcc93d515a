"""Whether an estimate exists for the traffic, and what to do when none does.

Read `overloads` first. It detects the problem during a fit with a prior, and `soft_arrivals` is the
remedy. For `check` and for a fit without a prior, `existence` decides beforehand by `max_flow`.
"""
