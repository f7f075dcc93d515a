"""Set the edge weights from costs, from the graph's structure and from a sample of transitions.

Read `weighted_fit` first. Both `cost_decay` and `sample_learning` find their coefficients through
`coefficient_search`.
"""
