"""Graphs as arrays: the arguments of `fit_in_memory`, and the input of the `local` engine.

Read `memory_graph` first.
"""
