"""`--missing-traffic` in tables: take blank cells, and marks such as `n/a`, for missing counts."""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.graph.schemas import TRAFFIC, traffic_columns
from choicerank_spark.inputs.sources import number_parsing, total_rows
from choicerank_spark.inputs.sources.schema import AS_WRITTEN
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, all_of, any_of, col, when
from choicerank_spark.relations.relation import Relation


def filled(rows: Relation, name: str, settings: Settings, notes: Notes) -> Relation:
    """Put 0 for each missing count, and mark a node that has no traffic left as not `listed`."""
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
        columns["listed"] = when(all_of(is_missing[role] for role in traffic), 0.0, 1.0)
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
