"""The `local` and `blocks` engines, whose node table is NumPy arrays.

Read `local` first. Both engines keep their edges in `edge_blocks`. The node table is on the driver,
except in `distributed`, which `blocks` uses where it cannot be.
"""
