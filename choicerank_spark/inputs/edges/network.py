"""`--network`: read the links of a track, and pair the counted nodes by the shortest way."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from choicerank_spark.core.columns import ENDS, NO_COUNT
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.shortest_paths import MAX_COST, Network
from choicerank_spark.core.traffic.adjustments import plain_spelling
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.edges import costs, edge_table
from choicerank_spark.inputs.edges.all_pairs import MAX_NODES
from choicerank_spark.inputs.graph import schemas
from choicerank_spark.inputs.graph.graph_arrays import contiguous
from choicerank_spark.inputs.sources import ids, total_rows, validation
from choicerank_spark.inputs.sources.reader import Reader, report_found
from choicerank_spark.inputs.sources.schema import COORDINATES, Field, Schema
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.options.data import Source
from choicerank_spark.options.declare import parse_conditions
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import any_of, col, lit
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.relations.types import common_type

# A link has no other number than its cost, so more names are plain for it than on an edge.
_COST_NAME = (
    f"{schemas.PATTERNS['cost']}|length(km|m|miles)?|met(er|re)s|mins?|seconds|secs?"
    "|((run|running|travel)?time|duration)(min|mins|minutes|s|sec|secs|seconds)?"
)


def read(reader: Reader, source: Source, options: GraphOptions) -> Relation:
    """Return the rows of a network's table, with their `cost` if they have one."""
    names = options.columns
    cost = Field("cost", names.cost_column, numeric=True, required=False, pattern=_COST_NAME)
    schema = Schema(
        "network",
        (*schemas.edge_fields(names), cost),
        roles_by_width={2: ENDS, 3: (*ENDS, "cost")},
        where=parse_conditions(options.tables.edges_where, "edges_where"),
    )
    rows = reader.table(source, schema)
    report_found(reader, schema, rows, {"cost": "links' costs"})
    return rows


def checked_links(
    rows: Relation, nodes: Iterable[Relation], options: GraphOptions, reader: Reader
) -> Relation:
    """Return one row with a `cost` for each link and direction. The nodes may have coordinates."""
    notes, rows = reader.notes, ids.with_one_type(rows, "network")
    is_loop = (col("src") == col("dst")).is_true()
    open_rows = edge_table.without_absent_edges(rows, notes).where(~is_loop)
    validation.verify(open_rows, "network", ENDS, ["cost"])
    if rows.join(_reversed(rows).where(col("src") != col("dst")), ENDS, "semi").is_empty():
        notes.adjusted("links_both_ways", "No link has its reverse listed, so all run both ways.")
        open_rows = union([open_rows, _reversed(open_rows)])
    if "cost" not in rows.columns:
        open_rows = _with_costs(open_rows, nodes, options, reader)
    links = open_rows.group_by(
        *ENDS, cost=aggregates.least("cost"), most=aggregates.greatest("cost")
    )
    if repeats := links.where(col("most") > col("cost")).count():
        message = f"Kept the least of the costs of {counted(repeats, 'link')} with several rows."
        notes.adjusted("repeated_links", message, amount=repeats)
    return reader.backend.materialize(links.drop("most").in_order(), keep=True)


def _reversed(links: Relation) -> Relation:
    return links.rename(src="dst", dst="src")


def _with_costs(
    links: Relation, nodes: Iterable[Relation], options: GraphOptions, reader: Reader
) -> Relation:
    """Give the links their lengths in kilometres, or 1 each if no node has coordinates."""
    placed = [
        ids.cast_to(x, "string").select("id", *COORDINATES)
        for x in nodes
        if costs.has_coordinates(x)
    ]
    if not placed:
        others = listing(reader.unused["network"][:MAX_EXAMPLES])
        hint = f" To use one of its columns {others}, give --cost-column." if others else ""
        reader.notes.adjusted(
            "link_costs", f"The network has no costs, so each link costs 1.{hint}"
        )
        return links.with_columns(cost=lit(1.0))
    reader.notes.adjusted("link_costs", "Took the links' costs as kilometres between their ends.")
    places = union(placed).group_by("id", **{x: aggregates.mean(x) for x in COORDINATES})
    notes = None if costs.are_required(options) else reader.notes
    links = costs.with_distances(links, ids.cast_losslessly(places, links.types["src"]), notes)
    # Their last bits differ between machines, and saved state has a digest of the costs.
    return links.with_columns(cost=(col("cost") * 1e12).round() / 1e12)


