"""The `local` and `blocks` engines, whose node table is NumPy arrays.

Read `local` first. Both engines keep their edges in `edge_blocks`, and their nodes on the driver.
"""
