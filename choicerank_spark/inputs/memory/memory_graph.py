"""Turn the arguments of `fit_in_memory`, in whatever form, into arrays by node and by edge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from choicerank_spark.core import columns
from choicerank_spark.core.columns import Values
from choicerank_spark.core.engine import EdgeArrays
from choicerank_spark.core.feasibility import existence
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic import page_views
from choicerank_spark.errors import MAX_EXAMPLES, InputError
from choicerank_spark.inputs.edges import costs
from choicerank_spark.inputs.edges.edge_table import limit_feature_count, with_log_costs
from choicerank_spark.inputs.graph import node_tables, reading, sample
from choicerank_spark.inputs.graph.checking import Graph, Parts, checked_vertices, merge_repeats
from choicerank_spark.inputs.graph.graph_arrays import GraphArrays
from choicerank_spark.inputs.graph.schemas import BESIDE_TRAFFIC, TRAFFIC
from choicerank_spark.inputs.memory import argument_kinds, matrices
from choicerank_spark.inputs.memory.argument_kinds import separate_tables, with_ids
from choicerank_spark.inputs.memory.labels import LabelledMatrix, NodeIds, NodeLabels, from_frame
from choicerank_spark.inputs.memory.memory_sample import add_sample, sample_counts, sample_rows
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import ATTRIBUTES, COORDINATES
from choicerank_spark.inputs.sources.spellings import unify_spellings
from choicerank_spark.options.calls import GraphOptions, MemoryCall
from choicerank_spark.options.column_names import GraphColumns
from choicerank_spark.options.data import PerNode, Source
from choicerank_spark.options.declare import parse_names
from choicerank_spark.options.settings import Settings
from choicerank_spark.options.table_options import SampleOptions
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.libraries import (
    column_names,
    column_of,
    library_of,
)
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.backends import Backend
from choicerank_spark.summary import Sample


@dataclass(frozen=True)
class MemoryGraph:
    """The checked input of `fit_in_memory`, with its nodes given by number."""

    ids: NodeIds
    nodes: dict[str, Values]
    edges: EdgeArrays  # in the order of their table, if they had one
    features: dict[str, str]  # edge columns, and the user's names
    sample: Sample | None = None  # its sizes
    library: str = ""  # of the tables that were given, if any were
    aligned: Mapping[str, Any] = field(default_factory=dict)  # those whose rows the result has
    vertex_rows: int = 0  # how many of the first nodes come from a table of vertices, in its order
    attributes: Mapping[str, pa.Array] = field(default_factory=dict)  # names and coordinates
    links: pa.Table | None = None  # of a network, whose `junctions` are numbered after the nodes
    junctions: NodeIds = ()
    parts: Parts | None = None  # with `by`; its ids are the nodes' numbers
    is_sorted: bool = False  # whether the edges are known to be in order of source, then target
    instants: Mapping[str, pa.DataType] = field(default_factory=dict)  # keys that have a time zone
    axes: argument_kinds.Axes | None = None  # of a rectangular seed, whose rows are the first nodes

    def as_graph(self, backend: Backend) -> Graph:
        """Return the graph as every fit takes it. No array is copied."""
        by_node = {name: x for name, x in self.nodes.items() if np.ndim(x)}
        return Graph(
            vertices=backend.relation(pa.table({"id": np.arange(len(self.ids)), **by_node})),
            edges=backend.relation(pa.table(self.edges)),
            defaults={name: float(x) for name, x in self.nodes.items() if name not in by_node},
            vertex_rows=len(self.ids),
            edge_rows=len(self.edges["src"]),
            distinct_ends=len(self.ids),
            id_bytes=8,
            id_types=dict.fromkeys(("id", *columns.ENDS), "bigint"),
            digest="",
            features=self.features,
            sample=self.sample,
            parts=self.parts,
            links=None if self.links is None else backend.relation(self.links),
            labels=self.ids,
            is_sorted=self.is_sorted,
        )


def read(call: MemoryCall, settings: Settings, reader: Reader) -> MemoryGraph:
    """Read and check the graph, the traffic and the sample. Tables go through `fit`'s reader."""
    notes = reader.notes
    call, axes = argument_kinds.as_graph(call, notes)
    graph, traffic, tables = separate_tables(call)
    given = {} if traffic is None else {"traffic": traffic}
    if call.traffic_out is not None:
        given = {"traffic_in": traffic, "traffic_out": call.traffic_out}
    sources = {name: with_ids(x, name, call) for name, x in tables.items()}
    options = call.graph_options(settings)
    if (options.by or call.order_column) and not (call.entries is None and call.exits is None):
        raise InputError(
            "With by, the entries and exits must be counted in each part: give them as columns of "
            "the vertices, with entries_column and exits_column."
        )
    if graph is None:
        found, labels = _from_tables(call, sources, options, reader)
    else:
        given, split = (given, None) if given else _by_id(sources, options, reader)
        found, labels = _from_matrix(call, graph, bool(tables), settings, notes)
        found = _with_distances(replace(found, parts=split), given, labels, options, reader)
        if "name" in given:
            names = labels.per_node("name", given.pop("name"))
            by_node = pa.array([names.get(k) for k in range(len(found.ids))], pa.string())
            found = replace(found, attributes={"name": by_node, **found.attributes})
    if found.parts:
        found = replace(found, parts=_with_numbers(found.parts, labels, reader.backend))
    found = _completed(found, given, labels, call, options, reader)
    # Rows are only ever left out or merged, so a table that is as long has the same ones.
    has_all_vertices = found.vertex_rows == len(found.ids)
    rows = {"edges": len(found.edges["src"]), "vertices": has_all_vertices and len(found.ids)}
    return replace(
        found,
        library=library_of(next(iter(tables.values()), None)),
        aligned={name: x for name, x in tables.items() if len(x) == rows.get(name)},
        instants=_instants(sources, found.parts.names if found.parts else ()),
        axes=axes,
    )


