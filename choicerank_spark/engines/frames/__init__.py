"""The `graphframes` and `sql` engines, whose edges and node table are DataFrames.

Read `graphframes` first, for the two phases of a round. `node_table` calls them.
"""
