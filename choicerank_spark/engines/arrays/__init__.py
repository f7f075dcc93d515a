"""`local` and `blocks`: the node table is NumPy arrays on the driver."""
