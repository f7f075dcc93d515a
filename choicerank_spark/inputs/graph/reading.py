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
from choicerank_spark.options.declare import conditions_in, names_in
from choicerank_spark.options.groups import GraphColumns, SampleOptions, Sides, TableOptions
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.typed_tables import is_frame


def tables_of(
    nodes: Source | HasTables | None,
    edges: Source | None,
    options: TableOptions,
    sides: Sides | None = None,
) -> dict[str, Source]:
    """Return the tables that were given, by name. One object may hold two, as a GraphFrame does."""
    if edges is None and not is_frame(nodes) and hasattr(nodes, "vertices"):
        both = cast("HasTables", nodes)
        nodes, edges = both.vertices, None if options.all_pairs else both.edges
    given = {"vertices": nodes, "edges": edges}
    given |= {name: getattr(sides, name, None) for name in vertices.SIDES}
    tables = {name: cast("Source", x) for name, x in given.items() if x is not None}
    require_no_stand_in_beside(tables, options)
    if not tables.keys() - {"edges"} or not ("edges" in tables or options.all_pairs):
        raise InputError(
            "Give both the vertices and the edges, or one GraphFrame. departures= and arrivals= "
            "can stand in for the vertices, and all_pairs=True for the edges."
        )
    return tables


def require_no_stand_in_beside(tables: Collection[str], options: TableOptions) -> None:
    """Refuse a table together with what stands in for it."""
    if "edges" in tables and options.all_pairs:
        raise InputError("--all-pairs makes the edges: give it or --edges, not both.")
    if "vertices" in tables and any(side in tables for side in vertices.SIDES):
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
    described, is_sampled = names_in(learning.feature_columns), learning.sample is not None
    sample_rules.require_sample(settings, is_sampled, bool(described))
    priced = settings.uses_costs or (is_sampled and schemas.names_costs(names))
    mapped = for_map and not priced and bool(names.latitude_column or names.longitude_column)
    unplaced = replace(names, latitude_column=None, longitude_column=None)
    weights = schemas.weight_fields(unplaced if mapped else names, priced)
    edges, own = None, dict[str, str]()
    if "edges" in tables:
        fields = (*schemas.edge_fields(names), *weights, *features.fields(described))
        unnamed = {2: ("src", "dst"), 3: ("src", "dst", "weight")}
        schema = Schema("edges", fields, unnamed=unnamed, where=conditions_in(options.edges_where))
        edges = reader.table(tables["edges"], schema)
        edges, own = features.expand(edges, described, reader.decimal, notes)
    elif described or options.edges_where or any(x.given for x in weights):
        raise InputError("--all-pairs makes edges with no columns. To name one, give --edges.")
    located = priced and (edges is None or "cost" not in edges.columns)
    nodes = read_nodes(reader, tables, names, settings, options, located or mapped, edges)
    reader.require_sheet()
    host = None
    if options.url_ids:
        host, edges, nodes = _with_url_ids(reader, edges, nodes, options.sum_repeats)
    nodes = ids.spelled_alike(
        nodes | ({} if edges is None else {"edges": edges}), reader.backend, notes
    )
    edges = nodes.pop("edges", None)
    if nodes or edges is None:
        table = one_table(reader, nodes, options.url_ids or options.sum_repeats)
    else:
        validation.verify(edges, "edges", ["src", "dst"], [])
        table = ids.ends_of(ids.with_one_type(edges, "edges"))
    if edges is None:
        validation.verify_nodes(table, "vertices")
        edges = vertices.all_pairs(table, priced or is_sampled, notes)
    counts = table.drop(*COORDINATES) if mapped else table
    graph = replace(checked_graph(counts, edges, settings, reader, own, located), url_host=host)
    if located or mapped:
        graph = replace(graph, places=coordinates.places(table, graph.id_type))
    # An inversion sets nothing aside, and has its own word for a node that is never reached.
    is_whole = settings.has_prior or not settings.set_aside
    return graph if is_whole else without_empty_zones(graph, notes)


def read_nodes(
    reader: Reader,
    tables: dict[str, Source],
    names: GraphColumns,
    settings: Settings,
    options: TableOptions,
    located: bool = False,
    edges: Relation | None = None,
) -> dict[str, Relation]:
    """Read those of the vertices, the departures and the arrivals that are given."""
    wanted = [
        vertices.side_schema(x, names, settings, located) for x in vertices.SIDES if x in tables
    ]
    if "vertices" in tables:
        wanted.append(schemas.vertex_schema(names, settings, located))
    where = conditions_in(options.vertices_where)
    return {
        x.name: reader.table(tables[x.name], replace(x, where=where), edges=edges) for x in wanted
    }


def one_table(reader: Reader, nodes: dict[str, Relation], sums_repeats: bool) -> Relation:
    """Make one table of vertices from those."""
    backend, notes = reader.backend, reader.notes
    if sums_repeats:
        nodes = {
            k: backend.materialize(vertices.summed(x, k, notes), keep=True)
            for k, x in nodes.items()
        }
    if len(nodes) == 1:
        return next(iter(nodes.values()))
    return backend.materialize(vertices.joined(nodes, notes), keep=True)


def _with_url_ids(
    reader: Reader, edges: Relation | None, nodes: dict[str, Relation], may_repeat: bool
) -> tuple[str, Relation | None, dict[str, Relation]]:
    if not may_repeat:  # rows that are spelled alike may be for two periods
        for name, rows in nodes.items():
            validation.verify_nodes(rows, name)
    sources = [] if edges is None else [(edges, "src")]
    host = urls.own_host([*sources, *((x, "id") for x in nodes.values())], reader.notes)
    if edges is not None:
        edges = reader.backend.materialize(urls.respelled_edges(edges, host), keep=True)
        edges = urls.without_jumps(edges, reader.notes)
    return host, edges, {name: urls.respelled(x, ["id"], host) for name, x in nodes.items()}
