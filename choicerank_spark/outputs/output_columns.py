"""The columns of the two output tables, with or without Spark."""

from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.core.weights import edge_effects

# The vertices' first columns after `id`, and the node column that each is.
VERTEX_COLUMNS = {
    "strength": "strength",
    "traffic_in": "arrivals",
    "traffic_out": "placed",
    "unplaced_departures": "unplaced",
}
STRENGTH_INTERVAL_COLUMNS = ["strength_low", "strength_high"]
EDGE_COLUMNS = [
    "probability",
    "expected_count",
    *gibbs.PROBABILITY_INTERVAL_COLUMNS,
    *edge_effects.COUNT_INTERVAL_COLUMNS,
]
