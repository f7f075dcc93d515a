"""`load`: open a stored output."""

from __future__ import annotations

from pyspark.sql import SparkSession

from choicerank_spark.options.data import Path
from choicerank_spark.outputs.result import Result, stored_result
from choicerank_spark.spark.session import get_session


def load(output: Path, *, spark: SparkSession | None = None) -> Result:
    """Open what `fit` or `prepare` wrote to a folder or to `table:<name>`."""
    return stored_result(spark or get_session(), output)
