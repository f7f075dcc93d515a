"""Read the tables of a fit as the user gave them, and turn them into a checked graph."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import cast

from choicerank_spark.core.columns import ENDS
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.graph import (
    coordinates,
    features,
    sample_rules,
    schemas,
    urls,
    vertices,
)
from choicerank_spark.inputs.graph.checking import Graph, checked_graph, without_empty_zones
from choicerank_spark.inputs.graph.coordinates import COORDINATES
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import Schema
from choicerank_spark.options.calls import CheckCall, FitCall, GraphOptions, InvertCall
from choicerank_spark.options.data import HasTables, Source
from choicerank_spark.options.declare import parse_conditions, parse_names
from choicerank_spark.options.groups import TableOptions
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.typed_tables import is_frame


def sources_by_name(call: FitCall | CheckCall | InvertCall) -> dict[str, Source]:
    """Return the tables that a call gives, by name. A GraphFrame or a result stands for two."""
    nodes, edges = call.vertices, call.edges
    if edges is None and not is_frame(nodes) and hasattr(nodes, "vertices"):
        both = cast("HasTables", nodes)
        nodes, edges = both.vertices, None if call.all_pairs else both.edges
    given = {"vertices": nodes, "edges": edges}
    given |= {name: getattr(call, name, None) for name in vertices.TRAFFIC_TABLES}
    tables = {name: cast("Source", x) for name, x in given.items() if x is not None}
    refuse_conflicting_tables(tables, call)
    if not tables.keys() - {"edges"} or not ("edges" in tables or call.all_pairs):
        raise InputError(
            "Give both the vertices and the edges, or one GraphFrame. departures= and arrivals= "
            "can stand in for the vertices, and all_pairs=True for the edges."
        )
    return tables


def refuse_conflicting_tables(tables: Collection[str], options: TableOptions) -> None:
    """Refuse the edges together with `--all-pairs`, or the vertices with a traffic table."""
    if "edges" in tables and options.all_pairs:
        raise InputError("--all-pairs makes the edges: give it or --edges, not both.")
    if "vertices" in tables and any(side in tables for side in vertices.TRAFFIC_TABLES):
        raise InputError("--departures and --arrivals stand in for --vertices: leave that out.")


def read_graph(reader: Reader, sources: dict[str, Source], options: GraphOptions) -> Graph:
    """Read the edges and the vertices, make their ids match, and check them.

    Edges alone give vertices with no traffic, which `fit_in_memory` then fills in.
    """
    names, settings, tables = options.columns, options.settings, options.tables
    is_sampled = options.learning.sample is not None
    sample_rules.require_sample(settings, is_sampled, bool(_feature_names(options)))
    has_costs = settings.uses_costs or (is_sampled and schemas.has_cost_columns(names))
    names_coordinates = bool(names.latitude_column or names.longitude_column)
    is_map_only = options.for_map and names_coordinates and not has_costs

    # Read each table.
    edges, own_features = _read_edges(reader, sources, options, has_costs, is_map_only)
    needs_distances = has_costs and (edges is None or "cost" not in edges.columns)
    has_coordinates = needs_distances or is_map_only
    nodes = read_nodes(reader, sources, options, has_coordinates, edges)
    reader.require_sheet()

    # Make the tables spell their ids alike.
    host = None
    if tables.url_ids:
        host, edges, nodes = _with_url_ids(reader, edges, nodes, tables.sum_repeats)
    nodes |= {} if edges is None else {"edges": edges}
    nodes = ids.unify_spellings(nodes, reader.backend, reader.notes)
    edges = nodes.pop("edges", None)

    # Make whichever of the two tables was not given.
    if nodes or edges is None:
        table = combine_node_tables(reader, nodes, tables.url_ids or tables.sum_repeats)
    else:
        validation.verify(edges, "edges", ENDS, [])
        table = ids.ends_of(ids.with_one_type(edges, "edges"))
    if edges is None:
        validation.verify_nodes(table, "vertices")
        edges = vertices.all_pairs(table, has_costs or is_sampled, reader.notes)

    # Check them.
    traffic = table.drop(*COORDINATES) if is_map_only else table
    graph = checked_graph(traffic, edges, settings, reader, own_features, needs_distances)
    graph = replace(graph, url_host=host)
    if has_coordinates:
        graph = replace(graph, coordinates=coordinates.vertex_coordinates(table, graph.id_type))
    # An inversion sets nothing aside, and has a message of its own for a node that is not reached.
    keeps_all_nodes = settings.has_prior or not settings.set_aside
    return graph if keeps_all_nodes else without_empty_zones(graph, reader.notes)


def read_nodes(
    reader: Reader,
    sources: dict[str, Source],
    options: GraphOptions,
    has_coordinates: bool = False,
    edges: Relation | None = None,
) -> dict[str, Relation]:
    """Read whichever of the vertices, the departures and the arrivals are given, by name."""
    names, settings = options.columns, options.settings
    wanted = [
        vertices.traffic_table_schema(name, names, settings, has_coordinates)
        for name in vertices.TRAFFIC_TABLES
        if name in sources
    ]
    if "vertices" in sources:
        wanted.append(schemas.vertex_schema(names, settings, has_coordinates))
    where = parse_conditions(options.tables.vertices_where)
    filtered = (replace(x, where=where, where_flag="--vertices-where") for x in wanted)
    return {x.name: reader.table(sources[x.name], x, edges=edges) for x in filtered}


def _feature_names(options: GraphOptions) -> list[str]:
    return parse_names(options.learning.feature_columns)


def _read_edges(
    reader: Reader,
    sources: dict[str, Source],
    options: GraphOptions,
    has_costs: bool,
    is_map_only: bool,
) -> tuple[Relation | None, dict[str, str]]:
    """Return the edges, or None for `--all-pairs`, and the user's name for each feature column."""
    names, feature_names = options.columns, _feature_names(options)
    if is_map_only:
        names = replace(names, latitude_column=None, longitude_column=None)
    weights = schemas.weight_fields(names, has_costs)
    if "edges" not in sources:
        if feature_names or options.tables.edges_where or any(x.given for x in weights):
            raise InputError("--all-pairs makes edges with no columns. To name one, give --edges.")
        return None, {}
    schema = Schema(
        "edges",
        (*schemas.edge_fields(names), *weights, *features.fields(feature_names)),
        roles_by_width={2: ENDS, 3: (*ENDS, "weight")},
        where=parse_conditions(options.tables.edges_where),
        where_flag="--edges-where",
    )
    edges = reader.table(sources["edges"], schema)
    return features.expand(edges, feature_names, reader.decimal, reader.notes)


