"""Fit the parts of `--by`, once the whole has been fitted.

    adjust each part's traffic                      `part_traffic`
    for each batch of parts
        fit it, with the whole's shares as weights  `batches`, which calls `core/estimate`
        store its flows
    make the three tables, and the summary          `part_tables`, `part_summary`

The work is on relations, so it is the same with files, on Spark and in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.estimate import decay_of
from choicerank_spark.core.notes import log
from choicerank_spark.core.traffic import changed_shares, fitted_arrivals
from choicerank_spark.engines.choose import EngineChoice
from choicerank_spark.errors import counted
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources import ids
from choicerank_spark.options.data import EDGES_BY, LOADS
from choicerank_spark.outputs import loads
from choicerank_spark.outputs.tables import with_output_names
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import (
    col,
    formula,
    hashed,
    high_bits,
    lit,
)
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.run.context import Run
from choicerank_spark.run.fitting import FitTables, surviving_a_lost_executor
from choicerank_spark.run.parts import batches, part_summary, part_tables, route_loads
from choicerank_spark.run.parts.batches import FittedBatch, SavedBatches
from choicerank_spark.run.parts.part_tables import EDGE, NUMBERS
from choicerank_spark.run.parts.part_traffic import PartTraffic, adjust_parts
from choicerank_spark.run.saved_work import FitRequest
from choicerank_spark.spark.resources import core_count
from choicerank_spark.summary import Summary

ROWS_PER_BUCKET = 250_000  # Spark numbers each bucket in one task
MAX_THREADS = 8  # each of which holds a batch


@dataclass(frozen=True)
class FitOutput:
    """The output tables of a fit, by name, and the fit's part of the summary."""

    tables: Mapping[str, Relation]
    summary: Summary


def finished_output(whole: FitTables, request: FitRequest) -> FitOutput:
    """Return all tables of a fit, once any parts are fitted and any network has its loads."""
    run, graph = whole.run, whole.graph
    fitted = with_parts_fitted(whole, graph.parts, request)
    tables, summary = dict(fitted.tables), fitted.summary
    if graph.links is not None:
        with run.workspace.stages.holding("finding loads"):
            flows = tables.get(EDGES_BY, tables["edges"]).rename(expected_count="flow")
            tables[LOADS] = loads.on_network(graph.links, flows, run.backend)
    if LOADS in tables:
        kind = "routes" if graph.links is None else "network"
        summary = summary | {"loads": {"of": kind, "rows": tables[LOADS].count()}}
    by = summary["parts"]["by"] if "parts" in summary else []
    return FitOutput(with_output_names(tables, by), summary)


def with_parts_fitted(whole: FitTables, parts: Parts | None, request: FitRequest) -> FitOutput:
    """Fit any parts of a graph on the whole's engine. The tables have their keys by role."""
    if parts is None:
        return FitOutput(whole.tables, whole.summary)
    run, graph, checkpoints = whole.run, whole.graph, request.checkpoints
    edges = whole.edges()
    if graph.sample and request.settings.count_interval:
        sampled = graph.edges.select(*ENDS, "sample_count")
        joined = ids.cast_to(edges, graph.id_type).join(sampled, ENDS, "inner")
        edges = joined.with_columns(**{end: col(end).cast(graph.id_types[end]) for end in ENDS})
    if checkpoints:
        # The batches rest on the whole's shares, and so on how near their limit those are.
        cut_short = None if whole.summary["converged"] else whole.summary["rounds"]
        estimate = checkpoints.estimate | {"tol": request.settings.tol, "max_rounds": cut_short}
        saved = SavedBatches(run.backend, checkpoints.folder / "parts", checkpoints, estimate)
    else:
        saved = SavedBatches(run.backend)
    given = FitOutput({"vertices": whole.vertices(), "edges": edges}, whole.summary)
    engine = run.choose_engine(request.engine, graph)
    fitted = _fit_parts(run, parts, given, request, engine, saved)
    if run.output is not None or run.session is None:
        return fitted
    # The result's DataFrames are read after the batches have been removed.
    kept = {name: run.backend.materialize(x, keep=True) for name, x in fitted.tables.items()}
    return replace(fitted, tables=kept)


