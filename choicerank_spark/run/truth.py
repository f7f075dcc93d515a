"""Read what `evaluate` compares: the true counts, the traffic to fit on, and any stored model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import cast

from choicerank_spark.core.columns import ENDS
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.uncertainty import count_intervals
from choicerank_spark.errors import InputError, amount, counted
from choicerank_spark.inputs.edges import costs, edge_table, network
from choicerank_spark.inputs.graph import missing_cells
from choicerank_spark.inputs.graph.schemas import (
    coordinate_fields,
    has_cost_columns,
    transition_schema,
    vertex_schema,
    weight_fields,
)
from choicerank_spark.inputs.raw import transitions
from choicerank_spark.inputs.sources import ids, spellings, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import Field, Schema, key_fields
from choicerank_spark.options.calls import EvaluateCall, GraphOptions
from choicerank_spark.options.column_names import GraphColumns, TrafficColumns
from choicerank_spark.options.data import HasTables, Path, Source
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.settings import Settings
from choicerank_spark.options.table_options import TableOptions
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import coalesce, col
from choicerank_spark.relations.relation import Relation
from choicerank_spark.run.context import Run
from choicerank_spark.storage.typed_tables import is_path


@dataclass(frozen=True)
class Truth:
    """The tables of an evaluation."""

    counts: Relation  # src, dst, count, and any weight, cost and features
    traffic: Relation
    features: dict[str, str]  # the user's name for each column of features
    links: Relation | None  # of `--network`
    model: Relation | None  # the edges of `--model`


def read(run: Run, call: EvaluateCall, settings: Settings) -> Truth:
    """Read and check the tables of an evaluation."""
    named, vertices = vars(call.part(TrafficColumns)).values(), call.vertices
    own_traffic = any(named) or settings.entry_share is not None or bool(settings.missing_traffic)
    # A table that is given for its traffic may have coordinates too, and is no call for costs.
    has_coordinates = bool(call.latitude_column) if own_traffic else vertices is not None
    has_costs = bool(settings.uses_costs or has_cost_columns(call) or has_coordinates)
    has_costs &= call.network is None  # which has its own
    feature_names = parse_names(call.feature_columns)
    by = key_fields(parse_names(call.by))
    fields = (
        *weight_fields(call, has_costs),
        *edge_table.feature_fields(feature_names),
        *(() if own_traffic else by),
    )
    rows = run.reader.table(
        run.transitions(call.transitions), transition_schema(call, call.count_column, fields)
    )
    rows = edge_table.without_absent_edges(rows, run.notes)
    rows, own = edge_table.expand_features(
        rows, feature_names, run.reader.notations["transitions"], run.notes
    )
    tables, needs_distances = {"transitions": rows}, has_costs and "cost" not in rows.columns
    if own_traffic:
        vertices = run.part_of(call.transitions, "vertices") if vertices is None else vertices
        tables["vertices"] = _given_traffic(run, vertices, rows, by, call, settings)
    if call.network is not None:
        tables["network"] = network.read(run.reader, call.network, call.graph_options(settings))
    if (needs_distances or ("network" in tables and has_coordinates)) and vertices is not None:
        schema = Schema("vertices", (Field("id", call.id_column), *coordinate_fields(call)))
        tables["coordinates"] = run.reader.table(vertices, schema)
        validation.verify_nodes(tables["coordinates"], "vertices")
    tables = spellings.unify_spellings(tables, run.backend, run.notes)
    model = None if call.model is None else _model_edges(run, call.model)
    if model is not None or call.network is not None:
        tables["transitions"] = _without_lacking_round_trips(
            tables["transitions"], model, run.notes
        )
    truth = run.backend.materialize(transitions.by_edge(tables["transitions"], own, run.backend))
    counts = ids.with_one_type(tables["transitions"], "transitions") if by else truth
    traffic = tables.get("vertices") or run.backend.materialize(
        transitions.marginals(counts).sort("id")
    )
    if needs_distances:
        located = ids.cast_losslessly(tables.get("coordinates", traffic), truth.types["src"])
        truth = costs.with_distances(truth, located)
    links = None
    if "network" in tables:
        options, places = call.graph_options(settings), [tables.get("coordinates", traffic)]
        links = network.checked_links(tables["network"], places, options, run.reader)
        truth = run.backend.materialize(_on_all_pairs(truth, links, options, run.reader))
    return Truth(truth, traffic, own, links, model and _covering(model, truth))


def _on_all_pairs(
    truth: Relation, links: Relation, options: GraphOptions, reader: Reader
) -> Relation:
    """Return the pairs that a fit would make of a network, with their costs and true counts."""
    has_round_trips = not truth.where(col("src") == col("dst")).is_empty()
    options = dataclasses.replace(options, tables=TableOptions(round_trips=has_round_trips))
    pairs = network.pairs(transitions.marginals(truth), links, options, reader)
    truth = ids.cast_to(truth, pairs.types["src"])
    _require_edges(pairs, truth, "The network has no way for", "Check that no link is missing.")
    return pairs.join(truth, ENDS, "left").with_columns(count=coalesce(col("count"), 0.0))


def _without_lacking_round_trips(rows: Relation, model: Relation | None, notes: Notes) -> Relation:
    """Leave out the true trips from a node to itself, unless the model has that edge."""
    rows = ids.with_one_type(rows, "transitions")
    lacking = rows.where(col("src") == col("dst"))
    if model is not None:
        lacking = lacking.join(ids.cast_losslessly(model, rows.types["src"]), ENDS, "anti")
    if lacking.is_empty():
        return rows
    validation.verify(rows, "transitions", ENDS, ["count"])  # before any of them is left out
    trips, every = (x.aggregate(count=aggregates.total("count"))["count"] for x in (lacking, rows))
    if trips:
        notes.adjusted(
            "round_trips_left_out",
            f"Left out {amount(trips)} true round trips, {trips / every:.1%} of all, since the "
            "model has no edge from those nodes to themselves.",
            amount=trips,
        )
    return rows.join(lacking, ENDS, "anti")


def _given_traffic(
    run: Run,
    vertices: Source | None,
    edges: Relation,
    by: tuple[Field, ...],
    names: GraphColumns,
    settings: Settings,
) -> Relation:
    """Read the traffic that a user would have, to fit on in place of the true counts' sums."""
    if vertices is None:
        raise InputError(
            "To fit on views or other given traffic, evaluate needs their table: pass --vertices, "
            "or the output of prepare as --transitions."
        )
    schema = vertex_schema(names, settings, has_coordinates=False)
    schema = dataclasses.replace(schema, fields=(*schema.fields, *by))
    rows = run.reader.table(vertices, schema, keeps_totals=True)
    rows = run.reader.without_totals({"vertices": rows, "edges": edges})["vertices"]
    return missing_cells.with_marks_taken(rows, "vertices", settings, run.notes)


