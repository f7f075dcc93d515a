"""The names of the columns of the two output tables."""

from choicerank_spark.core.uncertainty import count_intervals, moments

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
    *moments.PROBABILITY_INTERVAL_COLUMNS,
    *count_intervals.COUNT_INTERVAL_COLUMNS,
]
