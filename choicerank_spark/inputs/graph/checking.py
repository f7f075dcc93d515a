"""Check the two tables of a fit, and return the `Graph` that every engine takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from choicerank_spark.core.columns import ENDS, NO_COUNT, default_columns
from choicerank_spark.core.feasibility import existence
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted
from choicerank_spark.inputs.edges import costs, edge_table
from choicerank_spark.inputs.graph.schemas import (
    BESIDE_TRAFFIC,
    DIRECTIONS,
    PRIORS,
    TRAFFIC,
    traffic_columns,
)
from choicerank_spark.inputs.graph.urls import UrlSpelling
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.inputs.sources.schema import key_roles
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import all_of, col, lit
from choicerank_spark.relations.relation import Relation, Row
from choicerank_spark.relations.types import common_type, is_text
from choicerank_spark.summary import Sample

_DIGITS = {"int": 9, "bigint": 18}  # how many digits each type can always hold


@dataclass(frozen=True)
class Parts:
    """The parts of `--by`, which are numbered from 0 in the order of their keys."""

    names: Sequence[str]  # the user's names for the key columns
    keys: Relation  # part, key0 and so on; with `edges`, also the part's `edge_set`
    count: int
    traffic: Relation  # part, id, and the traffic as the whole's vertices have it
    digest: str
    unit: float  # the traffic of one transition, once `--traffic-scale` is applied
    # Only if edges exist in some parts: edge_set, src, dst, `weight` as a multiple of the whole's,
    # and perhaps `cost` less the whole's. Parts that agree in the edges' keys share an edge set.
    edges: Relation | None = None
    is_implied: bool = False  # whether it is the one route of a table that has no `--by`

    @property
    def are_routes(self) -> bool:
        """Tell whether the traffic has `sequence` and `visit`, and the edges their ends' visits."""
        return "visit" in self.traffic.columns

    def key_of(self, row: Row) -> dict[str, str]:
        """Return the keys in a row by the user's names for them."""
        return {name: row[f"key{k}"] for k, name in enumerate(self.names)}


@dataclass(frozen=True)
class Graph:
    """The checked vertices and edges of a fit, with one type of id throughout."""

    vertices: Relation  # id, the traffic as `core/columns` has it, perhaps alpha, beta and listed
    edges: Relation  # src, dst, and perhaps weight, cost and those named below
    defaults: dict[str, float]  # for node columns that are absent, and nodes without a row
    vertex_rows: int
    edge_rows: int
    distinct_ends: int  # roughly
    id_bytes: float
    id_types: dict[str, str]  # of id, src and dst, as they were given
    digest: str
    starts: Relation | None = None  # id, start
    attributes: Relation | None = None  # id, and a name or coordinates: only for the output
    links: Relation | None = None  # src, dst and cost of `--network`
    features: dict[str, str] = field(default_factory=dict)  # edge columns, and the user's names
    # Its sizes, once the edges have its `sample_count` and `held_out_count`.
    sample: Sample | None = None
    structure: bool = False  # whether engines add the features of `core/weights/structure`
    url_spelling: UrlSpelling | None = None  # with `--url-ids`
    integer_id_type: str | None = None  # a type of integers, if the ids are text that spells such
    parts: Parts | None = None  # with `--by`; the vertices and the edges are then the whole's
    # Of a graph from memory, whose ids are the numbers of its nodes from 0, and which is in order.
    labels: Sequence[Hashable] | None = None
    is_sorted: bool = False  # whether such a graph's edges go by source, and then by target

    @property
    def id_type(self) -> str:
        """Return the type that the ids have here."""
        return self.vertices.types["id"]

    @property
    def has_coordinates(self) -> bool:
        """Tell whether the output's vertices get coordinates."""
        return self.attributes is not None and "latitude" in self.attributes.columns

    def with_join_ids(self, rows: Relation) -> Relation:
        """Cast ids that spell integers to integers, on which joins and collects are faster."""
        return ids.cast_to(rows, self.integer_id_type) if self.integer_id_type else rows


def checked_graph(
    vertices: Relation,
    edges: Relation,
    settings: Settings,
    reader: Reader,
    own_features: dict[str, str] | None = None,
    distances: costs.Distances | None = None,
) -> Graph:
    """Check the two tables, and return their graph. Their columns must be named by role.

    With `distances`, the edges' costs are computed from the vertices' coordinates.
    """
    reader.backend.workspace.stages.begin("checking")
    id_types = {"id": ids.id_type(vertices, "id", "vertices")}
    id_types.update({end: ids.id_type(edges, end, "edges") for end in ENDS})
    common = common_type(id_types.values())
    vertices, edges = ids.cast_to(vertices, common), ids.cast_to(edges, common)
    checked, of_vertices = checked_vertices(vertices, settings, reader.notes)
    # Distances are left out, since their last bits differ between machines.
    terms = validation.digest_terms(edges.columns)
    if distances:
        edges = costs.with_distances(
            edges, vertices, None if distances == "required" else reader.notes
        )
    kind = "int" if of_vertices["longest"] <= _DIGITS["int"] else "bigint"
    if of_vertices["numerals"] == of_vertices["rows"]:
        terms["numerals"] = aggregates.count_if(
            all_of(col(x).is_numeral(_DIGITS[kind]) for x in ENDS)
        )
    terms |= {end: aggregates.approx_count_distinct(end) for end in ENDS}
    of_edges = validation.verify(edges, "edges", ENDS, ["weight", "cost"], **terms)
    weights = [name for name in ("weight", "cost") if name in edges.columns]
    if settings.log_cost and "cost" in weights:
        edges = edge_table.with_log_costs(edges)
    return Graph(
        vertices=checked,
        edges=edges.select(*ENDS, *weights, *(own_features or ())),
        defaults=default_columns(settings),
        vertex_rows=of_vertices["rows"],
        edge_rows=of_edges["rows"],
        distinct_ends=max(of_edges[end] for end in ENDS),
        id_bytes=8 + of_vertices["bytes"] / of_vertices["rows"],
        id_types=id_types,
        digest=f"{validation.digest(of_vertices)}/{validation.digest(of_edges)}",
        features=own_features or {},
        integer_id_type=kind if of_edges.get("numerals") == of_edges["rows"] else None,
    )


