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

    title = "output"

    overwrite: bool = option(False, bool, "replace an earlier output, once the new one is whole")
    scratch: Path | None = option(
        None, str, "folder for temporary data that every executor reaches"
    )


@dataclass(frozen=True, kw_only=True)
class EngineOptions(OptionGroup):
    """Which engine passes the messages, and on how many partitions."""

    title = "engine"

    engine: EngineName = option("auto", ENGINES, "where the edges and the nodes live")
    partitions: int | None = option(
        None, int, "partitions of the edges; by default from their size"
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

    title = OutputOptions.title

    report: bool = option(False, bool, "add report.html: a search, flow diagrams and a map")


@dataclass(frozen=True, kw_only=True)
class ShowOptions(OptionGroup):
    """How much `show` lists, and the files that it writes."""

    title = "listing and files"

    top: int | None = option(
        None, int, f"list this many edges, or each way ({DEFAULT_TOP}; with --csv, all)"
    )
    edges_where: Conditions | None = option(
        None, list, "of a fit with --by, take this part alone; can be repeated"
    )
    csv: Path | None = option(None, str, "write the edges to this file, for a spreadsheet")
    report: Path | None = option(None, str, "write the report to this HTML file")
    overwrite: bool = option(False, bool, "replace such a file if it exists")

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

    title = "starting, resuming and extras"

    warm_start: Source | HasTables | None = option(
        None, str, "an earlier output whose strengths to start from"
    )
    groups: bool = option(False, bool, "add each node's group to the vertices")
    checkpoint_dir: Path | None = option(
        None, str, "durable folder for saved state; default: by the output"
    )
    checkpoint_seconds: float = option(120.0, float, "save the state this often")
    restart: bool = option(False, bool, "discard saved state and begin again")

    def check(self) -> None:
        require(
            self.checkpoint_seconds >= 0, "checkpoint_seconds", self.checkpoint_seconds, "0 or more"
        )


@dataclass(frozen=True, kw_only=True)
class TableOptions(OptionGroup):
    """Which rows of the two tables are used, and how their ids are matched."""

    title = "tables as they come"

    all_pairs: bool = option(False, bool, "in place of --edges: join each node to each other")
    round_trips: bool = option(False, bool, "with --all-pairs: join each node to itself too")
    url_ids: bool = option(False, bool, "match URLs with paths, merging what becomes one page")
    keep_query: str | Sequence[str] | None = option(
        None, str, "with --url-ids: the query's parameters that tell pages apart, by commas"
    )
    sum_repeats: bool = option(False, bool, "add up the rows of one vertex")
    edges_where: Conditions | None = option(
        None, list, "keep these edges; also with !=; can be repeated"
    )
    vertices_where: Conditions | None = option(None, list, "keep these vertices; likewise")

    def check(self) -> None:
        for name in ("edges_where", "vertices_where"):
            parse_conditions(getattr(self, name), name)
        for name, needed in (("round_trips", "all_pairs"), ("keep_query", "url_ids")):
            if getattr(self, name) and not getattr(self, needed):
                raise InputError(f"{flag(name)} goes with {flag(needed)}: add it, or give neither.")


@dataclass(frozen=True, kw_only=True)
class TrafficTables(OptionGroup):
    """The traffic as other tables than one with a row for each vertex."""

    title = TableOptions.title

    departures: Source | None = option(None, str, "in place of --vertices: id and departures")
    arrivals: Source | None = option(None, str, "and id and arrivals")
    departures_where: Conditions | None = option(None, list, "the rows that are departures")
    arrivals_where: Conditions | None = option(None, list, "the rows that are arrivals")
    join_vertices: Source | Sequence[Source] | None = option(
        None, list, "add the columns that the vertices lack from this table; can be repeated"
    )
    order_column: str | None = option(
        None, str, "with --all-pairs: the order of a route's stops, so that trips run forwards"
    )
    nodes_as_columns: bool = option(False, bool, "the counts have a column for each node")

    def check(self) -> None:
        for name in ("departures_where", "arrivals_where"):
            parse_conditions(getattr(self, name), name)


@dataclass(frozen=True, kw_only=True)
class PartOptions(OptionGroup):
    """The key columns that split the traffic into parts, such as hours."""

    title = TableOptions.title

    by: str | Sequence[str] | None = option(
        None, str, "fit each hour, day or segment on its own traffic: the columns, by commas"
    )

    def check(self) -> None:
        names = [name.casefold() for name in parse_names(self.by)]
        require(len(set(names)) == len(names), "by", self.by, "different columns")
        is_free = not set(names) & {"src", "dst", "probability", "expected_count"}
        require(is_free, "by", self.by, "columns that are not named like those of the output")


@dataclass(frozen=True, kw_only=True)
class SampleOptions(OptionGroup):
    """A sample of observed transitions, and the features whose effect to learn from it."""

    title = "learning from a sample"

    sample: Source | HasTables | None = option(
        None, str, "some observed transitions (src, dst, count), of any size or period"
    )
    sample_columns: str | Sequence[str] | None = option(
        None, str, "its source, target and count, by commas, if they have other names"
    )
    feature_columns: str | Sequence[str] | None = option(
        None, str, "edges: numbers or categories whose effect to learn, by commas"
    )

    def check(self) -> None:
        named = self.sample_columns
        is_right = len(parse_names(named)) in (0, 2, 3)
        require(is_right, "sample_columns", named, "the source, the target and perhaps the count")


@dataclass(frozen=True, kw_only=True)
class DrawnSampleOptions(OptionGroup):
    """A sample that `evaluate` draws from the true counts."""

    title = SampleOptions.title

    sample_share: float | None = option(None, float, "draw the sample: this share of transitions")

    def check(self) -> None:
        share = self.sample_share
        require(share is None or 0 < share <= 1, "sample_share", share, "above 0, up to 1")


@dataclass(frozen=True, kw_only=True)
class EdgeColumns(OptionGroup):
    """Names of the columns of an edge table. In a text file with no header, positions from 1."""

    src_column: str | None = option(None, str, "edges: the source (src)")
    dst_column: str | None = option(None, str, "edges: the target (dst)")


@dataclass(frozen=True, kw_only=True)
class CountColumns(OptionGroup):
    """The name of the column of counts in a table of transitions."""

    count_column: str | None = option(None, str, "transitions: how many (count)")


@dataclass(frozen=True, kw_only=True)
class WeightColumns(OptionGroup):
    """Names of the columns that weigh the edges, and of the vertices' id."""

    weight_column: str | None = option(None, str, "edges: the weight (weight, if there is one)")
    cost_column: str | None = option(None, str, "edges: the cost (cost, else km between vertices)")
    id_column: str | None = option(None, str, "vertices: the id (id)")
    latitude_column: str | None = option(None, str, "vertices: degrees north (latitude)")
    longitude_column: str | None = option(None, str, "vertices: degrees east (longitude)")


@dataclass(frozen=True, kw_only=True)
class TrafficColumns(OptionGroup):
    """Names of the columns that describe a node."""

    traffic_in_column: str | None = option(None, str, "vertices: arrivals (traffic_in)")
    traffic_out_column: str | None = option(None, str, "vertices: departures (traffic_out)")
    traffic_column: str | None = option(None, str, "vertices: one count for both (traffic)")
    entries_column: str | None = option(None, str, "vertices: the views that began a visit")
    exits_column: str | None = option(None, str, "vertices: the views that ended a visit")
    alpha_column: str | None = option(None, str, "vertices: each node's own alpha")
    beta_column: str | None = option(None, str, "vertices: each node's own beta")


@dataclass(frozen=True, kw_only=True)
class GraphColumns(TrafficColumns, WeightColumns, EdgeColumns):
    """Names of the columns of a fit's two tables."""


@dataclass(frozen=True, kw_only=True)
class TextOptions(OptionGroup):
    """How text files and workbooks are written. An option that is left out is detected."""

    title = "text files and workbooks (detected unless given)"

    encoding: str | None = option(None, str, "such as utf-8, cp1252 or shift_jis")
    delimiter: str | None = option(None, str, "one character, or tab or space")
    decimal: DecimalMark | None = option(None, get_args(DecimalMark), "the decimal mark")
    header: bool | None = option(None, bool, "whether the first row names the columns")
    quoted: bool | None = option(None, bool, "whether double quotes enclose values")
    sheet: str | int | None = option(None, str, "a workbook's sheet, by name or number from 1")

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

    title = "filters"

    round_trips: bool = option(True, bool, "keep transitions from a node to itself")
    max_duration: float | None = option(None, float, "trips: the longest, in seconds (paper: 3600)")
    min_count: float | None = option(None, float, "drop pairs with fewer transitions in all")
    min_per_day: float | None = option(None, float, "trips: the same, for each day seen (paper: 1)")

    def check(self) -> None:
        for name in ("max_duration", "min_count", "min_per_day"):
            require((getattr(self, name) or 0) >= 0, name, getattr(self, name), "0 or more")


@dataclass(frozen=True, kw_only=True)
class RawColumns(OptionGroup):
    """The options of `prepare` that apply to one format only."""

    start_time_column: str | None = option(None, str, "trips: when each began")
    end_time_column: str | None = option(None, str, "trips: when each ended")
    duration_column: str | None = option(None, str, "trips: how long each took")
    trip_id_column: str | None = option(None, str, "trips: the id that tells a repeated one")
    transpose: bool = option(False, bool, "matrix: the columns are the sources")


@dataclass(frozen=True, kw_only=True)
class TargetColumns(OptionGroup):
    """The name of the column that holds the stationary distribution, for `invert`."""

    traffic_column: str | None = option(None, str, "vertices: the distribution (traffic)")
