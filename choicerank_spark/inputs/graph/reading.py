"""Read the tables of a fit as they were given, and make their ids meet."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import cast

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
from choicerank_spark.inputs.graph.geography import COORDINATES
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import Schema
from choicerank_spark.options.data import HasTables, Source
from choicerank_spark.options.declare import parse_conditions, parse_names
from choicerank_spark.options.groups import GraphColumns, SampleOptions, TableOptions, TrafficTables
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.typed_tables import is_frame


def sources_by_name(
    nodes: Source | HasTables | None,
    edges: Source | None,
    options: TableOptions,
    sides: TrafficTables | None = None,
) -> dict[str, Source]:
    """Return the tables that were given, by name. One object may hold two, as a GraphFrame does."""
    if edges is None and not is_frame(nodes) and hasattr(nodes, "vertices"):
        both = cast("HasTables", nodes)
        nodes, edges = both.vertices, None if options.all_pairs else both.edges
    given = {"vertices": nodes, "edges": edges}
    given |= {name: getattr(sides, name, None) for name in vertices.TRAFFIC_TABLES}
    tables = {name: cast("Source", x) for name, x in given.items() if x is not None}
    refuse_conflicting_tables(tables, options)
    if not tables.keys() - {"edges"} or not ("edges" in tables or options.all_pairs):
        raise InputError(
            "Give both the vertices and the edges, or one GraphFrame. departures= and arrivals= "
            "can stand in for the vertices, and all_pairs=True for the edges."
        )
    return tables


def refuse_conflicting_tables(tables: Collection[str], options: TableOptions) -> None:
    """Refuse a table together with what stands in for it."""
    if "edges" in tables and options.all_pairs:
        raise InputError("--all-pairs makes the edges: give it or --edges, not both.")
    if "vertices" in tables and any(side in tables for side in vertices.TRAFFIC_TABLES):
        raise InputError("--departures and --arrivals stand in for --vertices: leave that out.")


def read_graph(
    reader: Reader,
    tables: dict[str, Source],
    names: GraphColumns,
    settings: Settings,
    options: TableOptions,
    learning: SampleOptions | None = None,
    for_map: bool = False,
) -> Graph:
    """Read the vertices and the edges and check them. A map takes coordinates that are named.

    Edges alone give vertices with no traffic, for `fit_in_memory` to fill in.
    """
    learning, notes = learning or SampleOptions(), reader.notes
    feature_names, is_sampled = parse_names(learning.feature_columns), learning.sample is not None
    sample_rules.require_sample(settings, is_sampled, bool(feature_names))
    has_costs = settings.uses_costs or (is_sampled and schemas.has_cost_columns(names))
    has_map = for_map and not has_costs and bool(names.latitude_column or names.longitude_column)
    unplaced = replace(names, latitude_column=None, longitude_column=None)
    weights = schemas.weight_fields(unplaced if has_map else names, has_costs)
    edges, own = None, dict[str, str]()
    if "edges" in tables:
        fields = (*schemas.edge_fields(names), *weights, *features.fields(feature_names))
        unnamed = {2: ("src", "dst"), 3: ("src", "dst", "weight")}
        schema = Schema(
            "edges", fields, roles_by_width=unnamed, where=parse_conditions(options.edges_where)
        )
        edges = reader.table(tables["edges"], schema)
        edges, own = features.expand(edges, feature_names, reader.decimal, notes)
    elif feature_names or options.edges_where or any(x.given for x in weights):
        raise InputError("--all-pairs makes edges with no columns. To name one, give --edges.")
    needs_distances = has_costs and (edges is None or "cost" not in edges.columns)
    nodes = read_nodes(reader, tables, names, settings, options, needs_distances or has_map, edges)
    reader.require_sheet()
    host = None
    if options.url_ids:
        host, edges, nodes = _with_url_ids(reader, edges, nodes, options.sum_repeats)
    nodes = ids.unify_spellings(
        nodes | ({} if edges is None else {"edges": edges}), reader.backend, notes
    )
    edges = nodes.pop("edges", None)
    if nodes or edges is None:
        table = combine_node_tables(reader, nodes, options.url_ids or options.sum_repeats)
    else:
        validation.verify(edges, "edges", ["src", "dst"], [])
        table = ids.ends_of(ids.with_one_type(edges, "edges"))
    if edges is None:
        validation.verify_nodes(table, "vertices")
        edges = vertices.all_pairs(table, has_costs or is_sampled, notes)
    counts = table.drop(*COORDINATES) if has_map else table
    graph = replace(
        checked_graph(counts, edges, settings, reader, own, needs_distances), url_host=host
    )
    if needs_distances or has_map:
        graph = replace(graph, coordinates=coordinates.vertex_coordinates(table, graph.id_type))
    # An inversion sets nothing aside, and has its own word for a node that is never reached.
    is_whole = settings.has_prior or not settings.set_aside
    return graph if is_whole else without_empty_zones(graph, notes)


def read_nodes(
    reader: Reader,
    tables: dict[str, Source],
    names: GraphColumns,
    settings: Settings,
    options: TableOptions,
    needs_distances: bool = False,
    edges: Relation | None = None,
) -> dict[str, Relation]:
    """Read those of the vertices, the departures and the arrivals that are given."""
    wanted = [
        vertices.traffic_table_schema(x, names, settings, needs_distances)
        for x in vertices.TRAFFIC_TABLES
        if x in tables
    ]
    if "vertices" in tables:
        wanted.append(schemas.vertex_schema(names, settings, needs_distances))
    where = parse_conditions(options.vertices_where)
    return {
        x.name: reader.table(tables[x.name], replace(x, where=where), edges=edges) for x in wanted
    }


def combine_node_tables(reader: Reader, nodes: dict[str, Relation], sums_repeats: bool) -> Relation:
    """Make one table of vertices from those."""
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
    if not may_repeat:  # rows that are spelled alike may be for two periods
        for name, rows in nodes.items():
            validation.verify_nodes(rows, name)
    sources = [] if edges is None else [(edges, "src")]
    host = urls.site_host([*sources, *((x, "id") for x in nodes.values())], reader.notes)
    if edges is not None:
        edges = reader.backend.materialize(urls.normalised_edges(edges, host), keep=True)
        edges = urls.without_fragment_links(edges, reader.notes)
    return host, edges, {name: urls.normalised(x, ["id"], host) for name, x in nodes.items()}
