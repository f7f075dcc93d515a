"""Engines, which hold the edges and the node table and pass messages along the edges.

Read `frames/graphframes` first, for the two `aggregateMessages` calls. `choose` picks an engine and
opens it.
"""
