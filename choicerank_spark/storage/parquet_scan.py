"""Read local Parquet files with pyarrow, giving the columns and types that Spark would."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime
from functools import partial
from typing import IO
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from choicerank_spark.errors import InputError, NeedsSpark
from choicerank_spark.relations.batch import Batch, repeated
from choicerank_spark.relations.on_arrow import (
    BATCH_ROWS,
    PARTITION_ROWS,
    ArrowRelation,
    Partition,
    batch_of,
    empty_batch,
)
from choicerank_spark.relations.types import TEXT, as_spark_reads, type_name
from choicerank_spark.storage.paths import StoragePath

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class ParquetScan:
    """The Parquet files at some paths. A folder named `column=value` below them is a column."""

    def __init__(self, paths: Sequence[StoragePath], max_bytes: float) -> None:
        self._max_bytes = max_bytes  # see `ArrowRelation`
        self._folders = {
            file: file.path[len(str(path)) :].split("/")[1:-1]
            for path in paths
            for file in path.data_files()
            if file.size() and not file.name.endswith("._COPYING_")  # which Spark skips too
        }
        if not self._folders:
            raise InputError(f"{paths[0]} is still being copied. Try again when it is whole.")
        self._stored = stored_schema(next(iter(self._folders)))
        self._partitions = _partition_columns(list(self._folders.values()))
        self.names = [
            *self._stored.names,
            *(k for k in self._partitions or () if k not in self._stored.names),
        ]

    @property
    def is_regular(self) -> bool:
        """Tell whether every folder above the files is a partition, as this class needs."""
        return self._partitions is not None

    def count(self) -> int:
        """Count the rows, from the files' footers."""
        return sum(_footer(file).num_rows for file in self._folders)

    def rows(self, positions: Mapping[str, int], origin: str | None = None) -> ArrowRelation:
        """Return columns under new names, and each row's file as `origin` if that is given."""
        names = {role: self.names[at] for role, at in positions.items()}
        constants = dict(self._partitions or {})
        if origin:
            names[origin], constants[origin] = origin, pa.array(map(str, self._folders), TEXT)
        types = {
            role: (constants[name] if name in constants else self._stored.field(name)).type
            for role, name in names.items()
        }
        parts: list[Partition] = []
        for number, file in enumerate(self._folders):
            fixed = {role: constants[x][number] for role, x in names.items() if x in constants}
            parts += (partial(_batches, file, x, names, types, fixed) for x in _row_groups(file))
        return ArrowRelation(empty_batch(types), parts, self._max_bytes)


def stored_schema(file: StoragePath) -> pa.Schema:
    """Return a file's columns."""
    with _naming_damage(file), file.open() as stream:
        opened = _opened(stream)
        # Spark writes instants as INT96, for which pyarrow gives no time zone.
        instants = {x.path for x in opened.schema if x.physical_type == "INT96"}
        return pa.schema(
            (x.name, pa.timestamp("us", "UTC") if x.name in instants else x.type)
            for x in opened.schema_arrow
        )


def _opened(stream: IO[bytes]) -> pq.ParquetFile:
    return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")


def _footer(file: StoragePath) -> pq.FileMetaData:
    with _naming_damage(file):
        return pq.read_metadata(file.path)


def _row_groups(file: StoragePath) -> list[list[int]]:
    """Return a file's row groups, gathered into the partitions of a relation."""
    footer, parts, rows = _footer(file), [list[int]()], 0
    for number in range(footer.num_row_groups):
        if rows >= PARTITION_ROWS:
            parts, rows = [*parts, []], 0
        parts[-1].append(number)
        rows += footer.row_group(number).num_rows
    return parts if footer.num_rows else []


def _batches(
    file: StoragePath,
    row_groups: list[int],
    names: Mapping[str, str],
    types: Mapping[str, pa.DataType],
    fixed: Mapping[str, pa.Scalar],
) -> Iterator[Batch]:
    def column(stored: pa.RecordBatch, role: str) -> pa.Array:
        if role in fixed:
            return repeated(fixed[role], len(stored))
        if names[role] not in stored.schema.names:
            return pa.nulls(len(stored), types[role])
        return _as_in_first_file(stored.column(names[role]), types[role], file, names[role])

    with _naming_damage(file), file.open() as stream:
        opened = _opened(stream)
        wanted = [x for x in opened.schema_arrow.names if x in names.values()]
        for stored in opened.iter_batches(
            BATCH_ROWS, row_groups, wanted or None, use_threads=False
        ):
            yield batch_of({role: column(stored, role) for role in names})


def _as_in_first_file(
    values: pa.Array, kind: pa.DataType, file: StoragePath, name: str
) -> pa.Array:
    own, wanted = as_spark_reads(values.type), as_spark_reads(kind)
    if own == wanted:
        return values
    with contextlib.suppress(pa.ArrowException):  # which a cast raises if it would alter a value
        if TEXT not in (own, wanted) or own == pa.null():
            return values.cast(wanted)
    raise InputError(
        f"{file} has {name!r} as {type_name(own)}, and the first file as {type_name(wanted)}. "
        "Check that every file there is whole Parquet, with the same column types."
    )


def _partition_columns(folders: list[list[str]]) -> dict[str, pa.Array] | None:
    """Return each partition's value for each file, or None if the folders are not all such."""
    keys = [step.partition("=")[0] for step in folders[0]]
    if any(
        [step[: step.find("=") + 1] for step in steps] != [f"{k}=" for k in keys]
        for steps in folders
    ):
        return None
    columns = {}
    for at, key in enumerate(keys):
        texts = [unquote(steps[at].partition("=")[2]) for steps in folders]
        columns[unquote(key)] = _typed([None if x == NULL_PARTITION else x for x in texts])
    return columns


def _typed(texts: list[str | None]) -> pa.Array:
    """Return the values of partition folders as integers, dates or instants, if they all are."""

    def all_match(pattern: str) -> bool:
        return all(x is None or re.fullmatch(pattern, x) for x in texts)

    values = pa.array(texts, TEXT)
    with contextlib.suppress(ValueError):  # a number past 32 bits, or a day that does not exist
        if all_match(r"-?[0-9]{1,18}"):
            values = values.cast(pa.int64())
            return values.cast(pa.int32())
        if all_match(r"\d{4}-\d\d-\d\d"):
            return pa.array([x and date.fromisoformat(x) for x in texts], pa.date32())
        if all_match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"):  # in this machine's time zone
            seconds = [x and int(datetime.fromisoformat(x).timestamp()) for x in texts]
            return pa.array(seconds, pa.timestamp("s", "UTC")).cast(pa.timestamp("us", "UTC"))
    return values


@contextlib.contextmanager
def _naming_damage(file: StoragePath) -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:  # such as a compression that this pyarrow lacks
        raise NeedsSpark(f"pyarrow cannot read {file} ({error})") from None
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise InputError(f"{file} is cut off or damaged ({error}). Write it again.") from None
