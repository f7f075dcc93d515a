"""Whether an estimate exists for the traffic, and what to do when none does.

Read `soft_arrivals` first. It detects the problem during a fit with a prior, and remedies it. For
`check`, `existence` decides beforehand. A fit without a prior begins with `empty_edges`.
"""
