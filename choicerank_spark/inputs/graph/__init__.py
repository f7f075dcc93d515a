"""Make a checked `Graph` from the tables of vertices and edges, and perhaps a sample.

Read `reading` first, and then `checking`.
"""
