"""Leave out the rows that a report adds to its table: totals, margins, and rows with no id."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.schema import ID_ROLES, ORIGIN, REMARK
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import greatest, least, total
from choicerank_spark.relations.expression import (
    Expression,
    all_of,
    any_of,
    coalesce,
    col,
    lit,
    when,
)
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import is_text
from choicerank_spark.summary import AdjustmentDetails

_WORDS = (
    "(grand |overall |row |column )?totals?|total général|total general|totaal|totale|totalt|sum"
    "|summe|gesamt|gesamtsumme|gesamtergebnis|insgesamt|итого|всего|合計|合计|总计|総計"
)
TOTAL = re.compile(f"(?i)({_WORDS}):?")
MARGIN = re.compile(f"(?i)({_WORDS}|all|entries|exits):?")
_SUBTOTAL = re.compile("(?i)(.* |sub-?)totals?:?")
_MEAN = "average|mean|avg"
_WHOLE = "system ?-?(wide)?|(whole |entire )?(network|site|system)|overall"
# All that may be a total, if its amount says so. For Python, Java and RE2 alike.
CANDIDATE_LABEL = (
    rf"(?i)^(({_WORDS}|{_MEAN}|{_WHOLE}):?|\(?all\)?( .*)?"
    r"|(sub-?)?totals? .*|(.* |sub-?)totals?:?)$"
)
MAX_LABELS = 1000
SUM_TOLERANCE = 0.02  # totals are summed before their parts are rounded or withheld
_AMOUNTS = ("traffic", "traffic_in", "traffic_out", "entries", "exits", "count", "weight")


@dataclass
class TotalCandidates:
    """The rows of a table that may be totals, for `leave_out` to decide on."""

    blank: bool = False  # a row with no id
    labels: set[str] = field(default_factory=set)


def amount_roles(roles: Sequence[str]) -> list[str]:
    """Return the roles that a total would sum."""
    return [role for role in roles if role in _AMOUNTS]


def candidate_labels(rows: Relation) -> list[str]:
    """Return the ids that look like the label of a total, if the table has amounts."""
    keys = [role for role in rows.columns if role in ID_ROLES]
    if not (amount_roles(rows.columns) and keys and all(is_text(rows.types[key]) for key in keys)):
        return []
    found = rows.where(any_of(col(key).matches(CANDIDATE_LABEL) for key in keys))
    labels = ids.stacked(found).where(col("id").matches(CANDIDATE_LABEL))
    # The plain words for a total come first, in case there are more than can be judged.
    ranked = labels.distinct("id").with_columns(other=~col("id").matches(f"(?i)^({_WORDS}):?$"))
    return ranked.sort("other", "id").first("id", MAX_LABELS)


def leave_out(
    rows: Relation, candidates: TotalCandidates, name: str, edges: Relation | None, notes: Notes
) -> Relation:
    """Drop the totals and the rows with no id, and report them.

    An id that is on one of the `edges` is a node, whatever its name.
    """
    keys = [role for role in rows.columns if role in ID_ROLES]
    blank = any_of(col(key).is_null() for key in keys)
    labelled: set[tuple[str, str]] = set()
    if candidates.labels:
        whole, labels = rows.where(~blank), sorted(candidates.labels)
        labelled = _totals(whole, labels, edges) if keys == ["id"] else _margins(whole, labels)
    if not (labelled or candidates.blank):
        return rows.drop(REMARK)
    is_total = any_of(
        all_of(col(x) == label for x in (keys if key == "both" else [key]))
        for key, label in sorted(labelled)
    )
    remark = col(REMARK) if REMARK in rows.columns else lit(None).cast("string")
    is_blank = blank & lit(candidates.blank)
    kind = when(is_total | (is_blank & remark.is_not_null()), "total", when(is_blank, "blank"))
    named = (when(col(k).is_in(x for _, x in labelled), col(k).cast("string")) for k in keys)
    file = col(ORIGIN) if ORIGIN in rows.columns else lit(f"the {name}")
    _report(rows.with_columns(kind=kind, label=coalesce(*named, remark), file=file), name, notes)
    return rows.where(kind.is_null()).drop(REMARK)


def without_totals_of(rows: Relation, role: str, name: str, notes: Notes) -> Relation:
    """Drop the rows of a table of nodes that another column, such as the day, calls totals."""
    labelled = rows.rename(**{"id": "node", role: "id"})
    candidates = TotalCandidates(labels=set(candidate_labels(labelled)))
    return leave_out(labelled, candidates, name, None, notes).rename(id=role, node="id")


def row_amount(rows: Relation) -> Expression:
    """Return the sum of a row's amounts."""
    return reduce(
        add, (coalesce(col(role).without_nan(), 0.0) for role in amount_roles(rows.columns))
    )