def _completed(
    graph: MemoryGraph,
    given: dict[str, Any],
    labels: NodeLabels,
    call: MemoryCall,
    options: GraphOptions,
    reader: Reader,
) -> MemoryGraph:
    """Add the traffic and the sample that are no tables, and apply the rules that need those."""
    ids, edges, sizes, settings = graph.ids, graph.edges, graph.sample, options.settings
    nodes = _nodes(call, given, graph.nodes, labels, edges, settings)
    if "cost" in edges and not settings.log_cost:
        matrices.refuse_half_a_matrix(edges, nodes.get("traffic_out", 0.0), ids)
    if not (settings.has_prior or graph.parts) and settings.set_aside:
        edges = _without_empty_zones(edges, nodes, ids, reader.notes)
    if call.sample is not None and sizes is None:
        counts = sample_counts(call, options, labels, reader)
        sizes = add_sample(counts, ids, edges, call.seed, reader)
    return replace(graph, nodes=nodes, edges=edges, sample=sizes)


def _instants(tables: Mapping[str, Any], keys: Sequence[str]) -> dict[str, pa.DataType]:
    """Return the types of those keys that are times with a time zone."""
    kinds = {
        name: column_of(table, at).type
        for table in tables.values()
        for at, name in enumerate(column_names(table) or [])
        if name in keys
    }
    return {name: pa.timestamp("us", x.tz) for name, x in kinds.items() if getattr(x, "tz", None)}


