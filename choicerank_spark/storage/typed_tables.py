"""Open what a user gave as a table: one in memory, a DataFrame, the catalog, Delta or Parquet."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeGuard

import pyarrow as pa

from choicerank_spark.errors import InputError, NeedsSpark
from choicerank_spark.options.addresses import is_table
from choicerank_spark.options.data import Path, Source
from choicerank_spark.relations import libraries
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.on_spark import SparkRelation
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark.session_kinds import is_classic
from choicerank_spark.storage import lakes
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.parquet import has_nanoseconds, read_parquet
from choicerank_spark.storage.parquet_scan import ParquetScan, stored_schema
from choicerank_spark.storage.paths import StoragePath, locate

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_INSTANT_OF_NANOSECONDS = "timestamp_micros({} div 1000)"
_WALL_CLOCK_OF_NANOSECONDS = (
    "TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * ({} div 1000)"
)


@dataclass(frozen=True)
class TypedTable:
    """A source whose columns have types, which is any source but text.

    `select` takes the position of each role's column, so users' names are never parsed.
    """

    names: list[str]
    select: Callable[[Mapping[str, int]], Relation]


def is_frame(source: object) -> TypeGuard[DataFrame]:
    """Tell whether a source is a Spark DataFrame, classic or Connect."""
    return hasattr(type(source), "sparkSession")


def is_path(source: object) -> TypeGuard[Path]:
    """Tell whether a source is a path or a table's name, and not the data itself."""
    return isinstance(source, str | os.PathLike)


def find(spark: SparkSession | None, address: str, name: str) -> lakes.FoundFiles:
    """Return the files and Delta tables at a path or a glob. Messages call the input `name`."""
    path = locate(spark, address)
    if not (paths := path.matches()):
        is_connect = spark is not None and not is_classic(spark)
        remote = " Over Spark Connect this process must see the files too."
        raise InputError(
            f"{name}: there is nothing at {path}. Check the path; for a catalog table, "
            f"write table:<name>.{remote if is_connect else ''}"
        )
    found = lakes.classify_paths(paths, name)
    if not found.files and not found.delta:
        raise InputError(f"{name} is empty: {paths[0]} holds no data file. Check the path.")
    return found


def open_table(backend: Backend, source: Source, name: str) -> TypedTable:
    """Open a catalog table, a DataFrame or a table in memory."""
    if is_table(source):
        table = Table.named(backend.workspace.session, source)
        if not table.exists():
            raise InputError(f"{name}: the catalog has no {table}. Check the name.")
        return _of_frame(backend.relation, table.read())
    if is_frame(source):
        return _of_frame(backend.relation, source)
    return in_memory(source, name, backend.relation)


def in_memory(
    source: Any, name: str, relation: Callable[[pa.Table], Relation] = ArrowRelation.of
) -> TypedTable:
    """Open a table of pandas, Polars or Arrow."""
    if (names := libraries.column_names(source)) is None:
        raise InputError(
            f"{name} must be a DataFrame, a path or table:<name>; got {type(source).__name__}. "
            "For a SciPy matrix or a NetworkX graph, call fit_in_memory."
        )

    def column(at: int) -> pa.ChunkedArray:
        try:
            return libraries.column_of(source, at)
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(
                f"{name}: the column {names[at]!r} cannot be read ({error}). "
                "Convert it to numbers or text."
            ) from None

    def select(positions: Mapping[str, int]) -> Relation:
        return relation(pa.table({role: column(at) for role, at in positions.items()}))

    return TypedTable(names, select)


def open_files(
    backend: Backend, found: lakes.FoundFiles, name: str, origin: str | None = None
) -> list[TypedTable]:
    """Open the Delta tables and the Parquet that were found, leaving any text files.

    With `origin`, Parquet gets a column of that name with each row's file.
    """
    tables, spark = [], backend.workspace.session
    for root, paths in found.delta.items():
        if spark is None:
            raise NeedsSpark(f"{root} is a Delta table")
        tables.append(_of_frame(backend.relation, lakes.read_delta(spark, root, paths, name)))
    if found.files and lakes.is_parquet(found.files[0]):
        tables.append(_of_parquet(backend, found, origin))
    return tables


def of_frame(frame: DataFrame) -> TypedTable:
    """Open a DataFrame for queries that run on Spark."""
    return _of_frame(SparkRelation, frame)


def open_local_parquet(folder: StoragePath) -> TypedTable:
    """Open Parquet on this machine for queries that run in this process."""
    scan = ParquetScan([folder], math.inf)
    return TypedTable(scan.names, scan.rows)


def _of_parquet(backend: Backend, found: lakes.FoundFiles, origin: str | None) -> TypedTable:
    if scan := backend.scan(found.plain):
        return TypedTable(scan.names, partial(scan.rows, origin=origin))
    stored = stored_schema(found.files[0])
    frame = read_parquet(backend.workspace.spark, *found.plain, stored=stored)
    conversions = {
        x.name: _INSTANT_OF_NANOSECONDS if x.type.tz else _WALL_CLOCK_OF_NANOSECONDS
        for x in stored
        if has_nanoseconds(x.type)
    }
    if origin is None:
        return _of_frame(backend.relation, frame, conversions)
    names = frame.columns
    with_file = _of_frame(backend.relation, frame.select("*", "_metadata.file_path"), conversions)
    return TypedTable(names, lambda positions: with_file.select({**positions, origin: len(names)}))


def _of_frame(
    relation: Callable[[DataFrame], Relation],
    frame: DataFrame,
    conversions: Mapping[str, str] | None = None,
) -> TypedTable:
    """Wrap a DataFrame. `conversions` has SQL for some columns, with `{}` for the column."""

    def select(positions: Mapping[str, int]) -> Relation:
        names = frame.columns
        values = [(conversions or {}).get(x, "{}").format(f"c{k}") for k, x in enumerate(names)]
        numbered = frame.toDF(*(f"c{k}" for k in range(len(names))))
        chosen = (f"{values[at]} AS `{role}`" for role, at in positions.items())
        return relation(numbered.selectExpr(*chosen))

    return TypedTable(frame.columns, select)
