"""Read the tables of a fit as the user gave them, and turn them into a checked graph."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

from choicerank_spark.core.columns import ENDS, NO_COUNT
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.edges import all_pairs, costs, edge_table, network, routes
from choicerank_spark.inputs.graph import (
    joined_tables,
    missing_cells,
    node_tables,
    parts,
    sample,
    urls,
)
from choicerank_spark.inputs.graph.checking import Graph, Parts, checked_graph, without_empty_zones
from choicerank_spark.inputs.graph.schemas import traffic_columns
from choicerank_spark.inputs.sources import ids, spellings, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import ATTRIBUTES, COORDINATES
from choicerank_spark.options.calls import CheckCall, FitCall, GraphOptions, InvertCall
from choicerank_spark.options.data import HasTables, Source
from choicerank_spark.options.declare import flag, parse_names
from choicerank_spark.options.table_options import NetworkOptions, TableOptions, TrafficTables
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.typed_tables import is_frame

T = TypeVar("T")
EDGE_TABLES = {"edges", "network"}


def sources_by_name(call: FitCall | CheckCall | InvertCall) -> dict[str, Source]:
    """Return the tables that a call gives, by name. A GraphFrame or a result stands for two."""
    nodes, edges = call.vertices, call.edges
    if edges is None and not is_frame(nodes) and hasattr(nodes, "vertices"):
        both = cast("HasTables", nodes)
        are_made = call.all_pairs or call.part(NetworkOptions).network is not None
        nodes, edges = both.vertices, None if are_made else both.edges
    given = {"vertices": nodes, "edges": edges}
    given |= {name: getattr(call, name, None) for name in (*node_tables.TRAFFIC_TABLES, "network")}
    tables = {name: x for name, x in given.items() if x is not None}
    tables = with_sides(tables, call.part(TrafficTables))
    refuse_conflicting_tables(tables, call)
    if not tables.keys() - EDGE_TABLES or not (tables.keys() & EDGE_TABLES or call.all_pairs):
        raise InputError(
            "Give both the vertices and the edges, or one GraphFrame. departures= and arrivals= "
            "can stand in for the vertices, and all_pairs=True or network= for the edges."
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
    """Refuse two sources of the edges or of the traffic, and options for a source not given."""
    if "network" in tables and "edges" in tables:
        raise InputError("--network makes the edges: give it or --edges, not both.")
    for name in ("weight_column", "feature_columns", "values") if "network" in tables else ():
        if getattr(options, name, None):
            raise InputError(
                f"--network makes edges that have only a cost: leave out {flag(name)}."
            )
    if options.round_trips and not (options.all_pairs or "network" in tables):
        raise InputError(
            "--round-trips goes with --all-pairs or --network: add one, or give neither."
        )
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
    names, settings, notes = options.columns, options.settings, reader.notes
    has_features = bool(parse_names(options.learning.feature_columns))
    sample.require_sample(settings, options.learning.sample is not None, has_features)

    # Read each table.
    read_nodes = partial(node_tables.read_nodes, reader, sources, options)
    if options.has_network:
        edges: Relation | None = network.read(reader, sources["network"], options)
    else:
        edges = edge_table.read(reader, sources.get("edges"), options, read_nodes)
    has_cost_column = edges is not None and "cost" in edges.columns
    wants_distances = costs.are_wanted(options, edges) and not has_cost_column
    names_coordinates = bool(names.latitude_column or names.longitude_column)
    has_joined_tables = bool(joined_tables.names_among(sources))
    nodes = read_nodes(
        wants_distances or names_coordinates or has_joined_tables or options.has_network
    )
    reader.require_sheet()
    nodes = reader.without_totals(nodes | ({} if edges is None else {"edges": edges}))
    edges = nodes.pop("edges", None)
    own_features: dict[str, str] = {}
    if edges is not None and not options.has_network:
        edges, own_features = _usable_edges(reader, edges, nodes, options)
    spelling, edges, nodes = _spelled_alike(reader, edges, nodes, options)

    # Make whichever table was not given.
    links, distances = None, None
    if edges is not None and options.has_network:
        links = network.checked_links(edges, nodes.values(), options, reader)
        table, split = vertices_and_parts(reader, nodes, options)
        validation.verify_nodes(table, "vertices", traffic_columns(table.columns))
        edges = network.pairs(table, links, options, reader)
    else:
        table, edges, split = _both_tables(reader, edges, nodes, options)
        distances = costs.kind_of_distances(table, split, options) if wants_distances else None

    # Check them.
    traffic = table.drop("name") if distances else table.drop(*ATTRIBUTES)
    graph = checked_graph(traffic, edges, settings, reader, own_features, distances)
    graph = replace(
        parts.with_parts(graph, split) if split else graph,
        attributes=_attributes(ids.cast_to(table, graph.id_type), names_coordinates),
        links=links and ids.cast_to(links, graph.id_type),
        url_spelling=spelling,
    )
    # An inversion sets nothing aside, and has a message of its own for a node that is not reached.
    keeps_all_nodes = settings.has_prior or split or not settings.set_aside
    return graph if keeps_all_nodes else without_empty_zones(graph, notes)


def _attributes(vertices: Relation, names_coordinates: bool) -> Relation | None:
    """Return the vertices' names and coordinates, or None if they have neither."""
    if names_coordinates:
        costs.require_both_coordinates(vertices)
    elif not costs.has_coordinates(vertices):
        vertices = vertices.drop(*COORDINATES)
    present = [name for name in ATTRIBUTES if name in vertices.columns]
    return vertices.select("id", *present) if present else None