def _fit_parts(
    run: Run,
    parts: Parts,
    whole: FitOutput,
    request: FitRequest,
    engine: EngineChoice,
    saved: SavedBatches,
) -> FitOutput:
    """Return `vertices` and `edges` summed over the parts, `edges_by`, and routes' `loads`.

    The whole's edges need their `sample_count` too, if there is a sample and a count interval.
    """
    backend, settings, notes, summary = run.backend, request.settings, run.notes, whole.summary
    with run.workspace.stages.holding("fitting parts"):
        # Number the whole's nodes, and adjust the traffic.
        vertices = ids.cast_to(whole.tables["vertices"], parts.traffic.types["id"])
        vertices = backend.materialize(_numbered(vertices, summary["sizes"]["nodes"]))
        edges = backend.materialize(_with_numbers(whole.tables["edges"], vertices))
        traffic = adjust_parts(
            parts, vertices, summary["counted"], settings, backend, notes, summary["adjustments"]
        )
        settings = settings.with_prior_for(parts.unit)
        request = replace(request, settings=settings)
        rows = traffic.rows.join(vertices.select("id", "number"), ["id"], "inner").drop("id")
        rows = rows if parts.are_routes else rows.with_columns(visit=col("number"))
        traffic = replace(traffic, rows=backend.materialize(rows.sort("part", "visit")))

        # Fit the batches.
        nodes, number = (traffic.rows, "visit") if parts.are_routes else (vertices, "number")
        span = nodes.aggregate(most=aggregates.greatest(number))["most"] + 1
        weights = _weights(edges, parts, vertices, decay_of(summary))
        weights = backend.materialize(weights) if parts.edges else weights
        fitter = batches.BatchFitter(run, request, engine, saved, weights, span)
        fitted = list(_fitted_batches(fitter, traffic, parts.count))

        # Add them up.
        flows = union([batch.flows for batch in fitted])
        visits, of_routes = traffic.rows, {}
        if parts.are_routes:
            of_routes[LOADS] = backend.materialize(
                route_loads.loads_of(flows, visits, parts, vertices)
            )
        if has_riders_aboard := "aboard" in parts.traffic.columns:
            flows, visits = route_loads.without_riders_aboard(flows, visits, parts)
        sums = backend.materialize(flows.group_by(*EDGE, expected_count=total("expected_count")))
        vertices = backend.materialize(part_tables.vertex_table(vertices, visits, sums))
        described, trust = part_summary.describe(parts, fitted, settings, backend, notes)
        summary = summary | _totals(vertices, summary)
        summary["parts"] = traffic.sizes | described
        summary["converged"] &= not described["not_converged"]
        summary["traffic_trust"] = min(summary["traffic_trust"], trust)
        part_summary.report_unconverged(summary, fitted, settings, notes)
        if has_riders_aboard or (parts.are_routes and _has_loops(visits)):
            flows = backend.materialize(part_tables.by_stops(flows))
            summary["parts"]["edges"] = flows.count()
    tables = {
        "vertices": ids.cast_to(vertices.drop("number"), whole.tables["vertices"].types["id"]),
        "edges": part_tables.edge_table(edges, sums, vertices, settings, summary),
        EDGES_BY: part_tables.edges_by_table(flows, parts, vertices, edges.types),
        **of_routes,
    }
    if parts.is_implied:
        del tables[EDGES_BY], summary["parts"]
    # A whole that an earlier run fitted has notes that this run did not make.
    known = {item["message"]: item for item in [*summary["adjustments"], *notes.adjustments]}
    notes.adjustments[:] = known.values()
    summary["traffic_changed"] = changed_shares.report(notes)
    return FitOutput(
        tables, summary | {"adjustments": notes.adjustments, "warnings": notes.warnings}
    )


def _has_loops(visits: Relation) -> bool:
    """Tell whether any route visits a stop twice."""
    return visits.distinct("part", "number").count() < visits.count()


