"""Parse large files with Spark. A file that has more than plain rows is left for the driver."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add, or_
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from choicerank_spark.inputs.files.input_file import MAX_LINE_SIZE, InputFile
from choicerank_spark.inputs.sources.schema import ORIGIN
from choicerank_spark.inputs.text.grid import PADDING, TextGrid
from choicerank_spark.inputs.text.header import Layout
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
    irregular = line.rlike(r"[\x{fffd}\x00]") | (F.octet_length(line) > MAX_LINE_SIZE)
    origin = F.col("_metadata.file_path").alias(ORIGIN)
    return text.select(unmarked.alias("value"), origin, irregular.alias("irregular"))


def rows(text: DataFrame, layout: Layout, above: list[str]) -> DataFrame:
    """Parse `lines` into a column for each role. Mark those that are also `above` some table."""
    grid, line = layout.grid, F.col("value")
    assert isinstance(grid, TextGrid)
    text = text.withColumn("above", line.isin(above))
    irregular = [F.col("irregular"), F.col("cells.corrupt").isNotNull(), line.startswith("# ")]
    if grid.quoted:
        value, mark = grid.value_pattern("+")
        is_standard = line.rlike(rf"\A{value}(?:{mark}{value})*+\z")
        irregular.append(line.contains('"') & ~is_standard)
    if grid.delimiter == " ":
        line = F.regexp_replace(F.btrim(line, F.lit(PADDING)), "[ \t]+", " ")
    names = (*map("c{}".format, range(len(layout.names))), "corrupt")
    options = {
        "sep": grid.delimiter.replace("\\", "\\\\"),
        "quote": '"' if grid.quoted else "",
        "escape": '"',
        "columnNameOfCorruptRecord": "corrupt",
    }
    cells = F.from_csv(line, ", ".join(f"{name} string" for name in names), options)
    raw = {role: F.col(f"cells.c{at}") for role, at in layout.positions.items()}
    values = {role: _cleaned(x) for role, x in raw.items()}
    filled = reduce(add, (x.isNotNull().cast("int") for x in values.values()))
    irregular += [filled < min(2, len(values)), *(x.rlike('^[ =]+"') for x in raw.values())]
    return text.withColumn("cells", cells).select(
        *(x.alias(role) for role, x in values.items()),
        ORIGIN,
        "above",
        (reduce(or_, irregular) & ~F.col("above")).alias("irregular"),
    )


def without_irregular_files(
    frame: DataFrame, lines_above: Mapping[StoragePath, int]
) -> tuple[DataFrame, set[StoragePath]]:
    """Return the rows of the files that are plain, and the other files.

    A file is not plain if it has an `irregular` row, or repeats a line from above its table.
    """
    frame = frame if "above" in frame.columns else frame.withColumn("above", F.lit(False))
    found = frame.groupBy(ORIGIN).agg(F.max("irregular"), F.count_if("above")).collect()
    by_name, irregular = {str(path): path for path in lines_above}, {}
    plain = frame.where(~F.col("above")).drop("irregular", "above")
    for origin, is_irregular, above in found:
        path = by_name.get(path_of(unquote(origin))) or by_name.get(path_of(origin))
        if is_irregular or above not in ([lines_above[path]] if path else lines_above.values()):
            if path is None:  # a store that spells its paths in another way
                return plain.limit(0), set(lines_above)
            irregular[origin] = path
    return plain.where(~F.col(ORIGIN).isin(list(irregular))), set(irregular.values())


@contextlib.contextmanager
def naming_damage(files: Sequence[InputFile]) -> Iterator[None]:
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