def _usable_edges(
    reader: Reader, edges: Relation, nodes: dict[str, Relation], options: GraphOptions
) -> tuple[Relation, dict[str, str]]:
    """Leave out absent edges and unwanted costs. Also return the features' names."""
    wants_costs, notes = costs.are_wanted(options, edges), reader.notes
    if "cost" in edges.columns and nodes and wants_costs:
        costs.refuse_half_a_matrix(edges, next(iter(nodes.values())))
    uses_costs = wants_costs and options.settings.cost_decay != 0
    edges = costs.without_unwanted(
        edge_table.without_absent_edges(edges, notes, uses_costs), options, notes
    )
    names = parse_names(options.learning.feature_columns)
    return edge_table.expand_features(edges, names, reader.notations["edges"], notes)


def _both_tables(
    reader: Reader, edges: Relation | None, nodes: dict[str, Relation], options: GraphOptions
) -> tuple[Relation, Relation, Parts | None]:
    """Return the whole's vertices and edges, making whichever was not given, and any parts."""
    if nodes or edges is None:
        table, split = vertices_and_parts(reader, nodes, options, edges)
    else:
        validation.verify(edges, "edges", ENDS, [])
        table, split = ids.ends_of(ids.with_one_type(edges, "edges")), None
    if edges is None:
        validation.verify_nodes(table, "vertices")
        edges, split = all_pairs.make(table, split, options.tables.round_trips, reader)
    elif split:
        edges, split = parts.split_edges(edges, split, options.settings.log_cost, reader)
    return table, edges, split


def _spelled_alike(
    reader: Reader, edges: Relation | None, nodes: dict[str, Relation], options: GraphOptions
) -> tuple[urls.UrlSpelling | None, Relation | None, dict[str, Relation]]:
    """Make the tables spell their ids alike. Also return the spelling of `--url-ids`."""
    spelling, tables, may_sample = None, options.tables, not options.settings.missing_traffic
    if tables.url_ids:
        # Rows that are already spelled alike may be for two periods.
        for name, rows in () if tables.sum_repeats else nodes.items():
            validation.verify_nodes(rows, name)
        kept = parse_names(tables.keep_query)
        spelling, edges, nodes = urls.match_tables(edges, nodes, kept, reader.backend, reader.notes)
    nodes = nodes | ({} if edges is None else {"edges": edges})
    nodes = spellings.unify_spellings(nodes, reader.backend, reader.notes, may_sample=may_sample)
    return spelling, nodes.pop("edges", None), nodes


def vertices_and_parts(
    reader: Reader, nodes: dict[str, Relation], options: GraphOptions, edges: Relation | None = None
) -> tuple[Relation, Parts | None]:
    """Turn the tables of `read_nodes` into the whole's vertices, and any parts."""
    sums_repeats = options.tables.url_ids or options.tables.sum_repeats
    order = f"key{len(options.by or ())}"
    nodes = routes.with_joined_order(nodes, order)
    if not all(order in x.columns for k, x in nodes.items() if not joined_tables.names_among([k])):
        nodes = {name: rows.drop(order) for name, rows in nodes.items()}
    nodes = {
        name: routes.without_unnumbered(x, name, order, reader.notes) if order in x.columns else x
        for name, x in nodes.items()
    }
    node_tables.require_matching_keys(nodes, options)
    table = node_tables.combine_node_tables(reader, nodes, sums_repeats, edges)
    if are_routes := routes.has_order(table, options, reader):
        # A stop's number of edges tells only its place, and the first has no alightings to list.
        table = table.drop(*NO_COUNT.values())
    else:
        if order in table.columns:
            table = table.drop(order)
            table = node_tables.summed(table).drop("copies") if sums_repeats else table
        table = missing_cells.filled(table, options.settings, reader.notes)
    return parts.split_traffic(table, options.by, options.settings, reader, are_routes)
