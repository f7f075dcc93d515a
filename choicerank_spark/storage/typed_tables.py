"""Open what a user gave as a table: one in memory, a DataFrame, the catalog, Delta or Parquet."""

from __future__ import annotations

import contextlib
import math
import os
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import and_, or_
from typing import TYPE_CHECKING, Any, TypeGuard
from urllib.parse import unquote

import pyarrow as pa

from choicerank_spark.errors import InputError, NeedsSpark, SetupError
from choicerank_spark.options.data import Path, Source, is_table
from choicerank_spark.relations import libraries
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.on_spark import SparkRelation
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark.platforms import is_classic
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.catalog import Table, quote
from choicerank_spark.storage.parquet import has_nanoseconds, read_parquet
from choicerank_spark.storage.parquet_scan import NULL_PARTITION, ParquetScan, stored_schema
from choicerank_spark.storage.paths import StoragePath, locate

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_INSTANT_OF_NANOSECONDS = "timestamp_micros({} div 1000)"
_WALL_CLOCK_OF_NANOSECONDS = (
    "TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * ({} div 1000)"
)
# A table that is Delta and Iceberg at once is read as Delta, so that comes first.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}
_LISTINGS_AT_ONCE = 16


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


def find(spark: SparkSession | None, address: str, name: str) -> FoundFiles:
    """Return the files and Delta tables at a path or a glob. Messages call the input `name`."""
    path = locate(spark, address)
    if not (paths := path.matches()):
        is_connect = spark is not None and not is_classic(spark)
        remote = " Over Spark Connect this process must see the files too."
        raise InputError(
            f"{name}: there is nothing at {path}. Check the path; for a catalog table, "
            f"write table:<name>.{remote if is_connect else ''}"
        )
    # A glob may pick the parts out of a folder, which is then not walked.
    for folder in {x.parent for x in paths if x != path and x.name.startswith("part-")}:
        _require_finished(folder, folder.children())
    found = classify_paths(paths, name)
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
    backend: Backend, found: FoundFiles, name: str, origin: str | None = None
) -> list[TypedTable]:
    """Open the Delta tables and the Parquet that were found, leaving any text files.

    With `origin`, Parquet gets a column of that name with each row's file.
    """
    tables, spark = [], backend.workspace.session
    for root, paths in found.delta.items():
        if spark is None:
            raise NeedsSpark(f"{root} is a Delta table")
        tables.append(_of_frame(backend.relation, read_delta(spark, root, paths, name)))
    if found.files and is_parquet(found.files[0]):
        tables.append(_of_parquet(backend, found, origin))
    return tables


def of_frame(frame: DataFrame) -> TypedTable:
    """Open a DataFrame for queries that run on Spark."""
    return _of_frame(SparkRelation, frame)


def open_local_parquet(folder: StoragePath) -> TypedTable:
    """Open Parquet on this machine for queries that run in this process."""
    scan = ParquetScan([folder], math.inf)
    return TypedTable(scan.names, scan.rows)


def _of_parquet(backend: Backend, found: FoundFiles, origin: str | None) -> TypedTable:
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


@dataclass
class FoundFiles:
    """The data files and the Delta tables at some paths."""

    plain: list[StoragePath] = field(default_factory=list)  # the paths that are in no table
    files: list[StoragePath] = field(default_factory=list)  # the data files at and below them
    sizes: dict[StoragePath, int] = field(default_factory=dict)  # each listed folder's children
    # The paths that lie in each Delta table.
    delta: dict[StoragePath, list[StoragePath]] = field(default_factory=lambda: defaultdict(list))
    sheet: str | None = None  # named after the path


def classify_paths(paths: list[StoragePath], name: str) -> FoundFiles:
    """Sort paths into plain files and parts of Delta tables. Refuse parts of other tables."""
    found = FoundFiles()
    known: dict[StoragePath, tuple[StoragePath, str] | None] = {}
    with ThreadPoolExecutor(_LISTINGS_AT_ONCE) as pool:
        for path in paths:
            files, table = _walk(path, pool, found.sizes)
            if table is None and (around := _table_around(path.parent, known)):
                # Text that someone keeps in a table's folder is not the table's.
                table = around if not files or is_parquet(files[0]) else None
            if table is None:
                found.plain.append(path)
                found.files += files
                continue
            root, kind = table
            if kind == "Delta" and root.holds(path):
                found.delta[root].append(path)
            else:
                raise _refusal(name, path, root, kind)
    return found


