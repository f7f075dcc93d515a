"""Sum the rows of any raw format into transitions, and account for every row."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Facts, log
from choicerank_spark.errors import InputError, amount, counted
from choicerank_spark.inputs import validation
from choicerank_spark.inputs.raw import formats
from choicerank_spark.inputs.raw.visits import with_visits
from choicerank_spark.inputs.transitions import marginals
from choicerank_spark.options.groups import Filters
from choicerank_spark.storage.workspace import Workspace


def sum_pairs(
    rows: DataFrame, filters: Filters, workspace: Workspace, are_pairs: bool = False
) -> tuple[DataFrame, DataFrame, Facts]:
    """Return the nodes, the transitions that are kept, and an account of every row.

    If the rows `are_pairs` already, they are neither summed nor stored.
    """
    workspace.stages.begin("summing")
    terms = {
        "count": F.when(F.col("dropped").isNull(), F.col("count")),
        "rows": F.lit(1),
        "held": F.when(validation.is_valid("count"), F.col("count")),
    }
    visits = {name: F.col(name) for name in formats.VISIT_COLUMNS if name in rows.columns}
    keys = "src", "dst", "dropped"
    pairs = rows.select(*keys, *(x.alias(name) for name, x in (terms | visits).items()))
    if not are_pairs:
        pairs = pairs.groupBy(*keys).agg(*(F.sum(name).alias(name) for name in terms | visits))
    least = filters.min_count or 0
    if filters.min_per_day:
        least = max(least, filters.min_per_day * rows.select("day").dropna().distinct().count())
    pairs = formats.first_reason(pairs, ("rare_pair", F.col("count") < least))
    if not are_pairs:
        pairs = workspace.stage_if_shared(pairs, "pairs", keep=True)
    tally = pairs.groupBy("dropped").agg(
        F.sum("rows").alias("rows"),
        F.count("*").alias("edges"),
        F.sum("count").alias("transitions"),
        F.sum("held").alias("held"),
        F.expr("bool_and(count % 1 = 0 AND count < 1e15)").alias("whole"),
    )
    found = {row.dropped: row for row in tally.collect()}
    kept, dropped = found.pop(None, None), []
    # Apart, since the least of a struct would make Spark sort all the pairs that are kept.
    lost = pairs.where("dropped IS NOT NULL").groupBy("dropped").agg(F.min(F.struct("src", "dst")))
    examples = {row[0]: row[1] for row in (lost.collect() if found else [])}
    for reason in (reason for reason in formats.REASONS if reason in found):
        count, example = found[reason].rows, list(examples[reason])
        shown = " → ".join(map(repr, example))
        size = found[reason].held or 0.0
        sums = "" if size in (0, count) else f", with count {amount(size)}"
        message = f"Dropped {counted(count, 'row')} {formats.REASONS[reason]} (e.g. {shown}){sums}."
        log.info("%s", message)
        facts = {"rows": count, "amount": size, "example": example, "message": message}
        dropped.append({"reason": reason, **facts})
    if kept is None:
        causes = " ".join(item["message"] for item in dropped) or "The input has no rows."
        raise InputError(f"No transition is left. {causes} Check --format and the filters.")
    count = F.col("count").cast("long" if kept.whole else "double")
    sizes = {"rows": kept.rows + sum(item["rows"] for item in dropped), "rows_used": kept.rows}
    sizes.update(edges=kept.edges, transitions=kept.transitions)
    edges = pairs.where("dropped IS NULL").select("src", "dst", count.alias("count"))
    vertices = with_visits(marginals(edges), pairs) if visits else marginals(edges)
    vertices = workspace.stage_if_shared(vertices, "traffic", keep=True)
    return vertices, edges, {"sizes": sizes, "least_count": least, "dropped": dropped}
