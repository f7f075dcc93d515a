"""Tables with one set of operations, which run on Arrow in this process or on Spark.

The rules of reading and the output tables are written once, against `Relation` and `Expression`.
Read `relation` first.

Narwhals does not serve here: it has neither a cast that gives null on failure nor a pattern's
groups.
"""
