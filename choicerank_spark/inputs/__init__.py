"""Read and check users' data, for every engine and command.

Read `graph/reading` first. It gets each table from `sources`, which hands text files and workbooks
to `text`, and wide matrices to `matrix`. `edges` reads or makes the edges. `raw` has the formats of
`prepare`, and `memory` the arguments of `fit_in_memory`.
"""
