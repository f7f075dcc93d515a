"""The options other than the model's, in the groups that commands share."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

from choicerank_spark.errors import InputError
from choicerank_spark.options.addresses import local_path_or_none
from choicerank_spark.options.declare import (
    Conditions,
    OptionGroup,
    checked_count,
    flag,
    option,
    parse_conditions,
    parse_names,
    require,
)
from choicerank_spark.options.topics import Topic

if TYPE_CHECKING:
    from choicerank_spark.options.data import HasTables, Path, Source

EngineName = Literal["auto", "graphframes", "sql", "blocks", "local"]
RawFormat = Literal["counts", "clickstream", "sessions", "trips", "matrix"]
DecimalMark = Literal["point", "comma"]
ENGINES, FORMATS = get_args(EngineName), get_args(RawFormat)
DEFAULT_TOP = 10
DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """Whether an output may be replaced, and where temporary data goes."""

    overwrite: bool = option(
        False, bool, Topic.OUTPUT, "Replace an earlier output, once the new one is complete."
    )
    scratch: Path | None = option(
        None,
        str,
        Topic.SPARK,
        "Keep temporary data in this folder, which every executor must reach.",
        value_name="FOLDER",
    )


@dataclass(frozen=True, kw_only=True)
class EngineOptions(OptionGroup):
    """Which engine passes the messages, and on how many partitions."""

    engine: EngineName = option(
        "auto",
        ENGINES,
        Topic.SPARK,
        "Run the rounds on this engine. `auto` chooses by the graph's size and the session.",
    )
    partitions: int | None = option(
        None,
        int,
        Topic.SPARK,
        "Split the edges into this many partitions. `local` has none.",
        if_unset="from the graph's size",
    )

    def check(self) -> None:
        require(
            self.partitions is None or self.partitions > 0,
            "partitions",
            self.partitions,
            "positive",
        )


@dataclass(frozen=True, kw_only=True)
class ReportOptions(OptionGroup):
    """Whether a fit writes its HTML report."""

    report: bool = option(
        False, bool, Topic.OUTPUT, "Add `report.html`, with a search, diagrams and a map."
    )


@dataclass(frozen=True, kw_only=True)
class ShowOptions(OptionGroup):
    """How much `show` lists, and the files that it writes."""

    top: int | None = option(
        None,
        int,
        Topic.OUTPUT,
        "List this many edges. For a node, list this many each way.",
        if_unset=f"{DEFAULT_TOP}, or all with `--csv`",
    )
    edges_where: Conditions | None = option(
        None,
        list,
        Topic.PARTS,
        "After a fit with `--by`, show only the part with this key. `!=` leaves a part out.",
        value_name="KEY=VALUE",
    )
    csv: Path | None = option(
        None,
        str,
        Topic.OUTPUT,
        "Write the edges to this file on this machine, for a spreadsheet.",
        value_name="FILE",
    )
    report: Path | None = option(
        None,
        str,
        Topic.OUTPUT,
        "Write the report to this HTML file on this machine.",
        value_name="FILE",
    )
    overwrite: bool = option(
        False, bool, Topic.OUTPUT, "Replace the file of `--csv` or `--report` if it exists."
    )

    def check(self) -> None:
        parse_conditions(self.edges_where, "edges_where")
        if self.edges_where and self.report:
            raise InputError("The report has every part: write it without --edges-where.")
        if self.top is not None:
            checked_count("top", self.top)
        if self.csv and self.report and (file := local_path_or_none(self.csv)):
            require(file != local_path_or_none(self.report), "report", self.report, "another file")


@dataclass(frozen=True, kw_only=True)
class FitOptions(ReportOptions):
    """Where a fit starts, where it saves its state, and what it adds to its output."""

    warm_start: Source | HasTables | None = option(
        None,
        str,
        Topic.RERUNS,
        "Start from the strengths of an earlier output, or of a table with `id` and `strength`.",
        value_name="OUTPUT",
    )
    groups: bool = option(False, bool, Topic.OUTPUT, "Add each node's group to the vertices.")
    checkpoint_dir: Path | None = option(
        None,
        str,
        Topic.RERUNS,
        "Save the fit's state in this folder, so that a killed run can resume.",
        value_name="FOLDER",
        if_unset="beside a folder output",
    )
    checkpoint_seconds: float = option(
        120.0, float, Topic.RERUNS, "Save the state this often.", value_name="SECONDS"
    )
    restart: bool = option(False, bool, Topic.RERUNS, "Discard any saved state and begin again.")

    def check(self) -> None:
        require(
            self.checkpoint_seconds >= 0, "checkpoint_seconds", self.checkpoint_seconds, "0 or more"
        )


@dataclass(frozen=True, kw_only=True)
class TableOptions(OptionGroup):
    """Which rows of the two tables are used, and how their ids are matched."""

    all_pairs: bool = option(
        False, bool, Topic.PAIRS, "In place of `--edges`, join each node to every other."
    )
    round_trips: bool = option(
        False, bool, Topic.PAIRS, "With `--all-pairs`, also join each node to itself."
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
        "With `--url-ids`, keep these parameters of the query, since they tell pages apart.",
        value_name="NAMES",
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
        for name, needed in (("round_trips", "all_pairs"), ("keep_query", "url_ids")):
            if getattr(self, name) and not getattr(self, needed):
                raise InputError(f"{flag(name)} goes with {flag(needed)}: add it, or give neither.")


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
class TextOptions(OptionGroup):
    """How text files and workbooks are written. An option that is left out is detected."""

    encoding: str | None = option(
        None,
        str,
        Topic.FILES,
        "Name the text's encoding, such as `utf-8`, `cp1252` or `shift_jis`.",
        value_name="NAME",
        if_unset="detected",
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
