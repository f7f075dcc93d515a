"""The `blocks` engine where the nodes stay on the executors, with DataFrame calls alone.

Read `distributed_blocks` first. Block k is a range of nodes and a block of edges, which
`block_store` keeps as arrays in scratch files.
"""

from choicerank_spark.engines.arrays import shipping
from choicerank_spark.engines.arrays.distributed import (
    block_rows,
    edge_tasks,
    node_tasks,
    traced_formulas,
)

shipping.send_by_value(block_rows, edge_tasks, node_tasks, traced_formulas)
