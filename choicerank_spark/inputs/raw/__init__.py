"""Turn a publisher's raw files into transitions and traffic by node, for `prepare`.

Read `formats` first, and then `transitions`.
"""
