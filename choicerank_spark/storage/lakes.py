"""Recognise paths in Delta, Iceberg and Hudi tables, whose files also hold deleted rows."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import reduce
from operator import and_, or_
from typing import TYPE_CHECKING
from urllib.parse import unquote

from choicerank_spark.errors import InputError, SetupError
from choicerank_spark.storage.catalog import quote
from choicerank_spark.storage.parquet_scan import NULL_PARTITION
from choicerank_spark.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# A table that is Delta and Iceberg at once is read as Delta, so that comes first.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}
_LISTINGS_AT_ONCE = 16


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
            shown = [child for child in children if not child.is_hidden()]
            level += shown
            sizes[folder] = len(shown)
    return sorted(files, key=lambda file: file.path.split("/")), None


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
