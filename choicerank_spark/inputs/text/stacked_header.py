"""Name the columns of a table whose header has several rows, as in `In` above `Weekday`."""

from __future__ import annotations

from collections import Counter
from itertools import pairwise, zip_longest

from choicerank_spark.errors import listing
from choicerank_spark.inputs.sources.schema import Schema, normalised_name
from choicerank_spark.inputs.text.dialect import NUMBER

MAX_ROWS = 3  # pandas writes the index's name in a third
MAX_SHOWN = 20


def find(rows: list[list[str]], schema: Schema) -> tuple[int, int, list[str]] | None:
    """Return where a header that has the schema's columns starts and ends, and its names."""
    asked = {
        normalised_name(x) for wanted in schema.fields for x in ",".join(wanted.names).split(",")
    }
    for height in range(2, MAX_ROWS + 1):
        for start in range(len(rows) - height + 1):
            if _may_be_groups(rows[start]):
                names = _names(rows[start : start + height], asked)
                if not schema.lacking(schema.find(names)):
                    return start, start + height, names
    return None


def hint(rows: list[list[str]]) -> str:
    """Return a sentence with the columns' names if these rows begin with a header of two."""
    if len(rows) < 3 or not _may_be_groups(rows[0]) or not any(map(NUMBER.fullmatch, rows[2])):
        return ""
    if any(map(NUMBER.fullmatch, rows[1])) and rows[0][0] and rows[1][0]:  # a row of the table
        return ""
    names = listing(_names(rows[:2], set())[:MAX_SHOWN])
    return f" If the header has two rows, the columns are named by both: {names}."


def _may_be_groups(row: list[str]) -> bool:
    """Tell whether a row's names stand for several columns each, by being repeated or blank."""
    return 0 < len(set(filter(None, row))) < len(row)


def _names(rows: list[list[str]], asked: set[str]) -> list[str]:
    """Join each column's cells from the top. One cell is enough if it is `asked` and unique."""
    columns = [list(cells) for cells in zip_longest(*rows, fillvalue="")]
    for left, cells in pairwise(columns):
        # A merged cell has its text in its first column, and covers the named columns beside it.
        for k in range(len(rows) - 1):
            if not cells[k] and any(cells[k + 1 :]) and cells[:k] == left[:k]:
                cells[k] = left[k]
    times = Counter(x for cells in columns for x in set(map(normalised_name, cells)))
    names = []
    for cells in columns:
        whole = " ".join(dict.fromkeys(filter(None, cells)))
        alone = (x for x in cells if normalised_name(x) in asked and times[normalised_name(x)] == 1)
        names.append(whole if normalised_name(whole) in asked else next(alone, whole))
    return names
