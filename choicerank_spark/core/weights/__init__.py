"""Set the edge weights from costs, from the graph's structure and from a sample of transitions.

Read `coefficient_search` first. Both `cost_decay` and `sample_learning` go through it.
"""
