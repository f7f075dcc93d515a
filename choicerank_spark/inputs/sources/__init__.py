"""Read one table from any source: find its columns, parse its numbers and check its values.

Read `reader` first.
"""
