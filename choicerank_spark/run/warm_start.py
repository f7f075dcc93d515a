"""Read the strengths of `--warm-start`, which another run may be replacing at that moment."""

from __future__ import annotations

import contextlib
from typing import cast

from choicerank_spark.inputs.graph.checking import Graph, with_start_strengths
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.addresses import is_table
from choicerank_spark.options.data import HasTables, Source
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.outputs.result import Result
from choicerank_spark.run.context import Run
from choicerank_spark.storage.typed_tables import is_path

_SCHEMA = Schema(
    "--warm-start", (Field("id", has_flag=False), Field("strength", numeric=True, has_flag=False))
)


def with_warm_start(run: Run, graph: Graph, source: Source | HasTables) -> Graph:
    """Give the graph the source's strengths to start from, unless the source changes meanwhile."""
    if not is_path(source):
        table = source.vertices if isinstance(source, Result) else cast("Source", source)
        return _starting_from_copy(run, graph, table)
    stored = Output(run.session, source)
    if run.output is not None and str(run.output) == str(stored):
        stored = run.output
    before = None
    try:
        before = stored.summary()
        # Any other table of ids and strengths will do too.
        is_output = stored.sink.part("vertices").exists() and (before or not is_table(source))
        table = stored.table_address("vertices") if is_output else source
        started = _starting_from_copy(run, graph, table)
        if stored.summary() == before:
            return started
    except Exception:
        # A summary goes before a swap and comes back after it, under the writer's claim.
        is_being_written = before is None and _is_claimed(stored)
        if not is_being_written and stored.summary() == before:
            raise
    run.notes.warn(
        f"--warm-start {stored} was being written by another run, so this fit started without "
        "it. That takes more rounds, and gives the same result."
    )
    return graph


def _starting_from_copy(run: Run, graph: Graph, table: Source) -> Graph:
    """Copy the strengths now, since Spark would read them again at every use."""
    rows = run.reader.table(table, _SCHEMA)
    if run.is_on_arrow or run.workspace.is_shared:
        rows = run.backend.materialize(rows)
    else:  # only `local` runs without scratch space
        rows = run.backend.relation(rows.to_arrow())
    return with_start_strengths(graph, rows, "--warm-start")


def _is_claimed(stored: Output) -> bool:
    with contextlib.suppress(Exception):  # a mistyped name keeps its own message
        return stored.claim.is_claimed_by_another()
    return False
