"""Record which counts a table lacks, and estimate those that a node has in other periods.

A missing count is 0 here, and its row is not `listed` or has 1 in a column of `NO_COUNT`. A node
that has no count in any period is left to `core/traffic/missing_counts`.
"""

from __future__ import annotations

from collections.abc import Sequence

from choicerank_spark.core.columns import NO_COUNT
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.missing_counts import TRUNCATION_SHARE_NEAR_LAST, adds_up
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.inputs.graph.schemas import DIRECTIONS, TRAFFIC, traffic_columns
from choicerank_spark.inputs.sources import number_parsing, total_rows
from choicerank_spark.inputs.sources.schema import AS_WRITTEN, key_roles
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import (
    Expression,
    all_of,
    any_of,
    coalesce,
    col,
    concat,
    lit,
    when,
)
from choicerank_spark.relations.relation import Relation

# An estimate waits in such a column until both sides are known, since they may add up without it.
ESTIMATES = {role: f"estimated_{role}" for role in TRAFFIC}


def with_marks_taken(rows: Relation, name: str, settings: Settings, notes: Notes) -> Relation:
    """Put 0 for each blank or mark if `--missing-traffic` allows those, and record their places."""
    traffic = traffic_columns(rows.columns)
    others = [role for role in total_rows.amount_roles(rows.columns) if role not in TRAFFIC]
    if not (settings.missing_traffic and (traffic or others)):
        return rows
    is_missing = {role: number_parsing.is_missing(rows, role) for role in (*traffic, *others)}
    cells = rows.aggregate(
        rows=aggregates.count(),
        affected=aggregates.count_if(any_of(is_missing.values())),
        **{role: aggregates.count_if(test) for role, test in is_missing.items()},
    )
    size, affected = cells.pop("rows"), cells.pop("affected")
    if not affected:
        return rows
    marks = _marks(rows, is_missing)
    shown = f" (e.g. {listing(marks)})" if marks else ""
    if marks and (empty := [role for role, count in cells.items() if count == size]):
        raise InputError(
            f"{name}: {empty[0]} has no number in any row{shown}. Name another column."
        )
    notes.adjusted(
        "blank_traffic",
        f"Took {counted(sum(cells.values()), 'count')} in {counted(affected, 'row')} of the {name} "
        f"as missing, being blank or a mark{shown}.",
        amount=sum(cells.values()),
        rows=affected,
        examples=marks,
    )
    columns = {role: when(test, 0.0, col(role)) for role, test in is_missing.items()}
    if traffic:
        listed = col("listed") if "listed" in rows.columns else lit(1.0)
        columns["listed"] = when(all_of(is_missing[role] for role in traffic), 0.0, listed)
    if tuple(traffic) == DIRECTIONS:
        columns |= {NO_COUNT[role]: when(is_missing[role], 1.0, 0.0) for role in traffic}
    return rows.with_columns(**columns)


def _marks(rows: Relation, is_missing: dict[str, Expression]) -> list[str]:
    texts = [
        {"mark": when(test, col(AS_WRITTEN[role]))}
        for role, test in is_missing.items()
        if AS_WRITTEN[role] in rows.columns
    ]
    if not texts:
        return []
    found = rows.stack(*texts).where(col("mark").trim() != "").distinct("mark")
    return found.sort("mark").first("mark", MAX_EXAMPLES)


def of_wide_table(cells: Relation, role: str, periods: Sequence[str]) -> Relation:
    """Give the blank cells of `--nodes-as-columns` their estimates, or drop them if they are 0."""
    is_blank = col(role).is_null()
    is_known = col(role).without_nan().is_not_null()
    if cells.where(~is_known).is_empty() or _omits_zeros(cells.where(is_known), role):
        return cells.where(~is_blank)
    cells = _with_estimates(cells, role, is_known, periods)
    return cells.with_columns(listed=when(is_blank, 0.0, 1.0), **{role: coalesce(col(role), 0.0)})


def filled(rows: Relation, settings: Settings, notes: Notes) -> Relation:
    """Add the estimates to the counts, unless those are complete, and report them."""
    roles, keys = traffic_columns(rows.columns), key_roles(rows.columns)
    for role in roles if keys and settings.missing_traffic != "zero" else ():
        marks = {"listed": 1, NO_COUNT.get(role, ""): 0}
        tests = [col(name) == value for name, value in marks.items() if name in rows.columns]
        is_due = bool(tests) and ESTIMATES[role] not in rows.columns
        if is_due and not _omits_zeros(rows.where(all_of(tests)), role):
            rows = _with_estimates(rows, role, all_of(tests), keys)
    estimates = {x: coalesce(col(ESTIMATES[x]), 0.0) for x in roles if ESTIMATES[x] in rows.columns}
    if estimates and settings.missing_traffic != "zero" and not _is_complete(rows, settings):
        is_estimated = any_of(x > 0 for x in estimates.values())
        _report(rows, estimates, is_estimated, notes)
        listed = (
            {"listed": when(is_estimated, 1.0, col("listed"))} if "listed" in rows.columns else {}
        )
        rows = rows.with_columns(**listed, **{role: col(role) + x for role, x in estimates.items()})
    return rows.drop(*ESTIMATES.values())


def _omits_zeros(known: Relation, role: str) -> bool:
    """Tell whether a table goes down to single counts and never writes 0, as a pivot table does."""
    rows, least, small = known.aggregate(
        rows=aggregates.count(),
        least=aggregates.least(role),
        small=aggregates.count_if(col(role) <= 2),
    ).values()
    return not rows or (0 < least <= 1 and small >= TRUNCATION_SHARE_NEAR_LAST * rows)


def _with_estimates(
    rows: Relation, role: str, is_known: Expression, periods: Sequence[str]
) -> Relation:
    """Estimate a cell as its node's mean, times how busy the other nodes are in its period."""
    texts = (x for name in periods for x in (coalesce(col(name).cast("string"), ""), "\n"))
    rows = rows.with_columns(period=concat("", *texts))
    means = rows.where(is_known).group_by("id", usual=aggregates.mean(role))
    rows = rows.join(means, ["id"], "left")
    levels = rows.where(is_known).group_by("period", seen=total(role), expected=total("usual"))
    estimate = when(is_known, 0.0, coalesce(col("usual") * col("seen") / col("expected"), 0.0))
    rows = rows.join(levels, ["period"], "left").with_columns(**{ESTIMATES[role]: estimate})
    return rows.drop("period", "usual", "seen", "expected")


def _is_complete(rows: Relation, settings: Settings) -> bool:
    if settings.missing_traffic or not set(DIRECTIONS) <= set(rows.columns):
        return False
    imbalance = total(abs(col("traffic_in") - col("traffic_out")))
    return adds_up(*rows.aggregate(**{x: total(x) for x in DIRECTIONS}, gap=imbalance).values())


def _report(
    rows: Relation, estimates: dict[str, Expression], is_estimated: Expression, notes: Notes
) -> None:
    sums = rows.aggregate(
        **{role: total(role) for role in estimates},
        **{ESTIMATES[role]: total(x) for role, x in estimates.items()},
    )
    if added := max(sums[ESTIMATES[role]] for role in estimates):
        examples = rows.where(is_estimated).distinct("id").sort("id").first("id", MAX_EXAMPLES)
        notes.adjusted(
            "cells_estimated",
            f"Estimated traffic of {amount(added)} where nodes have no count in some periods "
            f"(e.g. {listing(examples)}). If they had none, pass --missing-traffic zero.",
            amount=added,
            share=max(sums[ESTIMATES[role]] / (sums[role] or 1.0) for role in estimates),
            examples=examples,
        )
