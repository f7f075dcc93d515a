"""The two tables of a fit, checked and in the form that every engine takes."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from choicerank_spark.core import support
from choicerank_spark.core.columns import defaults
from choicerank_spark.core.notes import Facts, Notes
from choicerank_spark.errors import EXAMPLES, InputError, counted
from choicerank_spark.inputs import coordinates, one_pass, validation
from choicerank_spark.inputs.columns import NAMED_ONLY, TRAFFIC
from choicerank_spark.inputs.held import Held
from choicerank_spark.inputs.sources import Reader
from choicerank_spark.options.settings import Settings
from choicerank_spark.spark.room import Room

FEW_EDGES = 250_000


@dataclass(frozen=True)
class Graph:
    """Checked input, with one type of id throughout."""

    vertices: DataFrame  # id, the traffic as `core.columns` has it, and perhaps alpha and beta
    edges: DataFrame  # src, dst, and perhaps weight, cost and those named below
    defaults: dict[str, float]  # for node columns that are absent, and nodes without a row
    vertex_rows: int
    edge_rows: int
    distinct_ends: int  # roughly
    id_bytes: float
    id_types: dict[str, T.DataType]  # of id, src and dst, as they were given
    digest: str
    starts: DataFrame | None = None  # id, start
    places: DataFrame | None = None  # id, latitude, longitude: for the output, not for the fit
    features: dict[str, str] = field(default_factory=dict)  # edge columns, and the user's names
    sample: Facts | None = None  # its sizes, once the edges have its `seen` and `held`
    structure: bool = False  # whether engines add the features of `core.structure`
    url_host: str | None = None  # set if the ids were respelled by `urls`
    numerals: str | None = None  # "int" or "long", if the ids are text that spells such, as in CSV
    # What the check brought to the driver, and of which frames. Copies of the graph share it.
    held: list[tuple[DataFrame, DataFrame, Held]] = field(default_factory=list, compare=False)

    def take_held(self) -> Held | None:
        """Hand over the rows on the driver, if they are still the graph's. Many are given once."""
        if not self.held:
            return None
        vertices, edges, held = self.held[0] if self.edge_rows < FEW_EDGES else self.held.pop()
        if vertices is not self.vertices or edges is not self.edges:
            return None
        return dataclasses.replace(held, pieces=list(held.pieces))

    def keyed(self, frame: DataFrame, *roles: str) -> DataFrame:
        """Give ids the type on which they join and travel fastest. A cast brings them back."""
        kind = self.numerals
        return frame.withColumns({x: F.col(x).cast(kind) for x in roles}) if kind else frame


def checked_graph(
    vertices: DataFrame,
    edges: DataFrame,
    settings: Settings,
    reader: Reader,
    own_features: dict[str, str] | None = None,
    located: bool = False,
) -> Graph:
    """Check tables whose columns are named by role. If `located`, costs are distances."""
    reader.stages.begin("checking")
    files = reader.stored(vertices), None if located else reader.stored(edges)
    id_types = {"id": validation.id_type(vertices, "id", "vertices")}
    id_types.update({end: validation.id_type(edges, end, "edges") for end in ("src", "dst")})
    common = validation.common_id_type(list(id_types.values()))
    vertices = vertices.withColumn("id", F.col("id").cast(common))
    edges = edges.withColumns({end: F.col(end).cast(common) for end in ("src", "dst")})
    numbers, at_once, of_vertices = _numbers(vertices.columns, settings), None, None
    if located:
        of_vertices = _check_vertices(vertices, common, numbers)
        edges = coordinates.with_distances(edges, vertices)
    if reader.may_hold:
        scans = one_pass.Scan(vertices, files[0]), one_pass.Scan(edges, files[1])
        room = Room.of(vertices.sparkSession)
        at_once = one_pass.check(scans[0], numbers, scans[1], room, reader.stages)
    if at_once:
        held, of_vertices, of_edges = at_once
    else:
        of_vertices = of_vertices or _check_vertices(vertices, common, numbers)
        held, of_edges = None, _check_edges(edges, of_vertices)
    named = {name: name for name in NAMED_ONLY if name in vertices.columns}
    roles = _directions(vertices.columns, reader.notes) | named
    weights = [name for name in ("weight", "cost") if name in edges.columns]
    vertices = vertices.select("id", *(F.col(own).alias(role) for role, own in roles.items()))
    edges = edges.select("src", "dst", *weights, *(own_features or ()))
    if held is not None:
        held.vertices = pa.table({role: held.vertices[own] for role, own in roles.items()})
        held.pieces = [{name: piece[name] for name in edges.columns} for piece in held.pieces]
    return Graph(
        vertices=vertices,
        edges=edges,
        defaults=defaults(settings),
        vertex_rows=of_vertices["rows"],
        edge_rows=of_edges["rows"],
        distinct_ends=of_edges["ends"],
        id_bytes=of_vertices["id_bytes"],
        id_types=id_types,
        digest=f"{of_vertices['digest']}/{of_edges['digest']}",
        features=own_features or {},
        numerals=of_edges.get("numerals"),
        held=[(vertices, edges, held)] if held else [],
    )


