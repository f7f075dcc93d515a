"""What commands share: a session, an output and scratch space, and a fit that survives faults.

Read `fitting` first.
"""