def _numbered(nodes: Relation, count: int) -> Relation:
    """Add a `number` with few gaps that depends on the ids alone, as saved batches need."""
    bits = max((count // ROWS_PER_BUCKET).bit_length(), 1)
    bucket = high_bits(hashed(col("id")), bits) + 2 ** (bits - 1)
    ranked = nodes.with_columns(bucket=bucket).with_row_number("rank", ["bucket"], "id")
    number = (col("rank") - 1).plain_cast("bigint") * 2**bits + col("bucket")
    return ranked.select(*nodes.columns, number=number)


def _with_numbers(edges: Relation, vertices: Relation) -> Relation:
    """Add the numbers of both ends, and keep their ids in the types that they have."""
    for end, number in NUMBERS.items():
        numbers = vertices.select("id", **{number: col("number")})
        edges = edges.with_columns(id=col(end).plain_cast(vertices.types["id"]))
        edges = edges.join(numbers, ["id"], "inner").drop("id")
    return edges


def _weights(edges: Relation, parts: Parts, vertices: Relation, decay: float) -> Relation:
    """Return the whole's shares as weights, changed by any weights and costs of a part's own."""
    shares, factor = edges.select(*EDGE, "probability"), lit(1.0)
    if parts.edges:
        own = _with_numbers(parts.edges, vertices).drop(*ENDS)
        shares = own.join(shares, EDGE, "inner")
        log_weight = partial(model.log_weight, {"cost": -decay} if "cost" in own.columns else {})
        factor = formula(lambda column: np.exp(model.clip_theta(log_weight(column))))
    weighted = shares.with_columns(weight=col("probability") * factor).drop("probability", "cost")
    return weighted.with_columns(
        weight=formula(lambda column: np.maximum(column("weight"), 1e-300))
    )


def _fitted_batches(
    fitter: batches.BatchFitter, traffic: PartTraffic, count: int
) -> Iterator[FittedBatch]:
    """Yield the batches that were saved, and then fit the rest."""
    run, first, most = fitter.run, 0, fitter.edges_per_batch()
    for batch in fitter.saved.finished():
        yield batch
        first = batch.end
    if first:
        log.info("Resuming after %s of %s parts, from saved state.", f"{first:,}", f"{count:,}")
    left = list(batches.cut(traffic.totals, first, most))
    # Threads gain little within a small batch, so each takes a batch of its own.
    are_small = (
        fitter.is_in_process and max((x.edges for x in left), default=0) <= batches.EDGES_IN_PROCESS
    )
    threads = min(core_count(), MAX_THREADS, len(left)) if are_small else 1

    def fit(batch: batches.Batch) -> FittedBatch:
        rows = traffic.rows.where(col("part").between(batch.first, batch.end - 1))
        attempt = partial(fitter.fit, batch, rows, 1 if threads > 1 else None)
        return surviving_a_lost_executor(run, attempt)

    stages = run.workspace.stages
    stages.share = first / count
    for batch in _on_threads(fit, left, threads):
        stages.share = batch.end / count
        text = f"Fitted parts {batch.first + 1:,} to {batch.end:,} of {count:,}"
        log.info("%s in %s.", text, counted(batch.rounds, "round"), extra={"stages": stages})
        yield batch


def _on_threads(
    fit: Callable[[batches.Batch], FittedBatch], left: list[batches.Batch], threads: int
) -> Iterator[FittedBatch]:
    """Yield the fitted batches in order. After a failure, no further one is begun."""
    if threads <= 1:
        yield from map(fit, left)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(fit, left)
    finally:
        pool.shutdown(cancel_futures=True)


def _totals(vertices: Relation, whole: Summary) -> Summary:
    """Return the summary's traffic, and the share of it that is missed, over the summed tables."""
    sums = vertices.aggregate(**batches.arrival_sums(), departures=total("traffic_out"))
    return {
        "sizes": whole["sizes"] | {"arrivals": sums["given"], "departures": sums["departures"]},
        "arrivals_missed": fitted_arrivals.missed_share(sums),
    }