def checked_vertices(vertices: Relation, settings: Settings, notes: Notes) -> tuple[Relation, Row]:
    """Check the vertices. Return the columns that a fit uses, and aggregates of their ids."""
    if not settings.has_prior and set(PRIORS) & set(vertices.columns):
        raise InputError("--alpha 1 --beta 0 fits without a prior: leave out the prior's columns.")
    traffic = traffic_columns(vertices.columns)
    has_text = is_text(vertices.types["id"])
    length = col("id").octet_length() if has_text else lit(0)
    found = validation.verify_nodes(
        vertices,
        "vertices",
        [*traffic, *BESIDE_TRAFFIC],
        bytes=aggregates.total(length),
        longest=aggregates.greatest(length),
        numerals=aggregates.count_if(
            col("id").is_numeral(_DIGITS["bigint"]) if has_text else lit(False)
        ),
        **validation.digest_terms(vertices.columns),
    )
    if (
        "load" in vertices.columns
        and not (known := vertices.where(col("load").is_not_null())).is_empty()
    ):
        validation.verify(known, "vertices", ["id"], ["load"])
    roles = _traffic_roles(vertices.columns, notes) if traffic else {}
    roles |= {
        name: name
        for name in (*BESIDE_TRAFFIC, "listed", "load", *NO_COUNT.values())
        if name in vertices.columns
    }
    used = {role: col(own) for role, own in roles.items()}
    return vertices.select("id", *key_roles(vertices.columns), **used), found


def with_start_strengths(graph: Graph, strengths: Relation, name: str) -> Graph:
    """Return the graph with a table's `id` and `strength` as the point to start from."""
    validation.verify_nodes(strengths, name, ["strength"])
    starts = ids.cast_losslessly(strengths, graph.id_type).select("id", start=col("strength"))
    return dataclasses.replace(graph, starts=starts)


def without_empty_zones(graph: Graph, notes: Notes) -> Graph:
    """Remove the edges of targets that have no traffic, as a fit without a prior needs."""
    empty = {**dict.fromkeys((*TRAFFIC, *NO_COUNT.values()), 0), "listed": 1}
    idle = [col(role) == value for role, value in empty.items() if role in graph.vertices.columns]
    if not idle:
        return graph
    zones = (
        graph.vertices.where(all_of(idle)).select(dst=col("id")).join(graph.edges, ["dst"], "semi")
    )
    if not (count := zones.count()):
        return graph
    edges = graph.edges.join(zones, ["dst"], "anti").join(zones.rename(dst="src"), ["src"], "anti")
    if not (rows := edges.count()):
        return graph
    existence.report_empty_zones(count, zones.sort("dst").first("dst", MAX_EXAMPLES), notes)
    return dataclasses.replace(graph, edges=edges.select(*graph.edges.columns), edge_rows=rows)


def merged_edges(edges: Relation, *keys: str) -> Relation:
    """Merge the `copies` of each edge: weights add, and costs and features average by weight."""
    weight = col("weight") if "weight" in edges.columns else lit(1.0)
    sums, means = {"weight": aggregates.total(weight), "copies": aggregates.count()}, {}
    for name in edges.columns:
        if name in ("sample_count", "held_out_count"):  # which each row has in full
            sums[name] = aggregates.greatest(name)
        elif name not in (*ENDS, *keys, "weight"):
            sums[name] = aggregates.total(weight * col(name))
            means[name] = col(name) / col("weight")
    return edges.group_by(*keys, *ENDS, **sums).with_columns(**means)


def merge_repeats(graph: Graph, repeats: int, notes: Notes) -> Graph:
    """Return the graph with its `merged_edges`, and report them."""
    merged = merged_edges(graph.edges)
    most = merged.where(col("copies") > 1).sort(*ENDS, descending="weight").take(MAX_EXAMPLES)
    if most[0]["weight"] == float("inf"):
        raise InputError("The weights of a repeated edge overflow when added. Scale them down.")
    shown = ", ".join(f"{row['src']!r} → {row['dst']!r}" for row in most)
    notes.adjusted(
        "repeated_edges",
        f"Merged {counted(repeats, 'repeated edge')}, adding their weights (e.g. {shown}).",
        amount=repeats,
        examples=[[row["src"], row["dst"]] for row in most],
    )
    return dataclasses.replace(
        graph, edges=merged.drop("copies"), edge_rows=graph.edge_rows - repeats
    )


def _traffic_roles(columns: list[str], notes: Notes) -> dict[str, str]:
    """Return which column serves for each direction, or as `traffic` for both."""
    stand_in = next(role for role in reversed(TRAFFIC) if role in columns)
    absent = [role for role in DIRECTIONS if role not in columns]
    if absent and "entries" not in columns and "exits" not in columns:
        message = f"Used {stand_in} for {' and '.join(absent)}."
        notes.adjusted("traffic_shared", message, column=stand_in)
    if len({stand_in if role in absent else role for role in DIRECTIONS}) == 1:
        return {"traffic": stand_in}
    return {role: stand_in if role in absent else role for role in DIRECTIONS}
