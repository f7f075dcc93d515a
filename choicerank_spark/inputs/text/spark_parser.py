"""Parse large files with Spark. A file that has more than plain rows is left for the driver."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import or_
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from choicerank_spark.inputs.files.archives import TextFile
from choicerank_spark.inputs.files.decoding import MAX_LINE_BYTES
from choicerank_spark.inputs.sources.schema import ID_ROLES, ORIGIN
from choicerank_spark.inputs.text.dialect import PADDING
from choicerank_spark.inputs.text.layout import TableLayout
from choicerank_spark.storage.paths import StoragePath, path_of


def lines(
    spark: SparkSession, paths: Sequence[StoragePath], sizes: Mapping[StoragePath, int]
) -> DataFrame:
    """Return each line as `value`, with its `ORIGIN`. Spark may misread an `irregular` one."""
    # Recursive only so that a folder's name such as `day=1` is not taken for a column.
    text = spark.read.text(_patterns(paths, sizes), recursiveFileLookup=True)
    line = F.col("value")
    unmarked = F.when(line.startswith("\ufeff"), F.expr("substring(value, 2)")).otherwise(line)
    # Java reads bytes that are not UTF-8 as U+FFFD.
    irregular = line.rlike("\ufffd") | (F.octet_length(line) > MAX_LINE_BYTES)
    origin = F.col("_metadata.file_path").alias(ORIGIN)
    return text.select(unmarked.alias("value"), origin, irregular.alias("irregular"))


def rows(text: DataFrame, layout: TableLayout, above: list[str], lenient: bool) -> DataFrame:
    """Parse `lines` into a column for each role. A parser may misread an `irregular` row."""
    dialect, line = layout.dialect, F.col("value")
    blank = F.btrim(line, F.lit(dialect.delimiter + PADDING + '"')) == ""
    text = text.where(~line.isin(above) & ~blank)
    irregular = [F.col("irregular"), F.col("cells.corrupt").isNotNull()]
    if dialect.quoted:
        is_standard = line.rlike(dialect.standard("+")) & F.lit(dialect.delimiter != " ")
        irregular.append(line.contains('"') & ~is_standard)
    if dialect.delimiter == " ":
        line = F.regexp_replace(F.btrim(line, F.lit(PADDING)), "[ \t]+", " ")
    kinds = ", ".join(
        f"{name} string" for name in (*map("c{}".format, range(layout.width)), "corrupt")
    )
    options = {
        "sep": dialect.delimiter.replace("\\", "\\\\"),
        "quote": '"' if dialect.quoted else "",
        "escape": '"',
        "columnNameOfCorruptRecord": "corrupt",
    }
    text = text.withColumn("cells", F.from_csv(line, kinds, options))
    values = {role: _cleaned(F.col(f"cells.c{at}")) for role, at in layout.positions}
    irregular += [
        value.isNull() for role, value in values.items() if role in ID_ROLES and not lenient
    ]
    named = (value.alias(role) for role, value in values.items())
    return text.select(*named, ORIGIN, reduce(or_, irregular).alias("irregular"))


def without_irregular_files(
    frame: DataFrame, paths: Sequence[StoragePath]
) -> tuple[DataFrame, set[StoragePath]]:
    """Return the rows of the files that have no `irregular` row, and the other files."""
    origins = [row[0] for row in frame.where("irregular").select(ORIGIN).distinct().collect()]
    by_path = {str(path): path for path in paths}
    irregular = [by_path.get(path_of(unquote(x))) or by_path.get(path_of(x)) for x in origins]
    if None in irregular:  # a store that spells its paths in another way
        return frame.drop("irregular").limit(0), set(paths)
    return frame.where(~F.col(ORIGIN).isin(origins)).drop("irregular"), set(filter(None, irregular))


@contextlib.contextmanager
def naming_damage(files: Sequence[TextFile]) -> Iterator[None]:
    """If Spark fails to read a compressed file, unpack it here to say which and why."""
    try:
        yield
    except Exception as error:
        said = unquote(str(error))
        if re.search("while reading file|Decompressor|BZip2", said):
            for file in [x for x in files if x.path.name in said] or files:
                file.require_whole()
        raise


def _cleaned(cell: Column) -> Column:
    value = F.btrim(cell, F.lit(PADDING))
    return F.when(value != "", value)


def _patterns(paths: Sequence[StoragePath], sizes: Mapping[StoragePath, int]) -> list[str]:
    """Return the paths for Spark to read, with a folder in place of all of its files.

    Spark would otherwise ask the store about each file again.
    """
    by_folder = defaultdict(list)
    for path in paths:
        by_folder[path.parent].append(path)
    chosen = []
    for folder, inside in by_folder.items():
        is_whole = len(set(inside)) == sizes.get(folder)
        chosen += [folder] if is_whole and not (folder.is_hidden() or folder.is_root) else inside
    return [path.pattern for path in chosen]