def is_parquet(file: StoragePath) -> bool:
    """Tell whether a file is Parquet, by its first bytes."""
    with file.open() as stream:
        return stream.read(4) == b"PAR1"


def read_delta(
    spark: SparkSession, root: StoragePath, paths: list[StoragePath], name: str
) -> DataFrame:
    """Return the current rows of a Delta table, or of those partitions whose folders are given."""
    from pyspark.sql import functions as F

    try:
        frame = spark.read.format("delta").load(root.uri)
        kinds = {column.name: column.dataType for column in frame.schema}
    except Exception as error:
        if not any(
            x in str(error) for x in ("DATA_SOURCE_NOT_FOUND", "DeltaSparkSessionExtension")
        ):
            raise
        raise SetupError(
            f"{name}: {root} is a Delta table, and this session cannot read Delta. Start it with "
            "the delta-spark jar and its two settings, or export the table as Parquet."
        ) from None
    tests, fixed = [], set[str]()
    for path in paths:
        steps = [step.partition("=") for step in str(path)[len(root.path) :].split("/") if step]
        values = {unquote(key): unquote(value) for key, is_pair, value in steps if is_pair}
        if len(values) < len(steps) or not values.keys() <= kinds.keys():
            raise _refusal(name, path, root, "Delta")
        equal = (
            F.col(quote(key)).eqNullSafe(F.lit(None if x == NULL_PARTITION else x).cast(kinds[key]))
            for key, x in values.items()
        )
        tests.append(reduce(and_, equal, F.lit(True)))
        fixed |= values.keys()
    # As in a folder of plain Parquet, a column that the path spells out is not among the rows'.
    return frame.where(reduce(or_, tests)).drop(*fixed)


def _walk(
    path: StoragePath, pool: ThreadPoolExecutor, sizes: dict[StoragePath, int]
) -> tuple[list[StoragePath], tuple[StoragePath, str] | None]:
    """Return the data files at a path, or else the first table that is at or below it."""
    files, level = [], [path]
    while level:
        files += [x for x in level if not x.is_folder()]
        folders, level = [x for x in level if x.is_folder()], []
        listings = (pool.map if len(folders) > 1 else map)(StoragePath.children, folders)
        for folder, children in zip(folders, listings, strict=True):
            logs = {child.name: child for child in children if child.name in _LOGS}
            if kind := next((_LOGS[x] for x in _LOGS if x in logs and _is_log(logs[x])), None):
                return [], (folder, kind)
            _require_finished(folder, children)
            shown = [child for child in children if not child.is_hidden()]
            level += shown
            sizes[folder] = len(shown)
    return sorted(files, key=lambda file: file.path.split("/")), None


def _require_finished(folder: StoragePath, children: list[StoragePath]) -> None:
    names = {child.name for child in children}
    if "_temporary" in names and "_SUCCESS" not in names:
        raise InputError(
            f"{folder} has _temporary and no _SUCCESS, so Spark has not finished writing it. "
            "Wait for that job, or run it again."
        )


def _table_around(
    folder: StoragePath, known: dict[StoragePath, tuple[StoragePath, str] | None]
) -> tuple[StoragePath, str] | None:
    """Return the nearest table at or above a folder. A glob's matches share the folders above."""
    if folder not in known:
        table = _table_at(folder)
        known[folder] = table if table or folder.is_root else _table_around(folder.parent, known)
    return known[folder]


def _table_at(folder: StoragePath) -> tuple[StoragePath, str] | None:
    for log, kind in _LOGS.items():
        with contextlib.suppress(OSError, ValueError):  # a folder that may not be looked into
            if _is_log(folder / log):
                return folder, kind
    return None


def _is_log(path: StoragePath) -> bool:
    if path.name == "metadata":  # a common name
        return any(".metadata.json" in child.name for child in path.children())
    return path.is_folder()


def _refusal(name: str, path: StoragePath, root: StoragePath, kind: str) -> InputError:
    if path == root:
        relation = f"is the folder of a table in {kind}'s format"
    else:
        relation = f"{'lies inside' if root.holds(path) else 'holds'} the {kind} table {root}"
    by_path = "the folders of tables or of their partitions, " if kind == "Delta" else ""
    return InputError(
        f"{name}: {path} {relation}, whose files can hold deleted rows. "
        f"Give {by_path}table:<name>, or in Python a DataFrame."
    )
