"""Read a table from a DataFrame, the catalog, Parquet or text, under the names of its roles."""

from __future__ import annotations

import os
from typing import TypeGuard, cast

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError
from choicerank_spark.inputs import lakes
from choicerank_spark.inputs.decimals import parse_numbers
from choicerank_spark.inputs.schema import Schema
from choicerank_spark.inputs.stacking import together
from choicerank_spark.inputs.text.reader import TextReader
from choicerank_spark.options.data import Path, Source
from choicerank_spark.options.groups import TextOptions
from choicerank_spark.spark.kinds import is_classic
from choicerank_spark.storage.catalog import Table, is_table
from choicerank_spark.storage.place import Place, locate
from choicerank_spark.storage.workspace import Workspace


class Reader:
    """Reads one run's inputs."""

    def __init__(self, workspace: Workspace, options: TextOptions, notes: Notes) -> None:
        self._spark, self.decimal = workspace.spark, options.decimal
        self._text = TextReader(workspace, options, notes)

    def table(self, source: Source, schema: Schema, lenient: bool = False) -> DataFrame:
        """Return the schema's columns, numbers as doubles. See `TextReader.table` for `lenient`."""
        if is_table(source):
            table = Table.named(self._spark, source)
            if not table.exists():
                raise InputError(f"{schema.name}: the catalog has no {table}. Check the name.")
            return self._select(table.read(), schema)
        if not is_path(source):
            return self._select(self._as_frame(source, schema.name), schema)
        found = self._find(source, schema.name)
        frames = [
            self._select(lakes.read_delta(self._spark, root, places, schema.name), schema)
            for root, places in found.delta.items()
        ]
        if found.files and lakes.is_parquet(found.files[0]):
            frames.append(self._select(self._parquet(found.plain, found.files[0], schema), schema))
        elif found.files:
            frames.append(self._text.table(found, schema, lenient))
        return together(frames)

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
        return self._text.lines(found, name)

    def _find(self, source: Path, name: str) -> lakes.Found:
        place = locate(self._spark, source)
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
        return found

    def _as_frame(self, source: Source, name: str) -> DataFrame:
        if is_frame(source):
            return source
        if type(source).__module__.startswith("pandas"):
            return self._spark.createDataFrame(source)
        raise InputError(
            f"{name} must be a DataFrame, a path or table:<name>; got {type(source).__name__}. "
            "For a SciPy matrix or a NetworkX graph, call fit_in_memory."
        )

    def _parquet(self, places: list[Place], first: Place, schema: Schema) -> DataFrame:
        try:
            with first.open() as stream:
                stored = pq.read_schema(stream)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{first} is cut off or damaged ({error}). Write it again.") from None
        reader = self._spark.read
        # Spark refuses a whole file for one column of a type it lacks, so name the others.
        if any("[ns" in str(x.type) or pa.types.is_time(x.type) for x in stored):
            known = [(x.name, _spark_type(x.type)) for x in stored]
            reader = reader.schema(T.StructType([T.StructField(k, x) for k, x in known if x]))
        return reader.parquet(*(place.pattern for place in places))

    def _select(self, frame: DataFrame, schema: Schema) -> DataFrame:
        positions = schema.resolve(frame.columns)
        # By position, so that dots and backticks in a name are never parsed.
        numbered = frame.toDF(*(f"c{k}" for k in range(len(frame.columns))))
        frame = numbered.select(*(F.col(f"c{at}").alias(role) for role, at in positions.items()))
        texts = []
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
