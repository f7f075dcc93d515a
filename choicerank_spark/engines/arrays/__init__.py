"""The `local` and `blocks` engines, whose node table is NumPy arrays on the driver.

Read `local` first. Both engines keep their edges in `edge_blocks`.
"""
