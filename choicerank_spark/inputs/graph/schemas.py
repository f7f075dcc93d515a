"""The fields and schemas of a fit's two tables."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from choicerank_spark.core.traffic import page_views
from choicerank_spark.errors import InputError
from choicerank_spark.inputs.sources.schema import Field, Schema
from choicerank_spark.options.column_names import EdgeColumns, GraphColumns, WeightColumns
from choicerank_spark.options.settings import Settings

DIRECTIONS = ("traffic_in", "traffic_out")
TRAFFIC = (*DIRECTIONS, "traffic")
PRIORS = ("alpha", "beta")
BESIDE_TRAFFIC = ("entries", "exits", *PRIORS)

# The normalised names of the columns that plainly have a role, and so need no flag. At a station's
# gates "entries" are departures, so that name counts only beside one count for both directions.
_TOTAL = "(total|sum|num|numberof)?({})(total|count)?".format
_PLACE = "(stop|station|zone|centroid)?({})(deg|degrees)?".format
PATTERNS = {
    "traffic_in": _TOTAL("arrivals|alightings|offs|attractions"),
    "traffic_out": _TOTAL("departures|boardings|ons|productions"),
    "entries": _TOTAL("entries|entrances"),
    "exits": _TOTAL("exits"),
    "latitude": _PLACE("lat|latitude"),
    "longitude": _PLACE("lon|lng|long|longitude"),
    "name": "(stop|station|zone|node)?name",
    "count": _TOTAL("trips|clicks|riders|rides|journeys|transitions"),  # of a sample
    "weight": "probability",  # of an earlier fit
    "cost": "(dist|distance)(km|m|miles)?|km|miles|minutes|(travel|drive|walk)time(min|minutes)?",
}


def traffic_columns(columns: Collection[str]) -> list[str]:
    """Return those of a table's columns that serve as its traffic. Two are enough."""
    return [role for role in TRAFFIC if role in columns][:2]


def edge_fields(ends: EdgeColumns) -> tuple[Field, Field]:
    """Return the fields for the two ends of an edge."""
    return Field("src", ends.src_column), Field("dst", ends.dst_column)


def weight_fields(names: WeightColumns, costs: bool) -> tuple[Field, ...]:
    """Return the optional fields for an edge's weight and, if `costs` are used, its cost."""
    weight = Field("weight", names.weight_column, numeric=True, required=False)
    cost = Field("cost", names.cost_column, numeric=True, required=False)
    return (weight, cost) if costs and not names.latitude_column else (weight,)


def _are_views(given: Mapping[str, object], directed: bool, settings: Settings) -> bool:
    """Tell whether the named columns make the traffic page views, and refuse those that clash."""
    if given["traffic"] and directed:
        raise InputError("--traffic-column stands for both directions: give it alone.")
    subtracts = bool(given["entries"] or given["exits"])
    page_views.require_views(settings, not directed, subtracts)
    return subtracts or settings.entry_share is not None


def vertex_schema(
    names: GraphColumns, settings: Settings, has_coordinates: bool, finds_columns: bool = False
) -> Schema:
    """Return the schema of a table of vertices, with coordinates if they are wanted.

    If it `finds_columns`, those of the `PATTERNS` are read without being named.
    """
    given = {role: getattr(names, f"{role}_column") for role in (*TRAFFIC, *BESIDE_TRAFFIC)}
    directed = bool(given["traffic_in"] or given["traffic_out"])
    are_views = _are_views(given, directed, settings)
    roles = ["traffic"] if given["traffic"] or are_views else list(TRAFFIC)
    roles += [role for role in BESIDE_TRAFFIC if given[role]]
    if finds_columns and not directed and settings.entry_share is None:
        roles += [role for role in ("entries", "exits") if not given[role]]
    aliases = {"traffic": ("views",)} if are_views else {}
    numbers = (
        Field(
            role,
            given[role],
            numeric=True,
            required=False,
            aliases=aliases.get(role, ()),
            pattern=PATTERNS.get(role, "") if finds_columns else "",
            unless=DIRECTIONS if role in BESIDE_TRAFFIC else (),
        )
        for role in roles
    )
    fields = (
        Field("id", names.id_column),
        *numbers,
        *(coordinate_fields(names) if has_coordinates else ()),
    )
    return Schema("vertices", fields, one_of=TRAFFIC, roles_by_width={2: ("id", "traffic")})


def has_cost_columns(names: WeightColumns) -> bool:
    """Tell whether a column of costs or of coordinates is named."""
    return bool(names.cost_column or names.latitude_column or names.longitude_column)


def coordinate_fields(names: WeightColumns) -> tuple[Field, Field]:
    """Return the fields for a vertex's latitude and longitude."""
    north, east = (
        Field(role, getattr(names, f"{role}_column"), True, required=False, pattern=PATTERNS[role])
        for role in ("latitude", "longitude")
    )
    return north, east


def name_field(given: str | None) -> Field:
    """Return the field for a vertex's name. A column `name` may be the id or a key instead."""
    return Field(
        "name",
        given,
        required=False,
        may_be_elsewhere=True,
        pattern=PATTERNS["name"],
        unless=("name",),
    )


def transition_schema(
    ends: EdgeColumns, count_column: str | None, extra: tuple[Field, ...] = ()
) -> Schema:
    """Return the columns of a table of transitions, with any `extra` ones."""
    fields = (*edge_fields(ends), Field("count", count_column, numeric=True), *extra)
    return Schema("transitions", fields, roles_by_width={3: ("src", "dst", "count")})
