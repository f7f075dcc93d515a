"""Sum the rows of any raw format into transitions, and account for every row."""

from __future__ import annotations

from choicerank_spark.core.notes import log
from choicerank_spark.errors import InputError, amount, counted
from choicerank_spark.inputs.graph.transitions import marginals
from choicerank_spark.inputs.raw import formats
from choicerank_spark.inputs.raw.formats import is_kept
from choicerank_spark.inputs.raw.visits import with_visits
from choicerank_spark.inputs.sources import validation
from choicerank_spark.options.table_options import FilterOptions
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import col, lit, when
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend
from choicerank_spark.summary import DroppedRows, Sizes, Summary


def sum_pairs(
    rows: Relation, filters: FilterOptions, backend: Backend, are_pairs: bool = False
) -> tuple[Relation, Relation, Summary]:
    """Return the vertices, the transitions that are kept, and the summary's account of the rows.

    If the rows `are_pairs` already, they are neither summed nor stored.
    """
    backend.workspace.stages.begin("summing")
    count, keys = col("count"), ("src", "dst", "dropped")
    terms = {
        "count": when(is_kept(), count),
        "rows": lit(1),
        "valid_count": when(validation.is_valid("count"), count),
    }
    visits = {name: col(name) for name in formats.VISIT_COLUMNS if name in rows.columns}
    pairs = rows.select(*keys, **terms, **visits)
    if not are_pairs:
        pairs = pairs.group_by(*keys, **{name: total(name) for name in terms | visits})
    least = filters.min_count or 0
    if filters.min_per_day:
        days = rows.aggregate(days=aggregates.count_distinct("day"))["days"]
        least = max(least, filters.min_per_day * days)
    pairs = formats.with_drop_reason(pairs, ("rare_pair", count < least))
    if not are_pairs:
        pairs = backend.materialize(pairs, keep=True)
    line_count = pairs.group_by(
        "dropped",
        rows=total("rows"),
        edges=aggregates.count(),
        transitions=total("count"),
        valid_count=total("valid_count"),
        fractions=aggregates.count_if((count % 1 != 0) | (count >= 1e15)),
    )
    found = {row["dropped"]: row for row in line_count.collect()}
    kept, dropped = found.pop(None, None), list[DroppedRows]()
    for reason in (reason for reason in formats.REASONS if reason in found):
        (first,) = (
            pairs.where(col("dropped") == reason).select("src", "dst").sort("src", "dst").take(1)
        )
        lost, example = found[reason]["rows"], list(first.values())
        shown = " → ".join(map(repr, example))
        size = found[reason]["valid_count"] or 0.0
        sums = "" if size in (0, lost) else f", with count {amount(size)}"
        message = f"Dropped {counted(lost, 'row')} {formats.REASONS[reason]} (e.g. {shown}){sums}."
        log.info("%s", message)
        dropped.append(
            {"reason": reason, "rows": lost, "amount": size, "example": example, "message": message}
        )
    if kept is None:
        causes = " ".join(item["message"] for item in dropped) or "The input has no rows."
        raise InputError(f"No transition is left. {causes} Check --format and the filters.")
    sizes: Sizes = {
        "rows": kept["rows"] + sum(item["rows"] for item in dropped),
        "rows_used": kept["rows"],
        "edges": kept["edges"],
        "transitions": kept["transitions"],
    }
    count = count.cast("double" if kept["fractions"] else "bigint")
    edges = pairs.where(is_kept()).select("src", "dst", count=count)
    vertices = with_visits(marginals(edges), pairs) if visits else marginals(edges)
    vertices = backend.materialize(vertices, keep=True)
    return vertices, edges, {"sizes": sizes, "least_count": least, "dropped": dropped}
