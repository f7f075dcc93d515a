"""`graphframes` and `sql`: the edges and the node table are DataFrames."""
