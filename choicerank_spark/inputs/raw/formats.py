"""One reader for each raw format. Each returns rows of `src`, `dst`, `count` and `dropped`.

`dropped` is null for a row that is used, and otherwise a key of `REASONS`. Formats that show
whole visits add `VISIT_COLUMNS`.
"""

from __future__ import annotations

import re

from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph.schemas import transition_schema
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.calls import PrepareCall
from choicerank_spark.relations.expression import Expression, coalesce, col, lit, when
from choicerank_spark.relations.relation import Relation

REASONS = {
    "malformed": "with too many values",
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


def with_drop_reason(rows: Relation, *tests: tuple[str, Expression]) -> Relation:
    """Set `dropped` to the first reason that holds, unless the row has one."""
    reasons = [when(test, reason) for reason, test in tests]
    if "malformed" in rows.columns:
        reasons.insert(0, when(col("malformed"), "malformed"))
    if "dropped" in rows.columns:
        reasons.insert(0, col("dropped"))
    return rows.with_columns(dropped=coalesce(*reasons)).drop("malformed")


def is_kept() -> Expression:
    """Return the test for a row that no reason has dropped."""
    return col("dropped").is_null()


def lacks_an_end() -> Expression:
    """Return the test for a missing source or target."""
    return col("src").is_null() | col("dst").is_null()


def counts(reader: Reader, call: PrepareCall) -> Relation:
    """Read any table of source, target and count."""
    rows = reader.table(call.input, transition_schema(call, call.count_column), lenient=True)
    return with_drop_reason(ids.with_one_type(rows, "transitions"), *_unusable())


def matrix(reader: Reader, call: PrepareCall) -> Relation:
    """Read a wide matrix, a cell a row."""
    cells = reader.matrix(call.input).select("src", "dst", "count")
    cells = cells.rename(src="dst", dst="src") if call.transpose else cells
    return with_drop_reason(cells, *_unusable())


def clickstream(reader: Reader, call: PrepareCall) -> Relation:
    """Read Wikimedia's dumps: with page ids (2015), with a header (2016), or without one."""
    fields = (
        Field("src", call.src_column, aliases=("prev_title", "prev")),
        Field("dst", call.dst_column, aliases=("curr_title", "curr")),
        Field("count", call.count_column, numeric=True, aliases=("n",)),
        Field("type", has_flag=False),
    )
    unnamed = {4: ("src", "dst", "type", "count")}
    schema = Schema("clickstream", fields, roles_by_width=unnamed, bare_quotes=True)
    kind = col("type").cast("string").lower()
    # A page's title never begins with a small letter, so `other-…` is no page.
    external = (kind == "external") | col("src").cast("string").starts_with("other-")
    tests = ("external", external), ("not_a_link", ~(kind == "link").is_true())
    rows = with_drop_reason(reader.table(call.input, schema, lenient=True), *tests, *_unusable())
    is_sound = validation.is_valid("count") & ~(col("dropped") == "malformed").is_true()
    count = when(is_sound, col("count"), 0.0)
    entered = when(col("dropped") == "external", count, 0.0)
    return rows.with_columns(began=lit(0.0), moved=count - entered, entered=entered)


def sessions(reader: Reader, call: PrepareCall) -> Relation:
    """Read one visit a line. Each pair of consecutive items is a transition."""
    lines, first = reader.lines(call.input, "sessions")
    filled = [line for line in first if line.strip()]
    body = next(
        (at for at, line in enumerate(filled) if not line.lstrip().startswith("#")), len(filled)
    )
    mark = call.delimiter_mark or _session_delimiter(filled[body:])
    if mark == ">" and all(re.search(r"[,;\t]\d[\d.]*\s*$", x) for x in filled[body + 1 :] or [""]):
        raise InputError(
            "The paths end in counts, which would be taken for a part of their last item. Keep "
            "only the paths, one visit a line, or give pairs and their counts to --format counts."
        )
    between = r"[\s\xa0]+" if mark == " " else rf"[ \xa0]*\x{{{ord(mark):x}}}[ \xa0]*"
    trimmed = col("value").replace(r"^[\s\xa0]+", "").replace(r"[\s\xa0\x1a]+$", "")
    one_a_line = trimmed.replace(between, "\n")
    unquoted = when(trimmed.contains('"'), one_a_line.replace('(?m)^"(.*)"$', r"\1"), one_a_line)
    visits = lines.where(~col("value").is_in(filled[:body])).select(items=unquoted)
    is_first, moves = col("position") == 0, col("following").is_not_null()
    # A visit of one item leaves one row with no target, so that it is counted as dropped.
    steps = (
        visits.split("items", "\n")
        .where(is_first | moves)
        .select(
            src=col("item"),
            dst=col("following"),
            count=lit(1.0),
            began=when(is_first, 1.0, 0.0),
            moved=when(moves, 1.0, 0.0),
            entered=lit(0.0),
        )
    )
    return with_drop_reason(steps, ("one_item", lacks_an_end()))


def _session_delimiter(lines: list[str]) -> str:
    paths = sum(bool(re.search(r"\S\s*(->|>|→)\s*\S", line)) for line in lines)
    if paths > 0.3 * len(lines):
        raise InputError(
            "The sessions seem to separate their items by '>' or an arrow. Say so with --delimiter "
            "'>', and keep only the paths: one visit a line, with no header and no counts."
        )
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


def _unusable() -> list[tuple[str, Expression]]:
    return [("no_id", lacks_an_end()), ("bad_count", ~validation.is_valid("count"))]
