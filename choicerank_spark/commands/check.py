"""`check`: say before a fit what the data can support."""

from __future__ import annotations

from functools import partial

from choicerank_spark.core.notes import Facts
from choicerank_spark.core.traffic import adjustments
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.engines.choose import open_engine, require_engine
from choicerank_spark.errors import counted
from choicerank_spark.inputs.graph import sample
from choicerank_spark.inputs.graph.reading import read_graph, sources_by_name
from choicerank_spark.options.calls import CheckCall, with_signature_of
from choicerank_spark.options.data import Source
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.run.context import Job, Run
from choicerank_spark.run.fitting import find_support
from choicerank_spark.storage.backends import materialize_export

LARGEST_GROUPS = 5


@with_signature_of(CheckCall)
def check(call: CheckCall) -> Facts:
    """Check the input of `fit`, and return what is found; see docs/outputs.md.

    Input that `fit` would refuse raises the same `InputError`. `flow` and `maximum_likelihood`
    have `exists` set to None for a graph that is too large for the driver.
    """
    return job(call).run_in_session(call.spark)


def job(call: CheckCall) -> Job[Facts]:
    """Check the arguments, and return the work."""
    sources = sources_by_name(call.vertices, call.edges, call, call)
    return Job(partial(_check, call, sources), [*sources.values()], None, call, call, call.engine)


def _check(call: CheckCall, sources: dict[str, Source], run: Run) -> Facts:
    settings = call.part(Settings)
    require_engine(run.workspace, call.engine, settings)
    graph = read_graph(run.reader, sources, call, settings, call, call)
    if call.sample is not None:
        graph = run.with_sample(graph, call.sample, sample.schema(call, call), settings.seed)
    name, _ = run.choose_engine(call, graph)
    with open_engine(name, graph, run.workspace, run.notes, call.partitions) as (engine, graph):
        sizes = adjustments.sizes(adjustments.adjust(engine, settings, run.notes))
        engine.find_groups()
        groups = _groups(materialize_export(run.backend, engine.export(["group", "in_degree"])))
        adjusted = engine if isinstance(engine, LocalEngine) else None
        found = find_support(run, graph, settings, adjusted)
    if isinstance(found, str):
        skipped = {"exists": None, "message": f"Maximum flow was not run: {found}."}
        found = {"flow": skipped, "maximum_likelihood": skipped}
    notes = {"adjustments": run.notes.adjustments, "warnings": run.notes.warnings}
    return run.summary(
        "check", {"engine": name, "sizes": sizes, **notes, "groups": groups, **found}
    )


def _groups(nodes: Relation) -> Facts:
    """Describe the groups among the nodes that can be chosen at all."""
    groups = nodes.where(col("in_degree") > 0).group_by(
        "group", name=aggregates.least("id"), nodes=aggregates.count()
    )
    sizes = groups.select(group=col("name"), nodes=col("nodes"))
    count, single, targets = sizes.aggregate(
        count=aggregates.count(),
        single=aggregates.count_if(col("nodes") == 1),
        targets=aggregates.total("nodes"),
    ).values()
    largest = sizes.sort("group", descending="nodes").take(LARGEST_GROUPS)
    message = "The nodes that edges lead to form one group, so all their strengths are comparable."
    if count > 1:
        alone = f", and {counted(single, 'node')} stand alone" if single > 1 else ""
        message = (
            f"The {targets:,} nodes that edges lead to form {counted(count, 'group')}: the largest "
            f"has {largest[0]['nodes']:,}{alone}. Strengths are comparable only within a group "
            "(fit --groups)."
        )
    return {
        "count": count,
        "single_nodes": single,
        "largest": largest,
        "message": message,
    }
