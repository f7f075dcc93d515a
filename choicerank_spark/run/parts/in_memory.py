"""Fit the parts for `fit_in_memory`, whose nodes go by number and whose whole is on an engine."""

from __future__ import annotations

import contextlib
import time

import numpy as np
import pyarrow as pa

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats
from choicerank_spark.core.engine import DriverEngine, EdgeView
from choicerank_spark.core.notes import Notes
from choicerank_spark.engines.choose import EngineChoice
from choicerank_spark.errors import NeedsSpark, SetupError
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.options.addresses import EDGES_BY
from choicerank_spark.options.run_options import EngineOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.outputs.output_columns import VERTEX_COLUMNS
from choicerank_spark.run.context import Run
from choicerank_spark.run.parts.part_fitting import FitOutput, fit_parts
from choicerank_spark.run.parts.saved_batches import SavedBatches
from choicerank_spark.run.saved_work import FitRequest
from choicerank_spark.storage.backends import ArrowBackend
from choicerank_spark.storage.workspace import Workspace
from choicerank_spark.summary import Summary


def fit_parts_in_memory(
    engine: DriverEngine, parts: Parts, settings: Settings, summary: Summary, notes: Notes
) -> tuple[pa.Table, pa.Table | None, Summary]:
    """Return the summed edges, `edges_by` and the summary. The engine gets the summed traffic."""
    columns = {**VERTEX_COLUMNS, **{x: x for x in ("fitted_arrivals", "in_degree", "out_degree")}}
    vertices = {name: engine.array(own) for name, own in columns.items()}
    sampled = [name for name in ("sample_count",) if name in engine.edge_columns]

    def on_edges(edge: EdgeView) -> dict[str, Floats]:
        return {"probability": model.probability(edge), **{name: edge(name) for name in sampled}}

    with contextlib.ExitStack() as stack:
        backend = ArrowBackend(stack.enter_context(contextlib.closing(Workspace(None))))
        run = Run(None, Reader(backend, TextOptions(), notes), stack, time.perf_counter())
        whole = {
            "vertices": backend.relation(
                pa.table({"id": np.arange(len(vertices["strength"])), **vertices})
            ),
            "edges": backend.relation(engine.export_edges(on_edges)),
        }
        request, saved = FitRequest(settings, EngineOptions()), SavedBatches(backend)
        try:
            fitted = fit_parts(
                run,
                parts,
                FitOutput(whole, summary),
                request,
                EngineChoice("local", "in memory"),
                saved,
            )
        except NeedsSpark as reason:
            raise SetupError(f"The parts do not fit in memory: {reason}. Use fit.") from None
    summed = fitted.tables["vertices"].sort("id").to_arrow()
    engine.set_columns(**{own: summed[name].to_numpy().copy() for name, own in columns.items()})
    edges_by = fitted.tables.get(EDGES_BY)
    return fitted.tables["edges"].to_arrow(), edges_by and edges_by.to_arrow(), fitted.summary