def starting_from(graph: Graph, strengths: DataFrame, name: str) -> Graph:
    """Begin at the `id` and `strength` of a table. Nodes that it lacks start cold."""
    validation.verify_nodes(strengths, name, ["strength"])
    starts = validation.ids_as(strengths, ["id"], graph.vertices.schema["id"].dataType)
    starts = starts.selectExpr("id", "strength AS start")
    return dataclasses.replace(graph, starts=starts)


def without_empty_zones(graph: Graph, notes: Notes) -> Graph:
    """For a fit without a prior, cut off the nodes with no traffic that an edge leads to."""
    idle = " AND ".join(f"{role} = 0" for role in TRAFFIC if role in graph.vertices.columns)
    zones = graph.vertices.where(idle).selectExpr("id AS dst").join(graph.edges, "dst", "left_semi")
    count = zones.count()
    edges = graph.edges.join(zones, "dst", "anti").join(zones.toDF("src"), "src", "anti")
    if not count or not (rows := edges.count()):
        return graph
    support.report_empty_zones(count, [x.dst for x in zones.sort("dst").take(EXAMPLES)], notes)
    return dataclasses.replace(graph, edges=edges.select(graph.edges.columns), edge_rows=rows)


def merge_repeats(graph: Graph, repeats: int, notes: Notes) -> Graph:
    """Merge rows of the same edge: weights add, and costs and features average by weight."""
    edges = graph.edges
    weight = F.col("weight") if "weight" in edges.columns else F.lit(1.0)
    sums = [F.sum(weight).alias("weight"), F.count("*").alias("copies")]
    for name in edges.columns[2:]:
        if name in ("seen", "held"):  # which each row has in full
            sums.append(F.max(name).alias(name))
        elif name != "weight":
            sums.append((F.sum(weight * F.col(name)) / F.sum(weight)).alias(name))
    merged = edges.groupBy("src", "dst").agg(*sums)
    most = merged.where("copies > 1").orderBy(F.desc("weight"), "src", "dst").take(EXAMPLES)
    if most[0].weight == float("inf"):
        raise InputError("The weights of a repeated edge overflow when added. Scale them down.")
    shown = ", ".join(f"{row.src!r} → {row.dst!r}" for row in most)
    notes.adjusted(
        "repeated_edges",
        f"Merged {counted(repeats, 'repeated edge')}, adding their weights (e.g. {shown}).",
        amount=repeats,
        examples=[[row.src, row.dst] for row in most],
    )
    return dataclasses.replace(
        graph, edges=merged.drop("copies"), edge_rows=graph.edge_rows - repeats
    )


def _numbers(columns: list[str], settings: Settings) -> list[str]:
    """Return the vertices' numbers that are used, and so must be sound."""
    if not settings.has_prior and {"alpha", "beta"} & set(columns):
        raise InputError("--alpha 1 --beta 0 fits without a prior: leave out the prior's columns.")
    used = [role for role in TRAFFIC[:2] if role in columns]
    return [*(used if len(used) == 2 else TRAFFIC), *NAMED_ONLY]


def _check_edges(edges: DataFrame, of_vertices: Facts) -> Facts:
    distinct = F.greatest(*(F.approx_count_distinct(end, 0.1) for end in ("src", "dst")))
    kind = "int" if of_vertices["longest"] <= 9 else "long"
    is_likely = of_vertices["numerals"] == of_vertices["rows"]
    numerals = _spells("src", kind) & _spells("dst", kind) if is_likely else F.lit(False)
    facts = {"ends": distinct, "numerals": F.count_if(numerals)}  # bool_and tests a row twice
    found = validation.verify(edges, "edges", ["src", "dst"], ["weight", "cost"], **facts)
    return {**found, "numerals": kind if found["numerals"] == found["rows"] else None}


def _check_vertices(vertices: DataFrame, id_type: T.DataType, numbers: list[str]) -> Facts:
    is_text = isinstance(id_type, T.StringType)
    id_bytes = F.avg(F.octet_length("id") + 8) if is_text else F.lit(8.0)
    numerals = F.col("id").rlike(r"\A(?:0|[1-9]\d{0,17})\z") if is_text else F.lit(False)
    longest = F.max(F.octet_length("id")) if is_text else F.lit(0)
    facts = {"id_bytes": id_bytes, "numerals": F.count_if(numerals), "longest": longest}
    return validation.verify_nodes(vertices, "vertices", numbers, **facts)


def _spells(role: str, kind: str) -> Column:
    """Test ids that are likely numerals. A cast beats a pattern, but one that fails is slow."""
    return F.expr(f"{role} < ':' AND string(try_cast({role} AS {kind})) <=> {role}")


def _directions(columns: list[str], notes: Notes) -> dict[str, str]:
    """Let `traffic`, or the one direction given, stand for a direction that is absent."""
    stand_in = next(role for role in reversed(TRAFFIC) if role in columns)
    absent = [role for role in TRAFFIC[:2] if role not in columns]
    if absent and "entries" not in columns and "exits" not in columns:
        message = f"Used {stand_in} for {' and '.join(absent)}."
        notes.adjusted("traffic_shared", message, column=stand_in)
    if len({stand_in if role in absent else role for role in TRAFFIC[:2]}) == 1:
        return {"traffic": stand_in}
    return {role: stand_in if role in absent else role for role in TRAFFIC[:2]}