def combine_node_tables(reader: Reader, nodes: dict[str, Relation], sums_repeats: bool) -> Relation:
    """Return one table of vertices from the tables of `read_nodes`."""
    backend, notes = reader.backend, reader.notes
    if sums_repeats:
        nodes = {
            k: backend.materialize(vertices.sum_repeats(x, k, notes), keep=True)
            for k, x in nodes.items()
        }
    if len(nodes) == 1:
        return next(iter(nodes.values()))
    return backend.materialize(vertices.join_traffic_tables(nodes, notes), keep=True)


def _with_url_ids(
    reader: Reader, edges: Relation | None, nodes: dict[str, Relation], may_repeat: bool
) -> tuple[str, Relation | None, dict[str, Relation]]:
    """Return the site's host, and the edges and node tables with their URLs normalised."""
    if not may_repeat:  # rows that are spelled alike may be for two periods
        for name, rows in nodes.items():
            validation.verify_nodes(rows, name)
    sources = [] if edges is None else [(edges, "src")]
    host = urls.site_host([*sources, *((x, "id") for x in nodes.values())], reader.notes)
    if edges is not None:
        edges = reader.backend.materialize(urls.normalised_edges(edges, host), keep=True)
        edges = urls.without_fragment_links(edges, reader.notes)
    return host, edges, {name: urls.normalised(x, ["id"], host) for name, x in nodes.items()}