def _from_tables(
    call: MemoryCall, sources: dict[str, Source], options: GraphOptions, reader: Reader
) -> tuple[MemoryGraph, NodeLabels]:
    """Read a table of edges, or make all pairs. A cost or a feature may still be a matrix."""
    described, settings = _features(call), options.settings
    named = {label: x for label, x in described.items() if isinstance(x, str)}
    values = {label: x for label, x in described.items() if label not in named}
    sample.require_sample(settings, call.sample is not None, bool(described))
    cost_column = call.cost if isinstance(call.cost, str) else call.cost_column
    names = call.part(
        GraphColumns, weight_column=call.weight_column or call.weight, cost_column=cost_column
    )
    has_cost_matrix = not isinstance(call.cost, str | None)
    if has_cost_matrix:
        settings = replace(settings, cost_decay=0.0, mean_cost=None)
    learning = call.part(SampleOptions, feature_columns=list(named.values()))
    graph = reading.read_graph(
        reader, sources, replace(options, settings=settings, columns=names, learning=learning)
    )
    if (rows := sample_rows(call, options, reader)) is not None:
        graph = sample.with_sample(graph, rows, call.seed, reader)
    arrays = _without_repeats(graph, reader)
    ids = _plain_ids(arrays.ids.to_pylist())
    edges = {name: np.concatenate([x[name] for x in arrays.pieces]) for name in arrays.pieces[0]}
    if has_cost_matrix and "weight" in graph.edges.columns:
        _require_decay(call, options.settings)
    labels, renamed = NodeLabels(ids, True, reader.notes), {x: label for label, x in named.items()}
    features = {column: renamed.get(name, name) for column, name in graph.features.items()}
    added = {f"feature{len(features) + k}": label for k, label in enumerate(values)}
    limit_feature_count(len(features := features | added))
    given = {column: values[label] for column, label in added.items()}
    given |= {"cost": call.cost} if has_cost_matrix else {}
    paired = {k: labels.per_pair(features.get(k, k), x, np.nan) for k, x in given.items()}
    edges = matrices.with_values(edges, ids, paired, settings.log_cost, reader.notes)
    found = MemoryGraph(
        ids,
        arrays.columns,
        edges,
        features,
        graph.sample,
        vertex_rows=graph.vertex_rows,
        attributes=_attributes(graph, len(ids)),
        parts=graph.parts,
    )
    return found if graph.links is None else _with_links(found, graph.links), labels


