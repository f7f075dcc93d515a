"""The bundled example: US domestic flights of 2008, by route.

The counts are from the US Bureau of Transportation Statistics, a US government work, as published
in `vega-datasets` (`flights-airport.csv`). `data/README.md` credits the coordinates.
"""

from __future__ import annotations

import csv
from collections import Counter
from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

__all__ = ["flights", "places"]


def flights(spark: SparkSession) -> tuple[DataFrame, DataFrame]:
    """Return the airports (`id`, `traffic_in`, `traffic_out`) and routes (`src`, `dst`, `count`).

    `fit` ignores `count`, so the routes serve both as its edges and as the truth to compare with.
    """
    routes = [(src, dst, int(count)) for src, dst, count in _rows("flights-airport.csv")]
    arrivals: Counter[str] = Counter()
    departures: Counter[str] = Counter()
    for src, dst, count in routes:
        departures[src] += count
        arrivals[dst] += count
    airports = [(code, arrivals[code], departures[code]) for code in sorted(arrivals | departures)]
    return (
        spark.createDataFrame(airports, "id string, traffic_in long, traffic_out long"),
        spark.createDataFrame(routes, "src string, dst string, count long"),
    )


def places(spark: SparkSession) -> DataFrame:
    """Return the airports' `id`, `latitude` and `longitude`."""
    rows = [(code, float(north), float(east)) for code, north, east in _rows("airports.csv")]
    return spark.createDataFrame(rows, "id string, latitude double, longitude double")


def _rows(name: str) -> list[list[str]]:
    text = (resources.files("choicerank_spark") / "data" / name).read_text()
    return list(csv.reader(text.splitlines()))[1:]
