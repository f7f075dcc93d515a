"""Decide which costs a fit uses: a column of the edges, distances from coordinates, or none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from choicerank_spark.core.columns import ENDS, Floats
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs.graph import schemas
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.number_parsing import is_missing
from choicerank_spark.inputs.sources.schema import COORDINATES
from choicerank_spark.options.calls import GraphOptions
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import all_of, coalesce, col, formula, when
from choicerank_spark.relations.relation import Relation

if TYPE_CHECKING:
    from choicerank_spark.inputs.graph.checking import Parts

Distances = Literal["required", "if known"]
EARTH_RADIUS_KM = 6371.0088


def are_required(options: GraphOptions) -> bool:
    """Tell whether the options cannot be followed without costs."""
    settings, is_sampled = options.settings, options.learning.sample is not None
    if settings.cost_decay or settings.mean_cost is not None:
        return True
    return schemas.has_cost_columns(options.columns) and is_sampled and not settings.uses_costs


def are_wanted(options: GraphOptions, edges: Relation | None) -> bool:
    """Tell whether to use costs if there are any. Weights, as of a seed, allow for them already."""
    if are_required(options) or options.is_inversion:
        return are_required(options)
    is_weighted = edges is not None and "weight" in edges.columns
    return options.learning.sample is not None or options.settings.uses_costs or not is_weighted


def kind_of_distances(
    vertices: Relation, parts: Parts | None, options: GraphOptions
) -> Distances | None:
    """Return whether costs that are wanted come from the coordinates, and whether all must."""
    if are_required(options):
        return "required"
    # On a route the counts fix the mean length of a ride.
    if not has_coordinates(vertices) or (parts and parts.are_routes):
        return None
    return (
        None if _are_turned_off(_with_coordinates(vertices), COORDINATES, options) else "if known"
    )


def without_unwanted(edges: Relation, options: GraphOptions, notes: Notes) -> Relation:
    """Drop a column of costs that the fit will not use, and say why."""
    if "cost" not in edges.columns:
        return edges
    if are_wanted(options, edges):
        return edges.drop("cost") if _are_turned_off(edges, ["cost"], options) else edges
    if options.columns.cost_column:
        raise needs_decay()
    notes.adjusted(
        "costs_not_used",
        "The edges have weights, so their costs get no decay. To use both, give --mean-cost or "
        "--cost-decay.",
    )
    return edges.drop("cost")


def _are_turned_off(rows: Relation, roles: Sequence[str], options: GraphOptions) -> bool:
    """Tell whether the decay is 0 and the columns are faulty. Sound ones give the mean cost."""
    is_off = options.settings.cost_decay == 0 and not are_required(options)
    return is_off and not rows.where(~all_of(map(validation.is_valid, roles))).is_empty()


def needs_decay() -> InputError:
    """Return the error for costs that are named beside weights, with nothing to weigh them by."""
    return InputError(
        "Beside weights, costs need a decay: add --cost-decay K, or --mean-cost X or --sample to "
        "find it."
    )


def refuse_half_a_matrix(edges: Relation, vertices: Relation) -> None:
    """Refuse costs that join each two nodes one way only, unless the traffic runs only that way."""
    edges = ids.cast_to(edges, "string")
    pairs = edges.where((col("src") != col("dst")) & (col("cost") > 0)).select(*ENDS)
    if not (nodes := nodes_of_half(pairs.count())):
        return
    is_two_way = not pairs.join(pairs.rename(src="dst", dst="src"), ENDS, "semi").is_empty()
    if is_two_way or ids.ends_of(pairs).count() != nodes:
        return
    departures = "traffic_out" if "traffic_out" in vertices.columns else "traffic"
    if departures in vertices.columns:
        senders = ids.cast_to(vertices, "string").where(col(departures) > 0).select(src=col("id"))
        last = senders.join(pairs.select(src=col("dst")), ["src"], "semi")
        if stuck := last.join(pairs, ["src"], "anti").first("src", 1):
            raise half_a_matrix(stuck[0])


def nodes_of_half(pairs: int) -> int | None:
    """Return the number of nodes that have so many pairs above the diagonal, if it is 3 or more."""
    nodes = (1 + math.isqrt(1 + 8 * pairs)) // 2
    return nodes if nodes > 2 and nodes * (nodes - 1) == 2 * pairs else None


def half_a_matrix(last: object) -> InputError:
    """Return the error for costs in one triangle, in which this node has departures and no way."""
    return InputError(
        f"The costs fill half a matrix: each two nodes have one in one direction only, so the "
        f"departures from {last!r} have none. If the costs hold both ways, fill in the other half. "
        "If not, write inf there."
    )


def with_missing_values_null(rows: Relation) -> Relation:
    """Make a blank or a mark null where a node may lack a number. A misspelt one stays NaN."""
    present = (role for role in (*COORDINATES, "load") if role in rows.columns)
    return rows.with_columns(**{x: when(~is_missing(rows, x), col(x)) for x in present})


def has_coordinates(vertices: Relation) -> bool:
    """Tell whether any vertex has both coordinates."""
    if not set(COORDINATES) <= set(vertices.columns):
        return False
    return not _with_coordinates(vertices).is_empty()


def require_both_coordinates(vertices: Relation) -> None:
    """Refuse vertices that lack one of the coordinates, when the other is named."""
    if not set(COORDINATES) <= set(vertices.columns):
        raise InputError(
            "A map needs both latitude and longitude on the vertices. Name them with "
            "--latitude-column and --longitude-column."
        )


def with_distances(edges: Relation, vertices: Relation, notes: Notes | None = None) -> Relation:
    """Add `cost`, the great-circle distance between an edge's ends in kilometres.

    Given `notes` to report them in, nodes may lack coordinates. Their edges all get the mean
    distance, which tells none of them from another.
    """
    if not set(COORDINATES) <= set(vertices.columns):
        raise InputError(
            "Costs need a cost column on the edges (--cost-column), or latitude and longitude "
            "on the vertices (--latitude-column, --longitude-column); neither was found."
        )
    vertices = _with_coordinates(vertices) if notes else vertices
    ends = ids.ends_of(edges)
    if not (placed := ends.join(vertices, ["id"], "inner" if notes else "left")).is_empty():
        validation.verify(placed.sort("id"), "vertices", ["id"], COORDINATES)
    for end in ENDS:
        named = {end: col("id"), f"{end}_y": col("latitude"), f"{end}_x": col("longitude")}
        edges = edges.join(vertices.select(**named), [end], "left")
    degrees = "src_y", "src_x", "dst_y", "dst_x"
    distance = formula(lambda column: kilometres(*map(column, degrees)))
    unplaced = ends.join(vertices, ["id"], "anti")
    if notes and (count := unplaced.count()):
        distance = when(all_of(col(x).is_not_null() for x in degrees), distance)
        distance = coalesce(distance, edges.aggregate(x=aggregates.mean(distance))["x"] or 0.0)
        examples = unplaced.sort("id").first("id", MAX_EXAMPLES)
        notes.adjusted(
            "no_coordinates",
            f"Used no distance for {counted(count, 'node')} without coordinates "
            f"(e.g. {listing(examples)}).",
            nodes=count,
            examples=examples,
        )
    return edges.with_columns(cost=distance).drop(*degrees)


def _with_coordinates(vertices: Relation) -> Relation:
    return vertices.where(all_of(col(x).is_not_null() for x in COORDINATES))


def kilometres(src_north: Floats, src_east: Floats, dst_north: Floats, dst_east: Floats) -> Floats:
    """Return the great-circle distance between points that are given in degrees."""
    y1, x1, y2, x2 = map(np.radians, (src_north, src_east, dst_north, dst_east))
    haversine = np.sin((y2 - y1) / 2) ** 2 + np.cos(y1) * np.cos(y2) * np.sin((x2 - x1) / 2) ** 2
    distance: Floats = 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))
    return distance
