"""One reader for each raw format. Each returns rows of `src`, `dst`, `count` and `dropped`.

`dropped` is null for a row that is used, and otherwise a key of `REASONS`. Formats that show
whole visits add `VISIT_COLUMNS`.
"""

from __future__ import annotations

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.errors import InputError
from choicerank_spark.inputs import transitions, validation
from choicerank_spark.inputs.schema import Field, Schema
from choicerank_spark.inputs.sources import Reader
from choicerank_spark.inputs.text.grammar import is_comment
from choicerank_spark.options.data import Source
from choicerank_spark.options.groups import CountColumns, EdgeColumns

REASONS = {
    "malformed": "with too many values or an unclosed quote",
    "no_id": "with no source or no target",
    "bad_count": "whose count is negative, missing or not a number",
    "external": "from outside the wiki, such as search engines",
    "not_a_link": "between pages that no link joins",
    "no_station": "with no start or no end station",
    "copy": "of trips that another file has too",
    "bad_duration": "whose duration cannot be read or is negative",
    "too_long": "longer than --max-duration",
    "one_item": "with a single item, and so no transition",
    "round_trip": "from a node to itself",
    "rare_pair": "of pairs below the least count",
}
# How many of a row's visits began at `src`, moved from there to `dst`, and entered at `dst`.
VISIT_COLUMNS = ("began", "moved", "entered")


def first_reason(rows: DataFrame, *tests: tuple[str, Column]) -> DataFrame:
    """Set `dropped` to the first reason that holds, unless the row has one."""
    reasons = [F.when(test, reason) for reason, test in tests]
    if "malformed" in rows.columns:
        reasons.insert(0, F.when(F.col("malformed"), "malformed"))
    if "dropped" in rows.columns:
        reasons.insert(0, F.col("dropped"))
    return rows.withColumn("dropped", F.coalesce(*reasons)).drop("malformed")


def lacks_an_end() -> Column:
    """Return the test for a missing source or target."""
    return F.col("src").isNull() | F.col("dst").isNull()


def counts(reader: Reader, source: Source, ends: EdgeColumns, names: CountColumns) -> DataFrame:
    """Read any table of source, target and count."""
    rows = reader.table(source, transitions.schema(ends, names), lenient=True)
    return first_reason(transitions.with_one_id_type(rows), *_unusable())


def matrix(reader: Reader, source: Source, transpose: bool) -> DataFrame:
    """Read a wide matrix, a cell a row."""
    cells = reader.matrix(source).select("src", "dst", "count")
    cells = cells.toDF("dst", "src", "count") if transpose else cells
    return first_reason(cells.where("count != 0"), *_unusable())


def clickstream(
    reader: Reader, source: Source, ends: EdgeColumns, names: CountColumns
) -> DataFrame:
    """Read Wikimedia's dumps: with page ids (2015), with a header (2016), or without one."""
    fields = (
        Field("src", ends.src_column, aliases=("prev_title", "prev")),
        Field("dst", ends.dst_column, aliases=("curr_title", "curr")),
        Field("count", names.count_column, numeric=True, aliases=("n",)),
        Field("type", flagged=False),
    )
    unnamed = {4: ("src", "dst", "type", "count")}
    schema = Schema("clickstream", fields, unnamed=unnamed, bare_quotes=True)
    kind = F.lower("type")
    # A page's title never begins with a small letter, so `other-…` is no page.
    external = (kind == "external") | F.col("src").startswith("other-")
    tests = ("external", external), ("not_a_link", ~kind.eqNullSafe("link"))
    rows = first_reason(reader.table(source, schema, lenient=True), *tests, *_unusable())
    is_sound = validation.is_valid("count") & ~F.col("dropped").eqNullSafe("malformed")
    count = F.when(is_sound, F.col("count")).otherwise(0.0)
    entered = F.when(F.col("dropped") == "external", count).otherwise(0.0)
    return rows.withColumns({"began": F.lit(0.0), "moved": count - entered, "entered": entered})


def sessions(reader: Reader, source: Source, delimiter: str | None) -> DataFrame:
    """Read one visit a line. Each pair of consecutive items is a transition."""
    lines, first = reader.lines(source, "sessions")
    filled = [line for line in first if line.strip()]
    body = next((at for at, line in enumerate(filled) if not is_comment(line)), len(filled))
    mark = delimiter or _session_delimiter(filled[body:])
    between = r"[\s\u00a0]+" if mark == " " else rf"[ \u00a0]*\u{ord(mark):04x}[ \u00a0]*"
    split = F.split(F.regexp_replace("value", r"^[\s\u00a0]+|[\s\u00a0\x1a]+$", ""), between)
    bare = F.transform(split, lambda item: F.regexp_replace(item, '^"(.*)"$', "$1"))
    visits = lines.where(~F.col("value").isin(filled[:body]))
    visits = visits.select(F.array_remove(bare, "").alias("items")).where("size(items) > 0")
    # A visit of one item leaves one row with no target, so that it is counted as dropped.
    steps = visits.selectExpr(
        "posexplode(arrays_zip(slice(items, 1, greatest(size(items) - 1, 1)), "
        "slice(items, 2, size(items)))) AS (at, step)"
    )
    steps = (
        steps.select("step.*", "at")
        .toDF("src", "dst", "at")
        .selectExpr(
            "src",
            "dst",
            "1D AS count",
            "if(at = 0, 1D, 0D) AS began",
            "if(dst IS NULL, 0D, 1D) AS moved",
            "0D AS entered",
        )
    )
    return first_reason(steps, ("one_item", lacks_an_end()))


def _session_delimiter(lines: list[str]) -> str:
    several = [line.strip() for line in lines if re.search(r"[\s,;|]", line.strip())]
    for mark in "\t;|,":
        share = sum(mark in line for line in several) / max(len(several), 1)
        if share > 0.8:
            return mark
        if share > 0.3:
            raise InputError(
                f"Some sessions separate their items by {mark!r} and some by spaces. "
                "Say which with --delimiter."
            )
    return " "


def _unusable() -> list[tuple[str, Column]]:
    return [("no_id", lacks_an_end()), ("bad_count", ~validation.is_valid("count"))]
