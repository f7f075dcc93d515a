"""The mathematics. It is written once, for any engine, and knows nothing of Spark.

Read `model` first, for the equations. `estimate` runs a whole fit: it adjusts the `traffic`, sets
the `weights` and calls the `solver`. `engine` says what an engine must do, and `columns` lists the
state of a fit.
"""
