"""Read a table from a DataFrame, the catalog, Parquet or text, under the names of its roles."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TypeGuard, cast

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, naming
from choicerank_spark.inputs import lakes, selection, totals, validation
from choicerank_spark.inputs.at_hand import with_index, with_plain_objects
from choicerank_spark.inputs.decimals import parse_numbers
from choicerank_spark.inputs.schema import KEYS, ORIGIN, Schema
from choicerank_spark.inputs.stacking import together
from choicerank_spark.inputs.text import workbooks
from choicerank_spark.inputs.text.reader import TextReader
from choicerank_spark.inputs.totals import Suspects
from choicerank_spark.options.addresses import is_table
from choicerank_spark.options.data import Path, Source
from choicerank_spark.options.groups import TextOptions
from choicerank_spark.spark.kinds import is_classic
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.parquet import Stored, read_parquet
from choicerank_spark.storage.place import Place, locate
from choicerank_spark.storage.workspace import Workspace


class Reader:
    """Reads one run's inputs."""

    def __init__(
        self, workspace: Workspace, options: TextOptions, notes: Notes, may_hold: bool = False
    ) -> None:
        self.stages, self.may_hold = workspace.stages, may_hold  # if `local` may be the engine
        self._stored: list[tuple[DataFrame, Stored]] = []
        self._spark, self.decimal, self.notes = workspace.spark, options.decimal, notes
        self._workspace, self._text = workspace, TextReader(workspace, options, notes)

    def table(
        self, source: Source, schema: Schema, lenient: bool = False, edges: DataFrame | None = None
    ) -> DataFrame:
        """Return the schema's columns, numbers as doubles, and for files `ORIGIN`.

        See `TextReader.table` for `lenient`, and `totals.leave_out` for `edges`.
        """
        rows, suspects, stored = self._rows(source, selection.with_columns(schema), lenient)
        where = str(source) if is_path(source) else f"the {schema.name}"
        rows = self._without_cell_errors(selection.kept(rows, schema, where, self.notes))
        rows = totals.leave_out(rows, suspects, schema.name, edges, self.notes)
        if stored and not schema.where and suspects == Suspects():
            self._stored.append((rows, stored))
        return rows

    def stored(self, rows: DataFrame) -> Stored | None:
        """Return the files that hold just these rows, if the driver can read them by itself."""
        return next((files for frame, files in self._stored if frame is rows), None)

    def matrix(self, source: Source) -> DataFrame:
        """Return the cells of a wide matrix that are not 0, with their rows as `src`."""
        if type(source).__module__.startswith("pandas"):
            source = with_index(source, unnamed="src")
        found = self._find(source, "matrix") if is_path(source) and not is_table(source) else None
        if found and not found.delta and not lakes.is_parquet(found.files[0]):
            cells, suspects = self._text.matrix(found)
            cells = self._without_cell_errors(cells)
        else:
            (frame, *_), where = self._typed(source, found, Schema("matrix", ())), "the matrix"
            cells, suspects = _unpivoted(frame, self.decimal)
            cells = cells.withColumn(ORIGIN, F.lit(str(source) if is_path(source) else where))
        return totals.leave_out(cells, suspects, "matrix", None, self.notes)

    def settled(self, rows: DataFrame) -> DataFrame:
        """Store rows that took work, if there is scratch space: they are read several times."""
        return self._workspace.stage_if_shared(rows, "input", keep=True)

    def require_sheet(self) -> None:
        """See `Chooser.require_sheet`."""
        self._text.chooser.require_sheet()

    def lines(self, source: Source, name: str) -> tuple[DataFrame, list[str]]:
        """Return the lines of text files, and the first few of them."""
        if not is_path(source) or is_table(source):
            frame = (
                Table.named(self._spark, source).read()
                if is_table(source)
                else cast(DataFrame, source)
            )
            lines = frame.toDF(*(f"c{k}" for k in range(len(frame.columns))))
            lines = lines.select(F.col("c0").cast("string").alias("value"))
            return lines, [row.value or "" for row in lines.take(1000)]
        found = self._find(source, name)
        if found.delta:
            raise InputError(f"{name}: {source} is a Delta table, not text. Give table:<name>.")
        lines, first = self._text.lines(found, name)
        return self._without_cell_errors(lines), first

    def _without_cell_errors(self, rows: DataFrame) -> DataFrame:
        if self._text.chooser.has_cell_errors and ORIGIN in rows.columns:
            workbooks.refuse_cell_errors(rows)
        return rows

    def _rows(
        self, source: Source, schema: Schema, lenient: bool
    ) -> tuple[DataFrame, Suspects, Stored | None]:
        found = (
            self._find(source, schema.name) if is_path(source) and not is_table(source) else None
        )
        with naming(source if is_path(source) else ""):
            frames = [self._select(frame, schema) for frame in self._typed(source, found, schema)]
        if is_path(source):
            origin = F.lit(str(source))
            frames = [x if ORIGIN in x.columns else x.withColumn(ORIGIN, origin) for x in frames]
        suspects, stored = Suspects(), None
        if found and found.files and len(frames) == len(found.delta):
            text, suspects, stored = self._text.table(found, schema, lenient)
            frames.append(text)
        elif found and found.files:
            stored = lakes.plain_parquet(self._spark, found, schema)
        return together(frames), suspects, stored if len(frames) == 1 else None

    def _typed(self, source: Source, found: lakes.Found | None, schema: Schema) -> list[DataFrame]:
        """Return all but the text files, with the columns that they have."""
        if is_table(source):
            table = Table.named(self._spark, source)
            if not table.exists():
                raise InputError(f"{schema.name}: the catalog has no {table}. Check the name.")
            return [table.read()]
        if found is None:
            return [self._as_frame(source, schema.name)]
        frames = [
            lakes.read_delta(self._spark, root, places, schema.name)
            for root, places in found.delta.items()
        ]
        if found.files and lakes.is_parquet(found.files[0]):
            frame = self._parquet(found.plain, found.files[0])
            by_file = [F.col("_metadata.file_path").alias(ORIGIN)] if schema.signs else []
            frames.append(frame.select("*", *by_file))
        return frames

    def _find(self, source: Path, name: str) -> lakes.Found:
        path, sheet = workbooks.without_sheet(os.fspath(source))
        place = locate(self._spark, path)
        places = place.matches()
        if not places:
            remote = " Over Spark Connect this process must see the files too."
            raise InputError(
                f"{name}: there is nothing at {place}. Check the path; for a catalog table, "
                f"write table:<name>.{'' if is_classic(self._spark) else remote}"
            )
        found = lakes.survey(places, name)
        if not found.files and not found.delta:
            raise InputError(f"{name} is empty: {places[0]} holds no data file. Check the path.")
        return replace(found, sheet=sheet)

    def _as_frame(self, source: Source, name: str) -> DataFrame:
        if is_frame(source):
            return source
        if type(source).__module__.startswith("pandas"):
            return self._spark.createDataFrame(with_plain_objects(source))
        raise InputError(
            f"{name} must be a DataFrame, a path or table:<name>; got {type(source).__name__}. "
            "For a SciPy matrix, a NetworkX graph or tables of Polars or Arrow, call fit_in_memory."
        )

    def _parquet(self, places: list[Place], first: Place) -> DataFrame:
        try:
            with first.open() as stream:
                stored = pq.read_schema(stream)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{first} is cut off or damaged ({error}). Write it again.") from None
        if not any(map(lakes.is_beyond_spark, stored.types)):
            return read_parquet(self._spark, *places)
        known = [(x.name, _spark_type(x.type)) for x in stored]
        reader = self._spark.read.schema(T.StructType([T.StructField(k, x) for k, x in known if x]))
        return reader.parquet(*(place.pattern for place in places))

    def _select(self, frame: DataFrame, schema: Schema) -> DataFrame:
        names = [name for name in frame.columns if name != ORIGIN]
        schema.require_given([names])
        positions = schema.resolve(names) | (
            {ORIGIN: len(names)} if ORIGIN in frame.columns else {}
        )
        # By position, so that dots and backticks in a name are never parsed.
        numbered = frame.toDF(*(f"c{k}" for k in range(len(frame.columns))))
        frame = numbered.select(*(F.col(f"c{at}").alias(role) for role, at in positions.items()))
        keys = [role for role in positions if role in (*KEYS, "trip")]
        frame, texts = validation.with_whole_ids(frame, keys, as_text=bool(schema.signs)), []
        for role in schema.numeric(list(positions)):
            kind = frame.schema[role].dataType
            if isinstance(kind, T.StringType):
                texts.append(role)
            elif isinstance(kind, T.NumericType | T.NullType):
                frame = frame.withColumn(role, F.col(role).cast("double"))
            else:
                raise InputError(
                    f"{schema.name}: {role} must hold numbers, and is {kind.simpleString()}. "
                    "Convert it, or name another column."
                )
        return parse_numbers(frame, texts, schema.name, self.decimal)


