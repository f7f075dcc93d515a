"""Open what a user gave as a table: one in memory, a DataFrame, the catalog, Delta or Parquet."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeGuard

import pyarrow as pa

from choicerank_spark.errors import InputError, NeedsSpark
from choicerank_spark.options.addresses import is_table
from choicerank_spark.options.data import Path, Source
from choicerank_spark.relations import libraries
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark.session_kinds import is_classic
from choicerank_spark.storage import lakes
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.parquet import read_parquet
from choicerank_spark.storage.parquet_scan import stored_schema
from choicerank_spark.storage.paths import locate

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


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
        return _of_frame(backend, table.read())
    if is_frame(source):
        return _of_frame(backend, source)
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
        return backend.relation(pa.table({role: column(at) for role, at in positions.items()}))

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
        tables.append(_of_frame(backend, lakes.read_delta(spark, root, paths, name)))
    if found.files and lakes.is_parquet(found.files[0]):
        tables.append(_of_parquet(backend, found, origin))
    return tables


def _of_parquet(backend: Backend, found: lakes.FoundFiles, origin: str | None) -> TypedTable:
    if scan := backend.scan(found.plain):
        return TypedTable(scan.names, partial(scan.rows, origin=origin))
    stored = stored_schema(found.files[0])
    frame = read_parquet(backend.workspace.spark, *found.plain, stored=stored)
    if origin is None:
        return _of_frame(backend, frame)
    names, with_file = frame.columns, _of_frame(backend, frame.select("*", "_metadata.file_path"))
    return TypedTable(names, lambda positions: with_file.select({**positions, origin: len(names)}))


def _of_frame(backend: Backend, frame: DataFrame) -> TypedTable:
    def select(positions: Mapping[str, int]) -> Relation:
        numbered = frame.toDF(*(f"c{k}" for k in range(len(frame.columns))))
        chosen = (f"c{at} AS `{role}`" for role, at in positions.items())
        return backend.relation(numbered.selectExpr(*chosen))

    return TypedTable(frame.columns, select)
