"""Leave out the rows of a file that have no id, unless they are the rest of merged cells."""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, counted
from choicerank_spark.inputs.sources import total_rows
from choicerank_spark.inputs.sources.schema import ID_ROLES, ORIGIN, key_roles
from choicerank_spark.inputs.sources.sums import TOLERANCE
from choicerank_spark.relations.aggregates import count, count_if, least, total
from choicerank_spark.relations.expression import any_of, col, lit
from choicerank_spark.relations.relation import Relation

MAX_SHARE = 0.1  # of the rows of a table of nodes


def leave_out(rows: Relation, name: str, notes: Notes) -> Relation:
    """Drop the rows with no id, and report them as that or as totals."""
    is_blank = any_of(col(role).is_null() for role in ID_ROLES if role in rows.columns)
    blank, kept = rows.where(is_blank), rows.where(~is_blank)
    if blank.is_empty():
        return rows
    roles = total_rows.amount_roles(rows.columns)
    sums = {role: total(col(role).without_nan()) for role in roles}
    own, rest = (x.aggregate(**sums, rows=count()) for x in (blank, kept))
    shares = [(own[x] or 0.0) / (((own[x] or 0.0) + (rest[x] or 0.0)) or 1.0) for x in roles]
    # A total has half of all, and together with subtotals two thirds.
    is_sum = any(all(abs(x - y) < TOLERANCE / 4 for x in shares) for y in (1 / 2, 2 / 3))
    if roles and is_sum and 2 * own["rows"] <= rest["rows"] and not _follow_merged_cells(rows):
        total_rows.report(blank, "total_rows", "of totals, with no id,", name, notes, [])
        return kept
    is_node = "id" in rows.columns and not key_roles(rows.columns)
    counts = blank.where(total_rows.row_amount(rows) > 0).count() if is_node and roles else 0
    are_many = counts > max(1, MAX_SHARE * rest["rows"])
    if (
        are_many
        or own["rows"] > max(rest["rows"], 3 * bool(rest["rows"]))
        or _follow_merged_cells(rows)
    ):
        file = blank.aggregate(x=least(col(ORIGIN) if ORIGIN in rows.columns else lit(name)))["x"]
        raise InputError(
            f"{name}: an id is null or empty in {counted(own['rows'], 'row')} of {file}, as below "
            "merged cells. Write the id in every row, or name the column that has the ids. If "
            "those rows are no part of the table, remove them."
        )
    share = {"share": max(shares)} if roles and "id" in rows.columns else {}
    total_rows.report(blank, "blank_ids", "with a blank id", name, notes, [], **share)
    return kept


def _follow_merged_cells(rows: Relation) -> bool:
    """Tell whether an id that would have several rows is written once, above rows that lack it."""
    first, *others = [x for x in (*ID_ROLES, *key_roles(rows.columns)) if x in rows.columns]
    if not others:
        return False
    rows = rows.where(col(others[0]).is_not_null())
    written, blank = rows.aggregate(
        written=count_if(col(first).is_not_null()), blank=count_if(col(first).is_null())
    ).values()
    is_once = blank and rows.distinct(first).count() - 1 == written
    return bool(is_once or blank > max(1, written / 2)) and rows.first(first, 1) != [None]
