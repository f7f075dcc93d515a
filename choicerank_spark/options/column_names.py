"""The options that name the columns of the input tables."""

from __future__ import annotations

from dataclasses import dataclass

from choicerank_spark.options.declare import OptionGroup, Topic, option


@dataclass(frozen=True, kw_only=True)
class EdgeColumns(OptionGroup):
    """Names of the columns of an edge table. In a text file with no header, positions from 1."""

    src_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the edges' source.", if_unset="`src`"
    )
    dst_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the edges' target.", if_unset="`dst`"
    )


@dataclass(frozen=True, kw_only=True)
class CountColumns(OptionGroup):
    """The name of the column of counts in a table of transitions."""

    count_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the transitions' count.", if_unset="`count`"
    )


@dataclass(frozen=True, kw_only=True)
class WeightColumns(OptionGroup):
    """Names of the columns that weigh the edges, and of the vertices' id."""

    weight_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the edges' weight, which is optional.", if_unset="`weight`"
    )
    cost_column: str | None = option(
        None,
        str,
        Topic.COSTS,
        "Name the edges' cost. Without one, costs are kilometres between the nodes.",
        if_unset="`cost`",
    )
    id_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the vertices' id.", if_unset="`id`"
    )
    latitude_column: str | None = option(
        None,
        str,
        Topic.COSTS,
        "Name the vertices' latitude, in degrees north.",
        if_unset="`latitude`",
    )
    longitude_column: str | None = option(
        None,
        str,
        Topic.COSTS,
        "Name the vertices' longitude, in degrees east.",
        if_unset="`longitude`",
    )


@dataclass(frozen=True, kw_only=True)
class TrafficColumns(OptionGroup):
    """Names of the columns that describe a node."""

    traffic_in_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the arrivals.", if_unset="`traffic_in`"
    )
    traffic_out_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the departures.", if_unset="`traffic_out`"
    )
    traffic_column: str | None = option(
        None, str, Topic.COLUMNS, "Name one count for both, such as views.", if_unset="`traffic`"
    )
    entries_column: str | None = option(
        None, str, Topic.TRAFFIC, "Name the views that began a visit."
    )
    exits_column: str | None = option(
        None, str, Topic.TRAFFIC, "Name the views that ended a visit."
    )
    alpha_column: str | None = option(
        None, str, Topic.SOLVER, "Give each node its own `--alpha`, from this column."
    )
    beta_column: str | None = option(
        None, str, Topic.SOLVER, "Give each node its own `--beta`, from this column."
    )


@dataclass(frozen=True, kw_only=True)
class GraphColumns(TrafficColumns, WeightColumns, EdgeColumns):
    """Names of the columns of a fit's two tables."""


@dataclass(frozen=True, kw_only=True)
class ChangeColumns(EdgeColumns):
    """Names of the columns of the tables that `predict` takes."""

    weight_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the added edges' weight.", if_unset="`weight`"
    )
    cost_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the added edges' cost.", if_unset="`cost`"
    )
    id_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the vertices' id.", if_unset="`id`"
    )
    traffic_out_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the departures.", if_unset="`traffic_out`"
    )
    traffic_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the views, in place of departures.", if_unset="`traffic`"
    )
    exits_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the views that ended a visit."
    )


@dataclass(frozen=True, kw_only=True)
class RawColumns(OptionGroup):
    """The options of `prepare` that apply to one format only."""

    start_time_column: str | None = option(
        None, str, Topic.RAW, "Name the time at which a trip began.", if_unset="the usual names"
    )
    end_time_column: str | None = option(
        None, str, Topic.RAW, "Name the time at which a trip ended.", if_unset="the usual names"
    )
    duration_column: str | None = option(
        None, str, Topic.RAW, "Name a trip's duration.", if_unset="the usual names"
    )
    trip_id_column: str | None = option(
        None,
        str,
        Topic.RAW,
        "Name the id by which copies of a trip are found.",
        if_unset="the usual names",
    )
    transpose: bool = option(
        False,
        bool,
        Topic.RAW,
        "Take a matrix's columns as the sources, and its rows as the targets.",
    )


@dataclass(frozen=True, kw_only=True)
class TargetColumns(OptionGroup):
    """The name of the column that holds the stationary distribution, for `invert`."""

    traffic_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the stationary distribution.", if_unset="`traffic`"
    )
