"""The Spark session, the GraphFrames jar, and the memory and cores that a run may use.

Read `session` first.
"""
