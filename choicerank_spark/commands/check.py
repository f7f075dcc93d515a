"""`check`: say before a fit what the data can support."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core import traffic
from choicerank_spark.core.notes import Facts
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.engines.choose import open_engine, require_engine
from choicerank_spark.errors import counted
from choicerank_spark.inputs import sample
from choicerank_spark.inputs.reading import read_graph, tables_of
from choicerank_spark.options.calls import CheckCall, takes
from choicerank_spark.options.settings import Settings
from choicerank_spark.run.context import start_run
from choicerank_spark.run.supervisor import find_support

LARGEST_GROUPS = 5


@takes(CheckCall)
def check(call: CheckCall) -> Facts:
    """Check the input of `fit`, and return what is found; see docs/outputs.md.

    Input that `fit` would refuse raises the same `InputError`. `flow` and `maximum_likelihood`
    have `exists` set to None for a graph that is too large for the driver.
    """
    sources, settings = tables_of(call.vertices, call.edges, call, call), call.part(Settings)
    with start_run(call.spark, sources.values(), None, call, call, call.engine) as run:
        require_engine(run.spark, call.engine, settings)
        graph = read_graph(run.reader, sources, call, settings, call, call)
        if call.sample is not None:
            graph = run.with_sample(graph, call.sample, sample.schema(call, call), settings.seed)
        name, _ = run.choose_engine(call, graph)
        with open_engine(name, graph, run.workspace, run.notes, call.partitions) as (engine, graph):
            sizes = traffic.sizes(traffic.adjust(engine, settings, run.notes))
            engine.find_groups()
            groups = _groups(run.workspace.stage(engine.export(["group", "in_degree"]), "groups"))
            adjusted = engine if isinstance(engine, LocalEngine) else None
            found = find_support(run, graph, settings, adjusted)
        if isinstance(found, str):
            skipped = {"exists": None, "message": f"Maximum flow was not run: {found}."}
            found = {"flow": skipped, "maximum_likelihood": skipped}
        notes = {"adjustments": run.notes.adjustments, "warnings": run.notes.warnings}
        summary = run.summary(
            "check", {"engine": name, "sizes": sizes, **notes, "groups": groups, **found}
        )
        run.workspace.close()
        return summary


def _groups(nodes: DataFrame) -> Facts:
    """Describe the groups among the nodes that can be chosen at all."""
    groups = nodes.where("in_degree > 0").groupBy("group")
    sizes = groups.agg(F.count("*").alias("nodes"), F.min("id").alias("group_name"))
    count, single, targets = sizes.selectExpr(
        "count(*)", "count_if(nodes = 1)", "sum(nodes)"
    ).collect()[0]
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
