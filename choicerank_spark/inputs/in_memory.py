"""The arguments of `fit_in_memory`, in whatever form they come, as arrays by node and by edge."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from choicerank_spark.core import columns, observed, support, views
from choicerank_spark.core.columns import Values
from choicerank_spark.core.interface import Edges
from choicerank_spark.core.notes import Facts, Notes
from choicerank_spark.errors import EXAMPLES, InputError
from choicerank_spark.inputs import matrices, memory_tables
from choicerank_spark.inputs.at_hand import is_series, library_of, names_of
from choicerank_spark.inputs.columns import NAMED_ONLY, TRAFFIC, names_costs
from choicerank_spark.inputs.labels import Ids, Labelled, Labels, from_frame
from choicerank_spark.options.calls import MemoryCall
from choicerank_spark.options.declare import names_in
from choicerank_spark.options.settings import Settings


@dataclass(frozen=True)
class MemoryGraph:
    """Checked input, with nodes by number."""

    ids: Ids
    nodes: dict[str, Values]
    edges: Edges
    features: dict[str, str]  # edge columns, and the user's names
    sample: Facts | None  # its sizes
    library: str  # of the tables that were given, if any were
    places: Mapping[str, Values]


def read(call: MemoryCall, settings: Settings, notes: Notes) -> MemoryGraph:
    """Read and check the graph, the traffic and the sample."""
    graph: Any = call.graph
    traffic: Any = call.traffic_in
    if memory_tables.is_edge_table(traffic, call):  # in the order of `fit`
        graph, traffic = traffic, graph
    is_table = memory_tables.is_edge_table(graph, call)
    priced = settings.uses_costs or (call.sample is not None and names_costs(call))
    features, values = _edge_values(call, settings, is_table and priced)
    vertices, given = None, {"traffic": traffic}
    if names_of(traffic) is not None:
        if call.traffic_out is not None:
            raise InputError("A table of vertices has all the traffic: leave out traffic_out.")
        vertices = memory_tables.read_vertices(traffic, call, settings, is_table and priced)
        given = vertices.by_id((*TRAFFIC, *NAMED_ONLY))
    elif call.traffic_out is not None:
        given = {"traffic_in": traffic, "traffic_out": call.traffic_out}
    if is_table:
        weight = call.weight_column or call.weight
        labelled = memory_tables.read_edges(graph, vertices, call, weight, values, notes)
    elif hasattr(type(graph), "is_directed"):
        labelled = matrices.from_networkx(graph, call.weight, values)
    else:
        labelled = (
            from_frame(graph, notes) if library_of(graph) == "pandas" else Labelled(None, graph)
        )
    matrix = matrices.weights_of(labelled.matrix)
    ids = labelled.ids or range(matrix.shape[0])
    labels = Labels(ids, labelled.ids is not None or vertices is not None, notes)
    paired = {k: labels.per_pair(features.get(k, k), x, np.nan) for k, x in values.items()}
    edges = matrices.edges_of(matrix, ids, {**paired, **labelled.values})
    nodes = _nodes(call, given, labels, edges, settings)
    if not settings.has_prior:
        edges = _without_empty_zones(edges, nodes, ids, notes)
    sizes = None
    if call.sample is not None:
        sizes = matrices.add_sample(_sample(call, labels), ids, edges, call.seed, notes)
    tables = (library_of(x) for x in (graph, traffic) if names_of(x) is not None)
    return MemoryGraph(ids, nodes, edges, features, sizes, next(tables, ""), labelled.places)


def _edge_values(
    call: MemoryCall, settings: Settings, has_costs: bool
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return what the user calls each feature, and the cost and the features as they were given."""
    given, cost = call.features, call.cost_column if call.cost is None else call.cost
    named = given if isinstance(given, Mapping) else {name: name for name in names_in(given)}
    observed.require_sample(settings, call.sample is not None, bool(named))
    observed.require_few(len(named))
    has_costs = has_costs or cost is not None or names_costs(call)
    if settings.uses_costs != has_costs and (settings.uses_costs or call.sample is None):
        raise InputError("Give `cost` together with one of `cost_decay`, `mean_cost` and `sample`.")
    features = {f"feature{k}": name for k, name in enumerate(named)}
    values: dict[str, Any] = {column: named[name] for column, name in features.items()}
    return features, {**values, "cost": cost} if has_costs else values


def _nodes(
    call: MemoryCall, given: dict[str, Any], labels: Labels, edges: Edges, settings: Settings
) -> dict[str, Values]:
    others = {k: getattr(call, k) for k in (*NAMED_ONLY, "warm_start")}
    given = given | {k: x for k, x in others.items() if not (x is None or np.isscalar(x))}
    present = [role for role in TRAFFIC if role in given]
    traffic = {role: given.get(role, given[present[-1]]) for role in TRAFFIC[:2]}
    if len(present) == 1:
        traffic = {"traffic": given[present[0]]}
    views.require_views(settings, len(present) == 1, "entries" in given or "exits" in given)
    by_number = {role: labels.per_node(role, x, is_needed=True) for role, x in traffic.items()}
    defaults = columns.defaults(settings)
    nodes = {**defaults, **matrices.read_traffic(by_number, labels.ids, edges, settings)}
    for role in (role for role in others if role in given):
        known, otherwise = labels.per_node(role, given[role]), defaults.get(role, 0.0)
        column = "start" if role == "warm_start" else role
        nodes[column] = matrices.read_nodes(role, known, labels.ids, otherwise)
    return nodes


def _without_empty_zones(edges: Edges, nodes: dict[str, Values], ids: Ids, notes: Notes) -> Edges:
    traffic = sum(nodes[role] for role in TRAFFIC if role in nodes)
    is_target = np.bincount(edges["dst"], minlength=len(ids)) > 0
    is_empty = (np.asarray(traffic) == 0) & (np.asarray(nodes["listed"]) > 0) & is_target
    kept = ~(is_empty[edges["src"]] | is_empty[edges["dst"]])
    if kept.all() or not kept.any():
        return edges
    zones = np.flatnonzero(is_empty)
    support.report_empty_zones(len(zones), [ids[k] for k in zones[:EXAMPLES]], notes)
    return {name: values[kept] for name, values in edges.items()}


def _sample(call: MemoryCall, labels: Labels) -> Any:
    sample: Any = call.sample
    if memory_tables.is_edge_table(sample, call, or_plain=True):
        sample = memory_tables.read_sample(sample, call)
    elif is_series(sample):
        sample = sample.groupby(level=list(range(sample.index.nlevels))).sum().to_dict()
    if not isinstance(sample, Mapping):
        return labels.per_pair("sample", sample, 0.0)
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in sample):
        return sample
    ends = list({end: None for pair in sample for end in pair})
    node = {x: labels.ids[k] for x, k in zip(ends, labels.numbers(ends), strict=True) if k >= 0}
    return {(node.get(a, a), node.get(b, b)): count for (a, b), count in sample.items()}
