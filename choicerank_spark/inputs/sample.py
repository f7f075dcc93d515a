"""A sample of transitions: read it, put its counts on the edges, and draw one from true counts."""

from __future__ import annotations

import dataclasses

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core import held_out, observed
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import EXAMPLES
from choicerank_spark.inputs import transitions, urls, validation
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.inputs.schema import Field, Schema
from choicerank_spark.options.declare import names_in
from choicerank_spark.options.groups import EdgeColumns, SampleOptions
from choicerank_spark.storage.workspace import Workspace

ROLES = ("src", "dst", "count")
EXACT_MEAN = 50  # past this, a binomial count is drawn as a normal one


def schema(options: SampleOptions, ends: EdgeColumns, count: str | None = None) -> Schema:
    """Return the sample's columns. They may also go by the names of the edges' own."""
    given = dict(zip(ROLES, names_in(options.sample_columns), strict=False))
    others = {"src": ends.src_column, "dst": ends.dst_column, "count": count}
    fields = (
        Field(
            role,
            given.get(role),
            numeric=role == "count",
            required=role != "count",
            aliases=(str(others[role]),) if others[role] else (),
            named_by="--sample-columns",
        )
        for role in ROLES
    )
    return Schema("sample", tuple(fields), unnamed={2: ROLES[:2], 3: ROLES})


def with_sample(
    graph: Graph, rows: DataFrame, seed: int, workspace: Workspace, notes: Notes
) -> Graph:
    """Give the edges `seen`, the sample's count, and `held`, the part of it that tests the rest."""
    if "count" not in rows.columns:
        notes.adjusted(
            "sample_rows_counted",
            "The sample has no column 'count', so each row is one transition. "
            "--sample-columns names another.",
        )
        rows = rows.withColumn("count", F.lit(1.0))
    if graph.url_host is not None:
        rows = urls.respelled(rows, ["src", "dst"], graph.url_host)
    rows = transitions.with_one_id_type(rows, "sample")
    digest = validation.verify(rows, "sample", ["src", "dst"], ["count"])["digest"]
    pairs = rows.where("count > 0").groupBy("src", "dst").agg(F.sum("count").alias("seen"))
    matched = validation.ids_as(pairs, ["src", "dst"], graph.edges.schema["src"].dataType)
    matched = matched.join(graph.edges, on=["src", "dst"], how="left_semi")
    matched = matched.withColumn("held", thinned("seen", held_out.SHARE, f"held {seed}"))
    matched = workspace.stage_if_shared(matched, "sample")
    given, used = (x.agg(F.count("*"), F.sum("seen")).collect()[0] for x in (pairs, matched))
    stray, examples = (given[0] - used[0], 0.0), []
    if stray[0]:
        as_text = [F.col(end).cast("string").alias(end) for end in ("src", "dst")]
        rest = pairs.select(*as_text, "seen").join(matched.select(*as_text), ["src", "dst"], "anti")
        examples = [row[:2] for row in rest.orderBy(F.desc("seen"), "src", "dst").take(EXAMPLES)]
        stray = stray[0], given[1] - (used[1] or 0.0)
    edges = graph.edges.join(matched, on=["src", "dst"], how="left").fillna(0.0, ["seen", "held"])
    return dataclasses.replace(
        graph,
        edges=edges,
        digest=f"{graph.digest}/{digest}/{seed}/{list(graph.features.values())}",
        sample=observed.describe((used[0], used[1]), stray, examples, notes),
    )


def thinned(count: str, share: float, seed: str) -> Column:
    """Keep each of a pair's transitions with this probability, by a hash of its ids."""
    if share == 1:
        return F.col(count)
    pair, n = F.xxhash64(F.col("src").cast("string"), F.col("dst").cast("string")), F.col(count)

    def uniform(k: Column) -> Column:
        return (F.shiftrightunsigned(F.xxhash64(pair, F.lit(seed), k), 11) + 0.5) / 2.0**53

    def skip(state: Column, k: Column) -> Column:
        # The gaps between the transitions that are kept are geometric.
        at = state["at"] + F.ceil(F.log(uniform(k)) / F.log1p(F.lit(-share)))
        return F.struct(at.alias("at"), (state["kept"] + (at <= n).cast("double")).alias("kept"))

    mean = n * share
    steps = F.sequence(F.lit(0), F.least(n, mean + 6 * F.sqrt(mean) + 6).cast("int"))
    start = F.struct(F.lit(0.0).alias("at"), F.lit(0.0).alias("kept"))
    normal = F.sqrt(-2 * F.log(uniform(F.lit(0)))) * F.cos(2 * F.pi() * uniform(F.lit(1)))
    drawn = F.greatest(F.lit(0.0), F.least(n, F.round(mean + F.sqrt(mean * (1 - share)) * normal)))
    return F.when(mean > EXACT_MEAN, drawn).otherwise(F.aggregate(steps, start, skip)["kept"])
