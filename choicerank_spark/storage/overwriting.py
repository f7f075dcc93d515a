"""Replace a catalog table's rows in place, so that its history, properties and grants stay."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

from choicerank_spark.core.notes import log
from choicerank_spark.errors import SetupError
from choicerank_spark.spark.session_kinds import is_classic
from choicerank_spark.storage.catalog import Table, quote

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import StructType


def overwrite(table: Table, frame: DataFrame) -> None:
    """Give a table the frame's rows and columns, creating it if need be."""
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    schema = T.StructType([T.StructField(x.name, x.dataType) for x in frame.schema])
    table.before_change()
    if not table.exists():
        # Apart from its rows: a kill in a long first write would leave a folder with no table.
        table.spark.catalog.createTable(table.quoted, schema=schema)
    kind, had, wanted = table.kind(), table.read().dtypes, frame.dtypes
    if set(had) <= set(wanted):  # every catalog can add columns, though only at the end
        new = [column for column in wanted if column not in had]
        if new:
            added = ", ".join(f"{quote(name)} {sql_type}" for name, sql_type in new)
            table.spark.sql(f"ALTER TABLE {table.quoted} ADD COLUMNS ({added})")
        had = wanted = had + new
        frame = frame.select(*(quote(name) for name, _ in wanted))
    table.before_change()
    if kind == "plain":
        if had != wanted:
            _reshape_plain(table, frame, schema)
        frame.write.insertInto(table.quoted, overwrite=True)
    elif had == wanted:
        frame.writeTo(table.quoted).overwrite(F.lit(True))
    elif kind == "delta":  # its REPLACE TABLE would reset the properties
        writer = frame.write.format("delta").option("overwriteSchema", "true")
        writer.saveAsTable(table.quoted, mode="overwrite")
    else:
        frame.writeTo(table.quoted).replace()


def empty(table: Table) -> None:
    """Remove the rows of a table, if there is one."""
    if table.exists() and not table.read().isEmpty():
        overwrite(table, _no_rows(table))


def try_overwriting(table: Table) -> None:
    """Write no rows as `overwrite` would, so that any lack of permission shows now."""
    from pyspark.sql import functions as F

    table.before_change()
    if table.kind() == "plain":
        _no_rows(table).write.insertInto(table.quoted)
    else:
        _no_rows(table).writeTo(table.quoted).overwrite(F.lit(False))
    if table.properties().get("delta.appendOnly", "").lower() == "true":
        raise SetupError(
            f"{table} is append-only, so it cannot be overwritten. "
            "Unset its delta.appendOnly, or choose another --output."
        )


def _no_rows(table: Table) -> DataFrame:
    from pyspark.sql import functions as F

    # Not from the table itself: Spark refuses to overwrite what a query reads.
    columns = (F.lit(None).cast(x.dataType).alias(x.name) for x in table.read().schema)
    return table.spark.range(0, numPartitions=1).select(*columns)


def _reshape_plain(table: Table, frame: DataFrame, schema: StructType) -> None:
    """Remove or retype columns of a table in Spark's own catalog, which has no SQL for that."""
    spark, details = table.spark, table.details()
    if is_classic(spark):
        with contextlib.suppress(Exception):  # a metastore may refuse
            session = spark._jsparkSession
            session.sharedState().externalCatalog().alterTableDataSchema(
                details["Database"], details["Table"], session.parseDataType(schema.json())
            )
            table.refresh()
        if table.read().dtypes == frame.dtypes:
            return
    log.warning("This catalog cannot change the columns of %s, so it is made anew.", table)
    properties = {**table.properties(), "comment": details.get("Comment")}
    pairs = ", ".join(f"{_text(k)} = {_text(x)}" for k, x in properties.items() if x is not None)
    writer = frame.limit(0).write.format(details["Provider"])
    if details["Type"] == "EXTERNAL":
        writer = writer.option("path", details["Location"])
    writer.saveAsTable(table.quoted, mode="overwrite")
    if pairs:
        spark.sql(f"ALTER TABLE {table.quoted} SET TBLPROPERTIES ({pairs})")


def _text(value: str) -> str:
    """Return text as a SQL literal."""
    # `$` too, or Spark would substitute its variables.
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'").replace("$", "\\u0024") + "'"