def _unpivoted(frame: DataFrame, decimal: str | None) -> tuple[DataFrame, Suspects]:
    """List a matrix whose first column has the sources."""
    targets, frame = frame.columns[1:], frame.toDF("src", *map(str, range(len(frame.columns) - 1)))
    frame = validation.with_whole_ids(frame, ["src"], as_text=True)
    frame = frame.withColumn("src", F.col("src").cast("string")).where("src IS NOT NULL")
    cells = (F.col(str(k)).cast("string") for k in range(len(targets)))
    pairs = F.map_from_arrays(F.array(*map(F.lit, targets)), F.array(*cells))
    listed = frame.select("src", F.explode(pairs).alias("dst", "count")).where("count != 'NaN'")
    suspects = Suspects()
    suspects.add_rim([row.src for row in frame.select("src").collect()], targets)
    numbers = parse_numbers(listed, ["count"], "the matrix", decimal or "point")
    return numbers.where("count != 0"), suspects


def is_frame(source: object) -> TypeGuard[DataFrame]:
    """Tell a DataFrame of Spark's, classic or Connect."""
    return hasattr(type(source), "sparkSession")


def is_path(source: object) -> TypeGuard[Path]:
    """Tell a path or a table's name from data."""
    return isinstance(source, str | os.PathLike)


def _spark_type(kind: pa.DataType) -> T.DataType | None:
    """Return the type as which Spark reads an id, a number or a time; None for any other."""
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    if pa.types.is_decimal(kind):
        return T.DecimalType(kind.precision, kind.scale)
    if pa.types.is_timestamp(kind) and kind.unit != "ns":
        return T.TimestampType()
    return {
        "int8": T.ByteType(),
        **dict.fromkeys(("int16", "uint8"), T.ShortType()),
        **dict.fromkeys(("int32", "uint16"), T.IntegerType()),
        **dict.fromkeys(("int64", "uint32"), T.LongType()),
        "uint64": T.DecimalType(20, 0),
        "float": T.FloatType(),
        "double": T.DoubleType(),
        **dict.fromkeys(("string", "large_string", "string_view"), T.StringType()),
    }.get(str(kind))
