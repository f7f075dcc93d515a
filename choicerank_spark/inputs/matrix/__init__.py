"""Read a wide matrix, which has a row for each source and a column for each target.

`matrix_axes` finds the matrix in a file, and `matrix_cells` lists its cells.
"""
