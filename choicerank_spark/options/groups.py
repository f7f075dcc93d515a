"""Options beyond the model's. Each is a keyword argument and, with dashes, a flag."""

from __future__ import annotations

import codecs
import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from choicerank_spark.errors import InputError
from choicerank_spark.options.settings import Settings, check_kinds, option, require, same_as

ENGINES = ("auto", "graphframes", "sql", "blocks", "local")
DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class JobOptions:
    """Where a command works and writes."""

    overwrite: bool = option(False, bool, "replace an earlier output, once the new one is whole")
    scratch: Any = option(None, str, "folder for temporary data that every executor reaches")

    def __post_init__(self) -> None:
        check_kinds(self)


@dataclass(frozen=True)
class EngineOptions:
    """What passes the messages."""

    engine: str = option("auto", ENGINES, "where the edges and the nodes live")
    partitions: int | None = option(
        None, int, "partitions of the edges; by default from their size"
    )

    def __post_init__(self) -> None:
        check_kinds(self)
        require(
            self.partitions is None or self.partitions > 0,
            "partitions",
            self.partitions,
            "positive",
        )


@dataclass(frozen=True)
class FitOptions:
    """Where a fit starts, and what it writes beside the estimate."""

    warm_start: Any = option(None, str, "an earlier output whose strengths to start from")
    groups: bool = option(False, bool, "add each node's group to the vertices")
    report: bool = option(False, bool, "write report.html into the output")
    checkpoint_dir: Any = option(
        None, str, "durable folder for saved state; default: by the output"
    )
    checkpoint_seconds: float = option(120.0, float, "save the state this often")
    restart: bool = option(False, bool, "discard saved state and begin again")

    def __post_init__(self) -> None:
        check_kinds(self)
        require(
            self.checkpoint_seconds >= 0, "checkpoint_seconds", self.checkpoint_seconds, "0 or more"
        )


@dataclass(frozen=True)
class EdgeColumns:
    """Names of the columns of an edge table. In a text file with no header, positions from 1."""

    src_column: str | None = option(None, str, "edges: the source (src)")
    dst_column: str | None = option(None, str, "edges: the target (dst)")


@dataclass(frozen=True)
class CountColumns:
    """The column that makes an edge table a table of transitions."""

    count_column: str | None = option(None, str, "transitions: how many (count)")


@dataclass(frozen=True)
class WeightColumns:
    """Names of the columns that weigh the edges, and of the vertices' id."""

    weight_column: str | None = option(None, str, "edges: the weight (weight, if there is one)")
    cost_column: str | None = option(None, str, "edges: the cost (cost, else km between vertices)")
    id_column: str | None = option(None, str, "vertices: the id (id)")
    latitude_column: str | None = option(None, str, "vertices: degrees north (latitude)")
    longitude_column: str | None = option(None, str, "vertices: degrees east (longitude)")


@dataclass(frozen=True)
class TrafficColumns:
    """Names of the columns that describe a node."""

    traffic_in_column: str | None = option(None, str, "vertices: arrivals (traffic_in)")
    traffic_out_column: str | None = option(None, str, "vertices: departures (traffic_out)")
    traffic_column: str | None = option(None, str, "vertices: one count for both (traffic)")
    alpha_column: str | None = option(None, str, "vertices: each node's own alpha")
    beta_column: str | None = option(None, str, "vertices: each node's own beta")


@dataclass(frozen=True)
class TextOptions:
    """How text files are written. What is left out is detected."""

    encoding: str | None = option(None, str, "such as utf-8, cp1252 or shift_jis")
    delimiter: str | None = option(None, str, "one character, or tab or space")
    decimal: str | None = option(None, ("point", "comma"), "the decimal mark")
    header: bool | None = option(None, bool, "whether the first row names the columns")
    quoted: bool | None = option(None, bool, "whether double quotes enclose values")

    def __post_init__(self) -> None:
        check_kinds(self)
        mark = self.delimiter_mark
        require(mark is None or len(mark) == 1, "delimiter", mark, "one character, tab or space")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            require(False, "encoding", self.encoding, "an encoding such as utf-8 or cp1252")

    @property
    def delimiter_mark(self) -> str | None:
        """Return the delimiter as a character."""
        return DELIMITERS.get(self.delimiter or "", self.delimiter)


FORMATS = ("counts", "clickstream", "sessions", "trips")


@dataclass(frozen=True)
class Filters:
    """What `prepare` drops beyond rows that it cannot use."""

    round_trips: bool = option(True, bool, "keep transitions from a node to itself")
    max_duration: float | None = option(None, float, "trips: the longest, in seconds (paper: 3600)")
    min_count: float | None = option(None, float, "drop pairs with fewer transitions in all")
    min_per_day: float | None = option(None, float, "trips: the same, for each day seen (paper: 1)")

    def __post_init__(self) -> None:
        check_kinds(self)
        for name in ("max_duration", "min_count", "min_per_day"):
            require((getattr(self, name) or 0) >= 0, name, getattr(self, name), "0 or more")


@dataclass(frozen=True)
class Limits:
    """When a steady-state inversion stops."""

    tol: float = same_as(Settings, "tol")
    max_rounds: int | None = same_as(Settings, "max_rounds")
    accept_unconverged: bool = same_as(Settings, "accept_unconverged")


@dataclass(frozen=True)
class TargetColumns:
    """The column of a stationary distribution."""

    traffic_column: str | None = option(None, str, "vertices: the distribution (traffic)")


# The groups that each function takes, in the order in which it unpacks them.
GRAPH_COLUMNS = (EdgeColumns, WeightColumns, TrafficColumns)
FIT = (Settings, EngineOptions, FitOptions, JobOptions, TextOptions, *GRAPH_COLUMNS)
CHECK = (Settings, EngineOptions, JobOptions, TextOptions, *GRAPH_COLUMNS)
INVERT = (Limits, EngineOptions, JobOptions, TextOptions, EdgeColumns, WeightColumns, TargetColumns)
PREPARE = (Filters, JobOptions, TextOptions, EdgeColumns, CountColumns)
EVALUATE = (
    Settings,
    EngineOptions,
    JobOptions,
    TextOptions,
    EdgeColumns,
    CountColumns,
    WeightColumns,
)


def parse(given: Mapping[str, Any], *groups: type) -> list[Any]:
    """Deal keyword arguments out to their groups of options."""
    known = {field.name: group for group in groups for field in fields(group)}
    for name in given.keys() - known.keys():
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are: {', '.join(known)}."
        raise InputError(f"There is no option {name!r}. {hint}")
    return [group(**{k: x for k, x in given.items() if known[k] is group}) for group in groups]
