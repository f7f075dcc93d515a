"""The tables and the summary of a result, saved state, and writing them so that nothing is lost.

Read `tables` first for what is written, `publishing` for how, and then `saved_state`.
"""