def _attributes(graph: Graph, nodes: int) -> dict[str, pa.Array]:
    """Return any names and coordinates by node. The nodes that have no row come last."""
    if graph.attributes is None:
        return {}
    table = graph.attributes.in_order().drop("id").to_arrow()
    return {
        name: pa.concat_arrays([*column.chunks, pa.nulls(nodes - len(table), column.type)])
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def _with_links(graph: MemoryGraph, links: Relation) -> MemoryGraph:
    """Give a graph its network's links, with their ends by number."""
    table, number = links.to_arrow(), {node: k for k, node in enumerate(graph.ids)}
    ends = {
        end: [number.setdefault(x, len(number)) for x in _plain_ids(table[end].to_pylist())]
        for end in columns.ENDS
    }
    numbered = pa.table({**ends, "cost": table["cost"]})
    return replace(graph, links=numbered, junctions=list(number)[len(graph.ids) :])


def _without_repeats(graph: Graph, reader: Reader) -> GraphArrays:
    """Collect a graph in the order of its tables, and merge any repeated edges."""

    def collected(graph: Graph) -> GraphArrays:
        ordered = replace(graph, edges=graph.edges.in_order())
        return GraphArrays.of(ordered, reader.backend.collect_bytes)

    arrays = collected(graph)
    keys = [x["src"].astype(np.int64) * len(arrays.ids) + x["dst"] for x in arrays.pieces]
    repeats = int(np.count_nonzero(np.diff(np.sort(np.concatenate(keys))) == 0))
    return collected(merge_repeats(graph, repeats, reader.notes)) if repeats else arrays


def _from_matrix(
    call: MemoryCall, graph: Any, has_labels: bool, settings: Settings, notes: Notes
) -> tuple[MemoryGraph, NodeLabels]:
    """Read a matrix or a NetworkX graph."""
    described, cost = _features(call), call.cost_column if call.cost is None else call.cost
    sample.require_sample(settings, call.sample is not None, bool(described))
    limit_feature_count(len(described))
    if call.values == "costs":
        raise InputError("The graph's matrix holds weights. Give a matrix of costs as `cost`.")
    features = {f"feature{k}": label for k, label in enumerate(described)}
    values = {column: described[label] for column, label in features.items()}
    values |= {} if cost is None else {"cost": cost}
    if isinstance(graph, LabelledMatrix):
        labelled = graph
    elif hasattr(type(graph), "is_directed"):
        labelled = matrices.from_networkx(graph, call.weight, values, notes)
    elif library_of(graph) == "pandas":
        labelled = from_frame(graph, notes)
    else:
        labelled = LabelledMatrix(None, graph)
    matrix = matrices.weights_of(labelled.matrix)
    ids = labelled.ids or range(matrix.shape[0])
    labels = NodeLabels(ids, labelled.ids is not None or has_labels, notes)
    paired = {k: labels.per_pair(features.get(k, k), x, np.nan) for k, x in values.items()}
    edges = matrices.with_values(
        matrices.edges_of(matrix, ids), ids, {**paired, **labelled.values}, settings.log_cost, notes
    )
    if "weight" in edges and "cost" in edges:
        _require_decay(call, settings)
    nodes: dict[str, Values] = {**columns.default_columns(settings)}
    return MemoryGraph(ids, nodes, edges, features, is_sorted=True), labels


def _with_distances(
    graph: MemoryGraph,
    given: dict[str, Any],
    labels: NodeLabels,
    options: GraphOptions,
    reader: Reader,
) -> MemoryGraph:
    """Give a matrix's edges the distances between the coordinates that a table of vertices has."""
    edges, places = graph.edges, {x: given.pop(x) for x in COORDINATES if x in given}
    if "cost" in edges or not (places or costs.are_required(options)):
        return graph
    if not places:
        raise InputError("A decay needs `cost`, or a table of vertices that has coordinates.")
    numbered = {x: labels.per_node(x, by_id) for x, by_id in places.items()}
    columns = {x: matrices.numbers(x, values, graph.ids, np.nan) for x, values in numbered.items()}
    table = pa.table({"id": np.arange(len(graph.ids), dtype=np.int32), **columns})
    vertices = costs.with_missing_values_null(reader.backend.relation(table))
    rows = reader.backend.relation(pa.table(edges))
    kind = costs.kind_of_distances(vertices, None, options)
    if kind and costs.are_wanted(options, rows):
        rows = costs.with_distances(rows, vertices, None if kind == "required" else reader.notes)
        rows = with_log_costs(rows) if options.settings.log_cost else rows
        edges = edges | {"cost": rows.in_order().to_arrow()["cost"].to_numpy()}
    placed = {name: pa.array(x, from_pandas=True) for name, x in columns.items()}
    return replace(graph, edges=edges, attributes=placed if kind else {})


def _by_id(
    sources: dict[str, Source], options: GraphOptions, reader: Reader
) -> tuple[dict[str, PerNode], Parts | None]:
    """Return the columns of a table of vertices as mappings, to match with a matrix's nodes."""
    with node_tables.explaining_repeats(reader, sources, options.by):
        nodes = node_tables.read_nodes(reader, sources, options, has_coordinates=True)
        nodes = unify_spellings(reader.without_totals(nodes), reader.backend, reader.notes)
        whole, split = reading.vertices_and_parts(reader, nodes, options)
        rows, _ = checked_vertices(whole, options.settings, reader.notes)
    places = whole.select(*(x for x in whole.columns if x in ("id", *ATTRIBUTES)))
    table = rows.join(places, ["id"], "inner").to_arrow().to_pydict()
    ids, listed = _plain_ids(table.pop("id")), table.pop("listed", None)
    kept = range(len(ids)) if listed is None else np.flatnonzero(listed)
    return {role: {ids[k]: values[k] for k in kept} for role, values in table.items()}, split


def _with_numbers(split: Parts, labels: NodeLabels, backend: Backend) -> Parts:
    """Replace the ids in the parts' tables by numbers, leaving out those that are no node."""

    def numbered(rows: Relation, *roles: str) -> Relation:
        for role in roles:
            ids = rows.distinct(role).to_arrow()
            numbers = pa.array(labels.numbers(_plain_ids(ids[role].to_pylist())), pa.int64())
            known = backend.relation(ids.append_column("number", numbers)).where(col("number") >= 0)
            rows = (
                rows.join(known, [role], "inner")
                .with_columns(**{role: col("number")})
                .drop("number")
            )
        return rows

    edges = split.edges and numbered(split.edges, *columns.ENDS)
    return replace(split, traffic=numbered(split.traffic, "id"), edges=edges)


def _plain_ids(ids: list[Any]) -> list[Any]:
    return list(map(int, ids)) if ids and isinstance(ids[0], Decimal) else ids  # as uint64 is read


def _features(call: MemoryCall) -> Mapping[str, Any]:
    """Return each feature's matrix, or the name of its column or attribute, by its label."""
    given = call.feature_columns if call.features is None else call.features
    return given if isinstance(given, Mapping) else {name: name for name in parse_names(given)}


def _require_decay(call: MemoryCall, settings: Settings) -> None:
    if not settings.uses_costs and call.sample is None:
        raise costs.needs_decay()


def _nodes(
    call: MemoryCall,
    given: dict[str, Any],
    known: dict[str, Values],
    labels: NodeLabels,
    edges: EdgeArrays,
    settings: Settings,
) -> dict[str, Values]:
    """Return the `known` node columns, with those that are given as arrays or mappings."""
    others = {k: getattr(call, k) for k in (*BESIDE_TRAFFIC, "warm_start")}
    given = given | {k: x for k, x in others.items() if not (x is None or np.isscalar(x))}
    present, nodes = [role for role in TRAFFIC if role in given], dict(known)
    has_views = "traffic" in nodes or len(present) == 1
    page_views.require_views(settings, has_views, "entries" in given or "exits" in given)
    if present:
        by_number = {role: labels.per_node(role, given[role], is_needed=True) for role in present}
        nodes |= matrices.read_traffic(by_number, labels.ids, edges, settings)
    defaults = columns.default_columns(settings)
    for name in (x for x in columns.NO_COUNT.values() if x in given):  # from a table of vertices
        nodes[name] = matrices.numbers(name, labels.per_node(name, given[name]), labels.ids, 0.0)
    for role in (role for role in others if role in given):
        values, otherwise = labels.per_node(role, given[role]), defaults.get(role, 0.0)
        column = "start" if role == "warm_start" else role
        may_be_nan = role in ("entries", "exits") and settings.missing_traffic is not None
        nodes[column] = matrices.read_nodes(role, values, labels.ids, otherwise, may_be_nan)
    return nodes


def _without_empty_zones(
    edges: EdgeArrays, nodes: dict[str, Values], ids: NodeIds, notes: Notes
) -> EdgeArrays:
    traffic = sum(nodes[role] for role in TRAFFIC if role in nodes)
    traffic = traffic + sum(nodes[name] for name in columns.NO_COUNT.values())
    is_empty = (np.asarray(traffic) == 0) & (np.asarray(nodes["listed"]) > 0)
    if not is_empty.any():
        return edges
    is_empty = is_empty & (np.bincount(edges["dst"], minlength=len(ids)) > 0)
    kept = ~(is_empty[edges["src"]] | is_empty[edges["dst"]])
    if kept.all() or not kept.any():
        return edges
    zones = np.flatnonzero(is_empty)
    existence.report_empty_zones(len(zones), [ids[k] for k in zones[:MAX_EXAMPLES]], notes)
    return {name: values[kept] for name, values in edges.items()}
