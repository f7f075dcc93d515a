"""Steady-state inversion (Kumar, Tomkins, Vassilvitskii and Vee, WSDM 2015)."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import cast

from choicerank_spark.engines.choose import require_engine
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph.reading import read_graph, sources_by_name
from choicerank_spark.options.calls import InvertCall, with_signature_of
from choicerank_spark.options.data import Source
from choicerank_spark.options.groups import EdgeColumns, GraphColumns, WeightColumns
from choicerank_spark.options.settings import Settings, StoppingOptions
from choicerank_spark.outputs.result import Result, WrittenResult
from choicerank_spark.relations.expression import col
from choicerank_spark.run.context import Job, Run
from choicerank_spark.run.fitting import Supervisor


@with_signature_of(InvertCall)
def invert_steady_state(call: InvertCall) -> Result:
    """Find transition probabilities P on the edges for which πP = π.

    π is the vertices' `traffic` (or `traffic_column`), in any unit. This is the fit without a prior
    to arrivals and departures that both equal π. It takes the options of `choicerank invert`.
    """
    return cast(Result, job(call).run_in_session(call.spark))


def job(call: InvertCall) -> Job[Result | WrittenResult]:
    """Check the arguments, and return the work."""
    sources = sources_by_name(call.vertices, call.edges, call)
    return Job(
        partial(_invert, call, sources), [*sources.values()], call.output, call, call, call.engine
    )


def _invert(call: InvertCall, sources: dict[str, Source], run: Run) -> Result | WrittenResult:
    # Traffic that was set aside or rescaled would no longer be π.
    as_given = Settings(alpha=1, beta=0, set_aside=False, balance=False, missing_traffic="zero")
    settings = dataclasses.replace(as_given, **vars(call.part(StoppingOptions)))
    names = GraphColumns(
        traffic_column=call.traffic_column or "traffic",
        **vars(call.part(EdgeColumns)),
        **vars(call.part(WeightColumns)),
    )
    require_engine(run.workspace, call.engine, settings)
    graph = read_graph(run.reader, sources, names, settings, call)
    both = graph.vertices.select("id", traffic_in=col("traffic"), traffic_out=col("traffic"))
    if both.where(col("traffic_in") > 0).is_empty():
        raise InputError("The stationary distribution is 0 everywhere. Check --traffic-column.")
    graph = dataclasses.replace(graph, vertices=both)
    answer = Supervisor(run, graph, settings, call, within_groups=True).answer()
    return run.result(answer.tables, run.summary("invert", answer.facts))