def _model_edges(run: Run, model: Path | HasTables) -> Relation:
    """Read the edges of `--model`."""
    source = (
        Output(run.session, model).table_address("edges")
        if is_path(model)
        else cast("HasTables", model).edges
    )
    values = ("probability", "expected_count", *count_intervals.COUNT_INTERVAL_COLUMNS)
    fields = (Field("src"), Field("dst"), *(Field(x, numeric=True, required=False) for x in values))
    edges = run.reader.table(source, Schema("--model", fields))
    if "probability" not in edges.columns:
        raise InputError("--model has no probabilities. Give the output of fit.")
    return edges


def _covering(model: Relation, truth: Relation) -> Relation:
    """Return a model's edges with the truth's type of id, and refuse it if it lacks a true one."""
    edges = ids.cast_losslessly(model, truth.types["src"])
    _require_edges(edges, truth, "The model lacks", "Remove them, or fit on a graph that has them.")
    return edges


def _require_edges(edges: Relation, truth: Relation, lacks: str, fix: str) -> None:
    unknown = truth.where(col("count") > 0).join(edges, ENDS, "anti")
    if shown := edge_table.some_pairs(unknown):
        raise InputError(
            f"{lacks} {counted(unknown.count(), 'edge')} that the transitions use (e.g. {shown}), "
            f"so its KL is infinite. {fix}"
        )