def numbered(links: Relation) -> tuple[pa.Array, Network]:
    """Return the ids of the links' ends, and the network in which they go by their positions."""
    table = links.select(*ENDS, "cost").to_arrow()
    ends = [contiguous(table[end]) for end in ENDS]
    nodes = pc.unique(pa.concat_arrays(ends))
    src, dst = (pc.index_in(x, nodes).to_numpy() for x in ends)
    network = Network(len(nodes), src, dst, table["cost"].to_numpy())
    if (most := network.cost.max()) > MAX_COST * network.median_cost:
        raise InputError(
            f"A link of the network costs {most:g}, beside which the others' costs would be lost "
            "in rounding. Write inf for a link that is closed."
        )
    return nodes, network


def pairs(vertices: Relation, links: Relation, options: GraphOptions, reader: Reader) -> Relation:
    """Return the pairs of counted nodes that a way joins, with the `cost` of the shortest."""
    kind = common_type([ids.id_type(vertices, "id", "vertices"), links.types["src"]])
    nodes, network = numbered(ids.cast_to(links, kind))
    stations = _counted(ids.cast_to(vertices, kind), options)
    found = pc.index_in(stations, nodes)
    _require_stations(stations, nodes)

    is_pair = ~np.eye(len(stations), dtype=bool) | options.tables.round_trips
    cost, placed = np.full(is_pair.shape, np.inf), np.flatnonzero(np.asarray(found.is_valid()))
    cost[np.ix_(placed, placed)] = network.costs_between(found.drop_null().to_numpy())
    _report(stations, is_pair, np.isfinite(cost), reader.notes)
    src, dst = np.nonzero(is_pair & np.isfinite(cost))
    table = pa.table({"src": stations.take(src), "dst": stations.take(dst), "cost": cost[src, dst]})
    return reader.backend.relation(table, is_streamed=True)


def _counted(vertices: Relation, options: GraphOptions) -> pa.Array:
    """Return the ids of the nodes that have traffic, or whose traffic is to be estimated."""
    tests = [total_rows.row_amount(vertices) > 0]
    if options.settings.missing_traffic != "zero":
        lacking = {"listed": 0, **dict.fromkeys(NO_COUNT.values(), 1)}
        tests += [col(name) == x for name, x in lacking.items() if name in vertices.columns]
    rows = vertices.in_order().where(any_of(tests)).select("id")
    if not 2 <= (count := rows.count()) <= MAX_NODES:
        raise InputError(
            f"--network takes 2 to {MAX_NODES:,} nodes that have traffic, and the table has "
            f"{count:,}. Check the table, or give --edges with the pairs that are possible."
        )
    return contiguous(rows.to_arrow()["id"])


def _require_stations(stations: pa.Array, nodes: pa.Array) -> None:
    """Refuse counted nodes that are all off the network, or are so only by their spelling."""
    ours, theirs = ({str(x) for x in some.to_pylist()} for some in (stations, nodes))
    if not ours & theirs:
        raise InputError(
            f"The tables share no id: the network has {listing(sorted(theirs)[:3])} and the "
            f"vertices {listing(sorted(ours)[:3])}. Check --id-column and the ids' spelling."
        )
    junctions = set(map(plain_spelling, theirs - ours))
    if alike := sorted(x for x in ours - theirs if plain_spelling(x) in junctions):
        raise InputError(
            f"The network spells {listing(alike[:MAX_EXAMPLES])} in another way than the vertices "
            "do. Write them alike."
        )


def _report(
    stations: pa.Array, is_pair: NDArray[np.bool_], has_way: NDArray[np.bool_], notes: Notes
) -> None:
    size, lacking = int(is_pair.sum()), is_pair & ~has_way
    if count := int(lacking.sum()):
        first = np.argwhere(lacking)[:MAX_EXAMPLES]
        examples = [(stations[a].as_py(), stations[b].as_py()) for a, b in first.tolist()]
        edge_table.report_absent(count, size, examples, "no way through the network", notes)
        notes.warn(
            f"The network has no way for {count:,} of the {size:,} pairs, such as from "
            f"{examples[0][0]!r} to {examples[0][1]!r}, so they get no trips. Check that no link "
            "is missing, or listed in one direction only."
        )
    message = (
        f"Made {size - count:,} edges, from each counted node to each other by the shortest way."
    )
    notes.adjusted("all_pairs", message, amount=size - count)
