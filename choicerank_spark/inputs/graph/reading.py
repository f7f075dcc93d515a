"""Read the tables of a fit as the user gave them, and turn them into a checked graph."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

from choicerank_spark.core.columns import ENDS
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.edges import all_pairs, edge_table
from choicerank_spark.inputs.edges.edge_table import COORDINATES
from choicerank_spark.inputs.graph import joined_tables, node_tables, parts, sample, schemas, urls
from choicerank_spark.inputs.graph.checking import Graph, checked_graph, without_empty_zones
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.options.calls import CheckCall, FitCall, GraphOptions, InvertCall
from choicerank_spark.options.data import HasTables, Source
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.table_options import TableOptions, TrafficTables
from choicerank_spark.storage.typed_tables import is_frame

T = TypeVar("T")


def sources_by_name(call: FitCall | CheckCall | InvertCall) -> dict[str, Source]:
    """Return the tables that a call gives, by name. A GraphFrame or a result stands for two."""
    nodes, edges = call.vertices, call.edges
    if edges is None and not is_frame(nodes) and hasattr(nodes, "vertices"):
        both = cast("HasTables", nodes)
        nodes, edges = both.vertices, None if call.all_pairs else both.edges
    given = {"vertices": nodes, "edges": edges}
    given |= {name: getattr(call, name, None) for name in node_tables.TRAFFIC_TABLES}
    tables = {name: x for name, x in given.items() if x is not None}
    tables = with_sides(tables, call.part(TrafficTables))
    refuse_conflicting_tables(tables, call)
    if not tables.keys() - {"edges"} or not ("edges" in tables or call.all_pairs):
        raise InputError(
            "Give both the vertices and the edges, or one GraphFrame. departures= and arrivals= "
            "can stand in for the vertices, and all_pairs=True for the edges."
        )
    joined = joined_tables.by_name(getattr(call, "join_vertices", None))
    return cast("dict[str, Source]", tables | joined)


def with_sides(tables: dict[str, T], options: TrafficTables) -> dict[str, T]:
    """Take the vertices for both the departures and the arrivals, if each has its filter."""
    filtered = [side for side in node_tables.TRAFFIC_TABLES if getattr(options, f"{side}_where")]
    if len(filtered) == 2 and "vertices" in tables and not tables.keys() & filtered:
        others = {name: x for name, x in tables.items() if name != "vertices"}
        return others | dict.fromkeys(filtered, tables["vertices"])
    if side := next((x for x in filtered if x not in tables), None):
        raise InputError(
            f"--{side}-where picks rows of --{side}: give that table. To take both sides from "
            "--vertices, give both --departures-where and --arrivals-where."
        )
    return tables


def refuse_conflicting_tables(tables: Collection[str], options: TableOptions) -> None:
    """Refuse the edges together with `--all-pairs`, or the vertices with a traffic table."""
    if "edges" in tables and options.all_pairs:
        raise InputError("--all-pairs makes the edges: give it or --edges, not both.")
    if "vertices" in tables and any(side in tables for side in node_tables.TRAFFIC_TABLES):
        raise InputError("--departures and --arrivals stand in for --vertices: leave that out.")


def read_graph(reader: Reader, sources: dict[str, Source], options: GraphOptions) -> Graph:
    """Read the edges and the vertices, make their ids match, and check them.

    Edges alone give vertices with no traffic, which `fit_in_memory` then fills in.
    """
    with node_tables.explaining_repeats(reader, sources, options.by):
        return _read_graph(reader, sources, options)


def _read_graph(reader: Reader, sources: dict[str, Source], options: GraphOptions) -> Graph:
    names, settings, tables = options.columns, options.settings, options.tables
    is_sampled = options.learning.sample is not None
    sample.require_sample(settings, is_sampled, bool(parse_names(options.learning.feature_columns)))
    has_costs = settings.uses_costs or (is_sampled and schemas.has_cost_columns(names))
    names_coordinates = bool(names.latitude_column or names.longitude_column)
    is_map_only = options.for_map and names_coordinates and not has_costs

    # Read each table.
    of_edges = replace(names, latitude_column=None, longitude_column=None) if is_map_only else names
    edges, own_features = edge_table.read(
        reader,
        sources.get("edges"),
        replace(options, columns=of_edges),
        has_costs,
        partial(node_tables.read_nodes, reader, sources, options),
    )
    needs_distances = has_costs and (edges is None or "cost" not in edges.columns)
    has_coordinates = needs_distances or is_map_only
    nodes = node_tables.read_nodes(reader, sources, options, has_coordinates, edges)
    reader.require_sheet()

    # Make the tables spell their ids alike.
    spelling = None
    if tables.url_ids:
        # Rows that are already spelled alike may be for two periods.
        for name, rows in () if tables.sum_repeats else nodes.items():
            validation.verify_nodes(rows, name)
        kept = parse_names(tables.keep_query)
        spelling, edges, nodes = urls.match_tables(edges, nodes, kept, reader.backend, reader.notes)
    nodes |= {} if edges is None else {"edges": edges}
    nodes = ids.unify_spellings(nodes, reader.backend, reader.notes)
    edges = nodes.pop("edges", None)

    # Make whichever of the two tables was not given.
    if nodes or edges is None:
        table = node_tables.combine_node_tables(
            reader, nodes, tables.url_ids or tables.sum_repeats, edges
        )
    else:
        validation.verify(edges, "edges", ENDS, [])
        table = ids.ends_of(ids.with_one_type(edges, "edges"))
    are_routes = options.traffic.order_column is not None
    table, split = parts.split_traffic(table, options.by, settings, reader, are_routes)
    if edges is None:
        validation.verify_nodes(table, "vertices")
        is_weighted = has_costs or is_sampled
        edges, split = all_pairs.make(table, split, tables.round_trips, is_weighted, reader)
    elif split:
        edges, split = parts.split_edges(edges, split, settings.log_cost, reader)

    # Check them.
    traffic = table.drop(*COORDINATES) if is_map_only else table
    graph = checked_graph(traffic, edges, settings, reader, own_features, needs_distances)
    graph = replace(parts.with_parts(graph, split) if split else graph, url_spelling=spelling)
    if has_coordinates:
        graph = replace(graph, coordinates=edge_table.vertex_coordinates(table, graph.id_type))
    # An inversion sets nothing aside, and has a message of its own for a node that is not reached.
    keeps_all_nodes = settings.has_prior or split or not settings.set_aside
    return graph if keeps_all_nodes else without_empty_zones(graph, reader.notes)
