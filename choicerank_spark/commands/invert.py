"""Steady-state inversion (Kumar, Tomkins, Vassilvitskii and Vee, WSDM 2015)."""

from __future__ import annotations

from typing import Any

from choicerank_spark.commands.fit import Result, tables_of
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph import read_graph
from choicerank_spark.options import groups as opt
from choicerank_spark.options.settings import Settings
from choicerank_spark.run import supervisor
from choicerank_spark.run.context import start_job


def invert_steady_state(
    vertices: Any, edges: Any = None, *, output: Any = None, spark: Any = None, **options: Any
) -> Result:
    """Find transition probabilities P on the edges for which πP = π.

    π is the vertices' `traffic` (or `traffic_column`), in any unit. This is the fit without a prior
    to arrivals and departures that both equal π. It takes the options of `choicerank invert`.
    """
    vertices, edges = tables_of(vertices, edges)
    limits, engine, where, text, ends, weights, target = opt.parse(options, *opt.INVERT)
    # Traffic that was set aside or rescaled would no longer be π.
    settings = Settings(alpha=1, beta=0, set_aside=False, balance=False, **vars(limits))
    names = ends, weights, opt.TrafficColumns(traffic_column=target.traffic_column or "traffic")
    with start_job(spark, [vertices, edges], output, where, text, engine.engine) as job:
        supervisor.require_engine(job.spark, engine.engine, settings)
        graph = read_graph(job.reader, (vertices, edges), names, settings, job.notes)
        if graph.vertices.where("traffic_in > 0").isEmpty():
            raise InputError("The stationary distribution is 0 everywhere. Check --traffic-column.")
        solved = supervisor.solve(job, graph, settings, engine, within_groups=True)
        summary = job.summary("invert", solved.facts)
        tables = job.publish({"vertices": solved.vertices, "edges": solved.edges}, summary)
        return Result(tables["vertices"], tables["edges"], summary, job.workspace)
