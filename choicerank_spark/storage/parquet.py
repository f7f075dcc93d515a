"""Parquet folders, written and opened by Spark or, where that saves a job, by this process."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from choicerank_spark.errors import InputError
from choicerank_spark.relations.on_arrow import ArrowRelation, Partition, map_on_threads
from choicerank_spark.relations.on_spark import frame_of
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import TEXT, arrow_type, as_spark_reads, type_name
from choicerank_spark.spark.platforms import is_classic, is_local
from choicerank_spark.storage.filesystems import LocalFiles
from choicerank_spark.storage.parquet_scan import stored_schema
from choicerank_spark.storage.paths import StoragePath, fresh_name

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType

ROW_GROUP = 500_000
ROW_GROUP_BYTES = 128 << 20  # a Spark task reads a whole row group into its heap
MAX_WRITERS = 4
_ENCRYPTION = "parquet.crypto.factory.class"
_DEFAULT_SETTINGS = {
    "spark.sql.parquet.compression.codec": "snappy",
    "spark.sql.files.maxRecordsPerFile": "0",
}

Rows: TypeAlias = "DataFrame | pa.Table"
Writable: TypeAlias = "DataFrame | pa.Table | Relation"


def is_locally_shared(spark: SparkSession | None, path: StoragePath) -> bool:
    """Tell whether a path is on this machine, and Spark is too or is not running."""
    return is_local(spark) and isinstance(path.files, LocalFiles)


def encrypts(spark: SparkSession | None) -> bool:
    """Tell whether the session encrypts Parquet, which this process can neither read nor write."""
    if spark is None:
        return False
    with contextlib.suppress(Exception):  # serverless sessions hide most settings
        in_hadoop = is_classic(spark) and spark.sparkContext._jsc.hadoopConfiguration().get(
            _ENCRYPTION
        )
        return bool(in_hadoop or spark.conf.get(_ENCRYPTION, ""))
    return False


def has_default_parquet_settings(spark: SparkSession | None) -> bool:
    """Tell whether the session would write Parquet as this process does."""
    if spark is None:
        return True
    try:
        return not encrypts(spark) and all(
            spark.conf.get(k, x) == x for k, x in _DEFAULT_SETTINGS.items()
        )
    except Exception:
        return False


def rows_at_once(table: pa.Table) -> int:
    """Return how many rows to write or send together: fewer where the ids are long."""
    return int(max(1, min(ROW_GROUP, ROW_GROUP_BYTES * len(table) // max(table.nbytes, 1))))


def write_parquet(table: Writable, path: StoragePath, compact: bool = True) -> None:
    """Write rows into a Parquet folder, which must be new unless they are an Arrow table."""
    path.before_change()
    if isinstance(table, pa.Table):
        _write_file(iter([table]), table.schema, path / f"{fresh_name('part')}.parquet", compact)
    elif isinstance(table, ArrowRelation):
        _write_parts(table, path, compact)
    else:
        writer = (frame_of(table) if isinstance(table, Relation) else table).write
        if not compact:
            writer = writer.option("parquet.enable.dictionary", "false")
        writer.parquet(path.uri)


def read_parquet(
    spark: SparkSession, *paths: StoragePath, stored: pa.Schema | None = None
) -> DataFrame:
    """Open folders whose files have the same columns, which are `stored` if they are known."""
    reader, first = spark.read, next(paths[0].data_files(), None)
    if stored is None and first and isinstance(first.files, LocalFiles):
        with contextlib.suppress(InputError, OSError):
            stored = stored_schema(first)
    if stored is not None and (known := _columns(stored)):
        reader = reader.schema(known)
    return reader.parquet(*(path.pattern for path in paths))


def has_nanoseconds(kind: pa.DataType) -> bool:
    """Tell whether a column is of times in nanoseconds, which `read_parquet` gives as numbers."""
    return bool(pa.types.is_timestamp(kind) and kind.unit == "ns")


def count_rows(spark: SparkSession | None, folder: StoragePath) -> int:
    """Count a folder's rows; 0 unless both this process and Spark see its files."""
    if not (folder.is_folder() and (files := list(folder.data_files()))):
        return 0
    if spark is not None and not is_locally_shared(spark, folder):
        return spark.read.parquet(folder.pattern).count()
    try:
        return sum(pq.read_metadata(file.path).num_rows for file in files)
    except pa.ArrowException:  # a file is cut off
        return 0


def _columns(stored: pa.Schema) -> StructType | None:
    """Return the schema to give Spark, which saves it a job, or None if it must infer one."""
    from pyspark.sql.pandas.types import from_arrow_schema

    # Spark refuses a whole file for one of these, unless it is told the other columns.
    is_refused = any("[ns" in str(x) or pa.types.is_time(x) for x in stored.types)
    known = [
        (x.name, pa.int64() if has_nanoseconds(x.type) else _narrow(as_spark_reads(x.type)))
        for x in stored
        if (arrow_type(type_name(x.type)) and x.type != pa.null())
        or (is_refused and pa.types.is_timestamp(x.type))
    ]
    is_plain = len({name.casefold() for name, _ in known}) == len(stored)
    return from_arrow_schema(pa.schema(known)) if is_plain or is_refused else None


def _narrow(kind: pa.DataType) -> pa.DataType:
    return pa.string() if kind == TEXT else kind


def _write_parts(rows: ArrowRelation, folder: StoragePath, compact: bool) -> None:
    schema = pa.schema((x.name, _narrow(x.type)) for x in rows.empty.table().schema)

    def tables(part: Partition) -> Iterator[pa.Table]:
        for table in (batch.table() for batch in part() if batch.size):
            for batch in table.to_batches(rows_at_once(table)):
                # A copy, since a slice keeps offsets that may be too large for `string`.
                columns = [pa.concat_arrays([x]) if x.type == TEXT else x for x in batch.columns]
                yield pa.table(columns, table.column_names).cast(schema)

    parts = rows.partitions or [lambda: iter(())]

    def write(number: int) -> None:
        file = folder / f"{fresh_name(f'part-{number:05}')}.parquet"
        _write_file(tables(parts[number]), schema, file, compact)

    folder.make_folder()
    map_on_threads(write, range(len(parts)), MAX_WRITERS)
    (folder / "_SUCCESS").write_text("")  # as Spark leaves it, and schedulers wait for it


def _write_file(
    tables: Iterator[pa.Table], schema: pa.Schema, file: StoragePath, compact: bool
) -> None:
    options: dict[str, object] = {
        "use_dictionary": False,
        "compression": "snappy" if compact else "none",
    }
    # The least and the greatest of unsorted text are slow to find, and let no reader skip rows.
    options["write_statistics"] = [x.name for x in schema if x.type not in (pa.string(), TEXT)]
    with file.create() as stream, pq.ParquetWriter(stream, schema, **options) as writer:
        for table in tables:
            writer.write_table(table, rows_at_once(table))
