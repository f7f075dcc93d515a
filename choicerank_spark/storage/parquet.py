"""Parquet folders, written and opened by Spark or, where that saves a job, by this process."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from choicerank_spark.spark.kinds import is_classic, is_local
from choicerank_spark.spark.machine import core_count
from choicerank_spark.storage.filesystems import LocalFiles
from choicerank_spark.storage.place import Place, fresh_name

ROW_GROUP = 500_000
ROW_GROUP_BYTES = 128 << 20  # a Spark task reads a whole row group into its heap
MOST_WRITERS = 4
_ENCRYPTION = "parquet.crypto.factory.class"
_PLAIN = {
    "spark.sql.parquet.compression.codec": "snappy",
    "spark.sql.files.maxRecordsPerFile": "0",
    _ENCRYPTION: "",
}
_TYPES = [
    (T.ByteType(), pa.int8()),
    (T.ShortType(), pa.int16()),
    (T.IntegerType(), pa.int32()),
    (T.LongType(), pa.int64()),
    (T.DoubleType(), pa.float64()),
    (T.BooleanType(), pa.bool_()),
    (T.StringType(), pa.string()),
    (T.StringType(), pa.large_string()),
]


@dataclass(frozen=True)
class Parts:
    """Rows that are made as they are written: a file for each part, a row group for each table."""

    parts: Sequence[Callable[[], Iterator[pa.Table]]]


@dataclass(frozen=True)
class Stored:
    """Parquet files on this machine that hold a DataFrame's rows, under these names by role."""

    files: Sequence[Place]
    names: dict[str, str]


Rows: TypeAlias = "DataFrame | pa.Table"
Writable: TypeAlias = "DataFrame | pa.Table | Parts"


def arrow_type(kind: T.DataType) -> pa.DataType | None:
    """Return Arrow's type for an integer, a double, a boolean or plain text."""
    return next((ours for theirs, ours in _TYPES if theirs == kind), None)


def is_at_hand(spark: SparkSession, place: Place) -> bool:
    """Tell whether Spark and this process see the same there, being one user on one machine."""
    return is_local(spark) and isinstance(place.files, LocalFiles)


def writes_plainly(spark: SparkSession) -> bool:
    """Tell whether the session would write Parquet as this process does."""
    try:
        if is_classic(spark) and spark.sparkContext._jsc.hadoopConfiguration().get(_ENCRYPTION):
            return False
        return all(spark.conf.get(name, x) == x for name, x in _PLAIN.items())
    except Exception:  # serverless sessions hide most settings
        return False


def rows_at_once(table: pa.Table) -> int:
    """Return how many rows to write or send together: fewer where the ids are long."""
    return int(max(1, min(ROW_GROUP, ROW_GROUP_BYTES * len(table) // max(table.nbytes, 1))))


def write_parquet(table: Writable, place: Place, compact: bool = True) -> None:
    """Write rows into a Parquet folder, which must be new unless they are an Arrow table."""
    place.before_change()
    if isinstance(table, pa.Table):
        _write_file(iter([table]), place / f"{fresh_name('part')}.parquet", compact)
    elif isinstance(table, Parts):
        files = [place / f"{fresh_name(f'part-{k:05}')}.parquet" for k in range(len(table.parts))]
        place.make_folder()
        pool = ThreadPoolExecutor(min(core_count(), MOST_WRITERS))
        try:
            list(pool.map(lambda make, x: _write_file(make(), x, compact), table.parts, files))
        finally:
            pool.shutdown(cancel_futures=True)
        (place / "_SUCCESS").write_text("")  # as Spark leaves it, and schedulers wait for it
    elif compact:
        table.write.parquet(place.uri)
    else:
        table.write.option("parquet.enable.dictionary", "false").parquet(place.uri)


def read_parquet(spark: SparkSession, *places: Place) -> DataFrame:
    """Open folders whose files have the same columns."""
    reader, first = spark.read, next(places[0].data_files(), None)
    if first and isinstance(first.files, LocalFiles) and (known := _columns(first)):
        reader = reader.schema(known)  # which Spark would run a job to find
    return reader.parquet(*(place.pattern for place in places))


def count_rows(spark: SparkSession, folder: Place) -> int:
    """Count a folder's rows; 0 unless both this process and Spark see its files."""
    if not (folder.is_folder() and (files := list(folder.data_files()))):
        return 0
    if not is_at_hand(spark, folder):
        return spark.read.parquet(folder.pattern).count()
    try:
        return sum(pq.read_metadata(file.path).num_rows for file in files)
    except pa.ArrowException:  # a file is cut off
        return 0


def _columns(file: Place) -> T.StructType | None:
    try:
        stored = pq.read_schema(file.path)
    except (pa.ArrowException, OSError):
        return None
    kinds = {ours: theirs for theirs, ours in _TYPES}
    is_plain = len({x.name.casefold() for x in stored}) == len(stored)
    if not is_plain or any(x.type not in kinds for x in stored):
        return None
    return T.StructType([T.StructField(x.name, kinds[x.type]) for x in stored])


def _write_file(tables: Iterator[pa.Table], file: Place, compact: bool) -> None:
    first = next(tables)
    options = {"use_dictionary": False, "compression": "snappy" if compact else "none"}
    with file.create() as stream, pq.ParquetWriter(stream, first.schema, **options) as writer:
        for table in chain([first], tables):
            writer.write_table(table, rows_at_once(table))