def _totals(rows: Relation, labels: list[str], edges: Relation | None) -> set[tuple[str, str]]:
    """Return the labels of a table of nodes whose amounts show them to be totals."""
    sizes = rows.select(label=when(col("id").is_in(labels), col("id")), size=row_amount(rows))
    sums = sizes.group_by(
        "label", all=total("size"), most=greatest("size"), rows=aggregates.count()
    )
    found = {row["label"]: (row["all"], row["most"], row["rows"]) for row in sums.collect()}
    rest, most, others = found.pop(None, (0.0, 0.0, 0))
    parts = [x for x in found if _SUBTOTAL.fullmatch(x) and not TOTAL.fullmatch(x)]

    def is_sum(own: float, nodes: float) -> bool:
        return others > 1 and abs(own - nodes) <= SUM_TOLERANCE * own

    # A total of visitors is below the sum of its pages', and that of a top ten above it.
    totals = {x for x in found if others and TOTAL.fullmatch(x) and found[x][1] >= most}
    totals |= set(parts) if is_sum(sum(found[x][0] for x in parts), rest) else set()
    means = (x for x in found if re.fullmatch(f"(?i)({_MEAN}):?", x))
    totals |= {x for x in means if is_sum(found[x][0] * others, rest)}
    nodes = rest + sum(own for x, (own, *_) in found.items() if x not in totals)
    totals |= {x for x, (own, *_) in found.items() if is_sum(own, nodes - own)}
    if totals and edges is not None:
        ends = ids.stacked(edges)
        totals -= set(ends.where(col("id").is_in(totals)).distinct("id").first("id", len(totals)))
    return {("id", x) for x in totals}


def _margins(rows: Relation, labels: list[str]) -> set[tuple[str, str]]:
    """Return the labels of a table of pairs whose cells are the sums of the other cells."""
    rows, margins = rows.select("src", "dst", size=row_amount(rows)), set()
    worded = [x for x in labels if TOTAL.fullmatch(x)]
    for end, other in (("src", "dst"), ("dst", "src")):
        part = when(~col(end).is_in(worded), col("size"), 0.0)
        sums = rows.group_by(other, all=total(part), cells=aggregates.count())
        cells = rows.where(col(end).is_in(labels))
        own = cells.group_by(end, other, own=total("size"), part=total(part))
        off = total(abs(col("own") - (col("all") - col("part"))))
        fits = own.join(sums, [other], "inner").group_by(
            end, off=off, own=total("own"), part=total("part"), cells=greatest("cells")
        )
        rest = rows.where(~col(other).is_in(labels)).aggregate(rest=total(part))["rest"] or 0.0
        for x in fits.collect():
            is_sum = x["off"] <= SUM_TOLERANCE * x["own"] and x["own"] >= (1 - SUM_TOLERANCE) * (
                rest - x["part"]
            )
            if is_sum and x["cells"] > 2:
                margins.add((end, x[end]))
    if not worded:
        return margins
    corner = when((col("src") == col("dst")) & col("src").is_in(worded), col("src"))
    sums = rows.with_columns(corner=corner).group_by("corner", all=total("size"))
    found = {row["corner"]: row["all"] for row in sums.collect()}
    rest = found.pop(None, 0.0)
    return margins | {("both", k) for k, x in found.items() if abs(x - rest) <= SUM_TOLERANCE * x}


def _report(rows: Relation, name: str, notes: Notes) -> None:
    roles, dropped = amount_roles(rows.columns), rows.where(col("kind").is_not_null())
    sums = {role: total(col(role).without_nan()) for role in roles}
    kinds = dropped.group_by("kind", rows=aggregates.count(), file=least("file"), **sums)
    found = {row["kind"]: row for row in kinds.collect()}
    kept = rows.count() - sum(row["rows"] for row in found.values())
    if (blank := found.get("blank")) and blank["rows"] > max(kept, 3 * bool(kept)):
        raise InputError(
            f"{name}: an id is null or empty in {counted(blank['rows'], 'row')} of "
            f"{blank['file']}, which is most of them. Name the column that has the ids, or "
            "fill in merged cells."
        )
    given = rows.where(col("kind").is_null() | (col("kind") == "blank"))
    for kind, row in sorted(found.items()):
        labelled = dropped.where((col("kind") == kind) & col("label").is_not_null())
        labels = labelled.distinct("label").sort("label").first("label", MAX_EXAMPLES)
        sizes = {role: row[role] or 0.0 for role in roles}
        what = f"of totals ({listing(labels)})" if kind == "total" else "with a blank id"
        amounts = " and ".join(f"{role} {amount(x)}" for role, x in sizes.items())
        details: AdjustmentDetails = {"rows": row["rows"], "examples": labels}
        if kind == "blank" and roles and "id" in rows.columns:
            of_all = given.aggregate(**sums)
            details["share"] = max(x / (of_all[role] or 1.0) for role, x in sizes.items())
        notes.adjusted(
            "total_rows" if kind == "total" else "blank_ids",
            f"Left out {counted(row['rows'], 'row')} {what} in {row['file']}"
            f"{', with ' if amounts else ''}{amounts}.",
            **(details | {"amount": next(iter(sizes.values()), row["rows"])}),
        )
