"""Read a wide matrix, which has a row for each source and a column for each target.

Read `wide_matrix` first. `matrix_axes` finds the matrix in a file, `matrix_cells` lists its cells,
and `matrix_sums` finds the rows and columns that are sums of others.
"""
