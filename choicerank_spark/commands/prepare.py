"""`prepare`: read a raw format, drop what cannot or should not be used, and sum the rest."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as F

from choicerank_spark.commands.fit import Result
from choicerank_spark.core.notes import log
from choicerank_spark.errors import InputError, counted
from choicerank_spark.inputs.raw import formats, trips
from choicerank_spark.inputs.transitions import marginals
from choicerank_spark.options import groups as opt
from choicerank_spark.options.settings import require
from choicerank_spark.run.context import Job, start_job


def prepare(
    input: Any, *, format: str, output: Any = None, spark: Any = None, **options: Any
) -> Result:
    """Turn raw data into transitions (`edges`) and per-node traffic (`vertices`).

    Parameters
    ----------
    input
        A file, a folder, a glob, `table:<name>` or a DataFrame.
    format
        `counts`, `clickstream`, `sessions` or `trips`.
    output, spark, **options
        As for `fit`; the options are the flags of `choicerank prepare`.
    """
    filters, where, text, ends, counts = opt.parse(options, *opt.PREPARE)
    require(format in opt.FORMATS, "format", format, "one of " + ", ".join(opt.FORMATS))
    if format != "trips" and (filters.max_duration, filters.min_per_day) != (None, None):
        raise InputError("--max-duration and --min-per-day are for --format trips.")
    with start_job(spark, [input], output, where, text) as job:
        rows = {
            "counts": lambda: formats.counts(job.reader, input, ends, counts),
            "clickstream": lambda: formats.clickstream(job.reader, input, ends, counts),
            "sessions": lambda: formats.sessions(job.reader, input, text.delimiter_mark),
            "trips": lambda: trips.read(job.reader, input, ends, filters),
        }[format]()
        if not filters.round_trips:
            rows = formats.first_reason(rows, ("round_trip", F.col("src") == F.col("dst")))
        edges, facts = _sum_pairs(job, rows, filters)
        vertices = marginals(edges)
        if format == "trips":
            trips.warn_of_respelled_ids(vertices, job.notes)
            stations = trips.stations(rows)
            vertices = (
                vertices if stations is None else vertices.join(stations, on="id", how="left")
            )
        facts["sizes"]["nodes"] = vertices.count()
        extra = {"format": format, "parameters": vars(filters), "warnings": job.notes.warnings}
        summary = job.summary("prepare", {**extra, **facts})
        tables = job.publish({"vertices": vertices, "edges": edges}, summary)
        return Result(tables["vertices"], tables["edges"], summary, job.workspace)


def _sum_pairs(job: Job, rows: Any, filters: opt.Filters) -> tuple[Any, dict[str, Any]]:
    """Return the transitions that are kept, and an account of every row."""
    usable = F.when(F.col("dropped").isNull(), F.col("count"))
    pairs = rows.groupBy("src", "dst", "dropped").agg(
        F.sum(usable).alias("count"), F.count("*").alias("rows")
    )
    least = filters.min_count or 0
    if filters.min_per_day:
        least = max(least, filters.min_per_day * rows.select("day").dropna().distinct().count())
    pairs = formats.first_reason(pairs, ("rare_pair", F.col("count") < least))
    if job.workspace.is_shared:
        pairs = job.workspace.stage(pairs, "pairs", keep=True)
    tally = pairs.groupBy("dropped").agg(
        F.sum("rows").alias("rows"),
        F.count("*").alias("edges"),
        F.sum("count").alias("transitions"),
        F.min(F.struct("src", "dst")).alias("example"),
        F.expr("bool_and(count % 1 = 0 AND count < 1e15)").alias("whole"),
    )
    found = {row.dropped: row for row in tally.collect()}
    kept, dropped = found.pop(None, None), []
    for reason in (reason for reason in formats.REASONS if reason in found):
        count, example = found[reason].rows, list(found[reason].example)
        shown = " → ".join(map(repr, example))
        message = f"Dropped {counted(count, 'row')} {formats.REASONS[reason]} (e.g. {shown})."
        log.info("%s", message)
        dropped.append({"reason": reason, "rows": count, "example": example, "message": message})
    if kept is None:
        causes = " ".join(item["message"] for item in dropped) or "The input has no rows."
        raise InputError(f"No transition is left. {causes} Check --format and the filters.")
    count = F.col("count").cast("long" if kept.whole else "double")
    sizes = {"rows": kept.rows + sum(item["rows"] for item in dropped), "rows_used": kept.rows}
    sizes.update(edges=kept.edges, transitions=kept.transitions)
    edges = pairs.where("dropped IS NULL").select("src", "dst", count.alias("count"))
    return edges, {"sizes": sizes, "least_count": least, "dropped": dropped}
