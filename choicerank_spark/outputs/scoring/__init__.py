"""Score estimates against true edge counts, for `evaluate`.

Read `scores` first.
"""
