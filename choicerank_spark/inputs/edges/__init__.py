"""Read the edges of a fit, or make them from its nodes.

Read `edge_table` first. `all_pairs` makes edges where none are given, and `routes` those that run
forwards along a route.
"""
