"""`check`: say before a fit what the data can support."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as F

from choicerank_spark.commands.fit import tables_of
from choicerank_spark.core import traffic
from choicerank_spark.engines.choose import choose, open_engine
from choicerank_spark.errors import counted
from choicerank_spark.inputs.graph import read_graph
from choicerank_spark.options import groups as opt
from choicerank_spark.run import supervisor
from choicerank_spark.run.context import start_job

LARGEST_GROUPS = 5


def check(vertices: Any, edges: Any = None, *, spark: Any = None, **options: Any) -> dict[str, Any]:
    """Check the input of `fit`, and return what is found; see docs/outputs.md.

    Input that `fit` would refuse raises the same `InputError`. `flow` and `maximum_likelihood`
    have `exists` set to None for a graph that is too large for the driver.
    """
    vertices, edges = tables_of(vertices, edges)
    settings, chosen, where, text, *names = opt.parse(options, *opt.CHECK)
    with start_job(spark, [vertices, edges], None, where, text, chosen.engine) as job:
        supervisor.require_engine(job.spark, chosen.engine, settings)
        graph = read_graph(job.reader, (vertices, edges), names, settings, job.notes)
        name, _ = choose(chosen.engine, graph, job.spark)
        with open_engine(name, graph, job.workspace, job.notes, chosen.partitions) as (
            engine,
            graph,
        ):
            sizes = traffic.sizes(traffic.adjust(engine, settings, job.notes))
            engine.find_groups()
            groups = _groups(job.workspace.stage(engine.export(["group", "in_degree"]), "groups"))
            found = supervisor.find_support(
                job, graph, settings, engine if name == "local" else None
            )
        if isinstance(found, str):
            skipped = {"exists": None, "message": f"Maximum flow was not run: {found}."}
            found = {"flow": skipped, "maximum_likelihood": skipped}
        notes = {"adjustments": job.notes.adjustments, "warnings": job.notes.warnings}
        summary = job.summary(
            "check", {"engine": name, "sizes": sizes, **notes, "groups": groups, **found}
        )
        job.workspace.close()
        return summary


def _groups(nodes: Any) -> dict[str, Any]:
    """Describe the groups among the nodes that can be chosen at all."""
    sizes = nodes.where("in_degree > 0").groupBy("group")
    sizes = sizes.agg(F.count("*").alias("nodes"), F.min("id").alias("group_name"))
    count, single, targets = sizes.selectExpr(
        "count(*)", "count_if(nodes = 1)", "sum(nodes)"
    ).first()
    largest = sizes.orderBy(F.desc("nodes"), "group_name").take(LARGEST_GROUPS)
    message = "The nodes that edges lead to form one group, so all their strengths are comparable."
    if count > 1:
        alone = f", and {counted(single, 'node')} stand alone" if single > 1 else ""
        message = (
            f"The {targets:,} nodes that edges lead to form {counted(count, 'group')}: the largest "
            f"has {largest[0].nodes:,}{alone}. Strengths are comparable only within a group "
            "(fit --groups)."
        )
    return {
        "count": count,
        "single_nodes": single,
        "largest": [{"group": row.group_name, "nodes": row.nodes} for row in largest],
        "message": message,
    }
