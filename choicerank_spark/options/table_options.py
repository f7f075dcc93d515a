"""The options that say which tables are read, how they are written, and which rows are used."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

from choicerank_spark.errors import InputError
from choicerank_spark.options.declare import (
    Conditions,
    OptionGroup,
    Topic,
    option,
    parse_conditions,
    parse_names,
    require,
)

if TYPE_CHECKING:
    from choicerank_spark.options.data import HasTables, Pairs, Source

RawFormat = Literal["counts", "clickstream", "sessions", "trips", "matrix"]
MatrixValues = Literal["weights", "costs"]
DecimalMark = Literal["point", "comma"]
FORMATS = get_args(RawFormat)
DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class TableOptions(OptionGroup):
    """Which rows of the two tables are used, and how their ids are matched."""

    all_pairs: bool = option(
        False, bool, Topic.PAIRS, "In place of `--edges`, join each node to every other."
    )
    round_trips: bool = option(
        False, bool, Topic.PAIRS, "With `--all-pairs` or `--network`, join each node to itself too."
    )
    name_column: str | None = option(
        None, str, Topic.COLUMNS, "Name the vertices' names, to show for ids.", if_unset="`name`"
    )
    values: MatrixValues | None = option(
        None,
        get_args(MatrixValues),
        Topic.TABLES,
        "Say what the cells are if `--edges` is a wide matrix.",
        if_unset="`costs` with a decay or a mean cost; otherwise it must be given",
    )
    url_ids: bool = option(
        False,
        bool,
        Topic.TABLES,
        "Match full URLs with paths, and merge those that are the same page.",
    )
    keep_query: str | Sequence[str] | None = option(
        None,
        str,
        Topic.TABLES,
        "With `--url-ids`, keep these parameters of the query on every page.",
        value_name="NAMES",
        if_unset="those by which both tables tell a page's URLs apart",
    )
    sum_repeats: bool = option(
        False, bool, Topic.TABLES, "Add up the rows that a node has in the vertices."
    )
    edges_where: Conditions | None = option(
        None,
        list,
        Topic.TABLES,
        "Keep only the edges with this value. `!=` leaves them out.",
        value_name="COLUMN=VALUE",
    )
    vertices_where: Conditions | None = option(
        None,
        list,
        Topic.TABLES,
        "Keep only the vertices' rows with this value. `!=` leaves them out.",
        value_name="COLUMN=VALUE",
    )

    def check(self) -> None:
        for name in ("edges_where", "vertices_where"):
            parse_conditions(getattr(self, name), name)
        if self.keep_query and not self.url_ids:
            raise InputError("--keep-query goes with --url-ids: add it, or give neither.")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(OptionGroup):
    """The track along which trips run."""

    network: Source | None = option(
        None,
        str,
        Topic.PAIRS,
        "Read the links of a track, `src` and `dst`, from this table. Trips may then join any two "
        "nodes, by the shortest way, and each link gets its load.",
        value_name="TABLE",
    )


@dataclass(frozen=True, kw_only=True)
class TrafficTables(OptionGroup):
    """The traffic as other tables than one with a row for each vertex."""

    departures: Source | None = option(
        None,
        str,
        Topic.TABLES,
        "In place of `--vertices`, read the departures from this table of ids and counts.",
        value_name="TABLE",
    )
    arrivals: Source | None = option(
        None,
        str,
        Topic.TABLES,
        "In place of `--vertices`, read the arrivals from this table of ids and counts.",
        value_name="TABLE",
    )
    departures_where: Conditions | None = option(
        None,
        list,
        Topic.TABLES,
        "Take the rows with this value as the departures.",
        value_name="COLUMN=VALUE",
    )
    arrivals_where: Conditions | None = option(
        None,
        list,
        Topic.TABLES,
        "Take the rows with this value as the arrivals.",
        value_name="COLUMN=VALUE",
    )
    join_vertices: Source | Sequence[Source] | None = option(
        None,
        list,
        Topic.TABLES,
        "Take the columns that the vertices lack from this table.",
        value_name="TABLE",
    )
    order_column: str | None = option(
        None,
        str,
        Topic.PAIRS,
        "With `--all-pairs`, let trips run only forwards, in the order of this column of stop "
        "numbers.",
        if_unset="a column such as `stop_sequence`, if the counts run one way",
    )
    load_column: str | None = option(
        None,
        str,
        Topic.PAIRS,
        "Name the riders on board at each stop of a route, to allow for those who are aboard at "
        "its first stop, or stay past its last.",
    )
    nodes_as_columns: bool = option(
        False, bool, Topic.TABLES, "Read counts that have a column for each node."
    )

    def check(self) -> None:
        for name in ("departures_where", "arrivals_where"):
            parse_conditions(getattr(self, name), name)


@dataclass(frozen=True, kw_only=True)
class PartOptions(OptionGroup):
    """The key columns that split the traffic into parts, such as hours."""

    by: str | Sequence[str] | None = option(
        None,
        str,
        Topic.PARTS,
        "Fit each hour, day or segment on its own traffic.",
        value_name="COLUMNS",
    )

    def check(self) -> None:
        names = [name.casefold() for name in parse_names(self.by)]
        require(len(set(names)) == len(names), "by", self.by, "different columns")
        is_free = not set(names) & {"src", "dst", "probability", "expected_count"}
        require(is_free, "by", self.by, "columns that are not named like those of the output")


@dataclass(frozen=True, kw_only=True)
class SampleOptions(OptionGroup):
    """A sample of observed transitions, and the features whose effect to learn from it."""

    sample: Source | HasTables | None = option(
        None,
        str,
        Topic.LEARNING,
        "Learn from some observed transitions, such as a survey.",
        value_name="TABLE",
    )
    sample_columns: str | Sequence[str] | None = option(
        None,
        str,
        Topic.LEARNING,
        "Name the sample's source, target and optional count.",
        value_name="COLUMNS",
        if_unset="`src,dst,count`",
    )
    feature_columns: str | Sequence[str] | None = option(
        None,
        str,
        Topic.LEARNING,
        "Learn from the sample what effect these columns of the edges have.",
        value_name="COLUMNS",
    )

    def check(self) -> None:
        named = self.sample_columns
        is_right = len(parse_names(named)) in (0, 2, 3)
        require(is_right, "sample_columns", named, "the source, the target and perhaps the count")


@dataclass(frozen=True, kw_only=True)
class DrawnSampleOptions(OptionGroup):
    """A sample that `evaluate` draws from the true counts."""

    sample_share: float | None = option(
        None,
        float,
        Topic.LEARNING,
        "Draw the sample from the true counts, keeping this share of them, such as 0.01.",
        value_name="SHARE",
    )

    def check(self) -> None:
        share = self.sample_share
        require(share is None or 0 < share <= 1, "sample_share", share, "above 0, up to 1")


@dataclass(frozen=True, kw_only=True)
class ChangeOptions(OptionGroup):
    """The changes whose effect `predict` finds."""

    remove_node: object = option(
        None,
        list,
        Topic.DATA,
        "Remove the node that has this id or name, with all its edges.",
        value_name="ID",
    )
    remove_edges: Source | Pairs | None = option(
        None,
        str,
        Topic.DATA,
        "Remove the edges, `src` and `dst`, that this table lists.",
        value_name="TABLE",
    )
    add_edges: Source | Pairs | None = option(
        None,
        str,
        Topic.DATA,
        "Add the edges that this table lists. Each may have a `weight` or a `cost`.",
        value_name="TABLE",
    )
    vertices: Source | Mapping[Any, float] | None = option(
        None,
        str,
        Topic.DATA,
        "Read new departures from this table. A node that it lacks keeps the model's.",
        value_name="TABLE",
    )


@dataclass(frozen=True, kw_only=True)
class TextOptions(OptionGroup):
    """How text files and workbooks are written. An option that is left out is detected."""

    encoding: str | None = option(
        None,
        str,
        Topic.FILES,
        "Name the encoding of files that are not Unicode, such as `cp1252` or `shift_jis`.",
        value_name="NAME",
        if_unset="UTF-8 or UTF-16",
    )
    delimiter: str | None = option(
        None,
        str,
        Topic.FILES,
        "Name what separates the values: one character, `tab` or `space`.",
        value_name="MARK",
        if_unset="detected",
    )
    decimal: DecimalMark | None = option(
        None, get_args(DecimalMark), Topic.FILES, "Name the decimal mark.", if_unset="detected"
    )
    header: bool | None = option(
        None, bool, Topic.FILES, "Say whether the first row names the columns.", if_unset="detected"
    )
    quoted: bool | None = option(
        None, bool, Topic.FILES, "Say whether double quotes enclose values.", if_unset="detected"
    )
    sheet: str | int | None = option(
        None,
        str,
        Topic.FILES,
        "Read this sheet of a workbook, by its name or its number from 1.",
        value_name="SHEET",
        if_unset="detected",
    )

    def check(self) -> None:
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


@dataclass(frozen=True, kw_only=True)
class FilterOptions(OptionGroup):
    """Which rows `prepare` drops, besides those that it cannot use."""

    round_trips: bool = option(True, bool, Topic.RAW, "Keep the transitions from a node to itself.")
    max_duration: float | None = option(
        None,
        float,
        Topic.RAW,
        "Drop trips that took longer than this. The paper uses 3600.",
        value_name="SECONDS",
    )
    min_count: float | None = option(
        None, float, Topic.RAW, "Drop pairs that have fewer transitions than this."
    )
    min_per_day: float | None = option(
        None,
        float,
        Topic.RAW,
        "Drop pairs that have fewer trips a day than this. The paper uses 1.",
    )

    def check(self) -> None:
        for name in ("max_duration", "min_count", "min_per_day"):
            require((getattr(self, name) or 0) >= 0, name, getattr(self, name), "0 or more")
