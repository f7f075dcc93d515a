"""Move Arrow tables to and from Spark, by whatever means the client library has.

Over Spark Connect the session's version is the server's, and says nothing of the client's methods.
"""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from choicerank_spark.spark.platforms import is_classic

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def release_arrow() -> None:
    """Return Arrow's unused memory to the system, since NumPy cannot reuse it."""
    pa.default_memory_pool().release_unused()


def to_arrow(frame: DataFrame) -> pa.Table | None:
    """Collect a DataFrame as an Arrow table without pandas, or return None if it has no rows."""
    older: Any = frame  # the clients of Spark 3.5 have the same under other names
    if hasattr(type(frame), "toArrow"):
        table = frame.toArrow()
    elif is_classic(frame.sparkSession):
        batches = older._collect_as_arrow()
        table = pa.Table.from_batches(batches) if batches else None
    else:
        client = older.sparkSession.client
        table = client.to_table(older._plan.to_proto(client))[0]
    return table if table is not None and table.num_rows else None


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Make a DataFrame whose rows travel in the query, and so need no shared folder."""
    from pyspark.sql.pandas.types import from_arrow_schema

    schema = from_arrow_schema(table.schema)
    # A client that does not declare Arrow tables takes one for a list of rows, and misreads it.
    if "Table" in str(inspect.signature(spark.createDataFrame).parameters["data"].annotation):
        return spark.createDataFrame(table.combine_chunks(), schema)
    return spark.createDataFrame(table.to_pandas(integer_object_nulls=True), schema)
