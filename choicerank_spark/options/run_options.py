"""The options of a run: its engine, its output, its saved state, and what `show` lists."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

from choicerank_spark.errors import InputError
from choicerank_spark.options.data import local_path_or_none
from choicerank_spark.options.declare import (
    Conditions,
    OptionGroup,
    Topic,
    checked_count,
    option,
    parse_conditions,
    require,
)

if TYPE_CHECKING:
    from choicerank_spark.options.data import HasSummary, HasTables, Path, Source

EngineName = Literal["auto", "graphframes", "sql", "blocks", "local"]
ENGINES = get_args(EngineName)
DEFAULT_TOP = 10


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    """Whether an output may be replaced."""

    overwrite: bool = option(
        False, bool, Topic.OUTPUT, "Replace an earlier output, once the new one is complete."
    )


@dataclass(frozen=True, kw_only=True)
class ScratchOptions(OptionGroup):
    """Where temporary data goes."""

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
        "After a fit with `--by`, show only the parts with this key. `!=` leaves parts out, `>=` "
        "and `<` give a range, and a day picks its hours.",
        value_name="KEY=VALUE",
    )
    against: Path | HasSummary | Conditions | None = option(
        None,
        list,
        Topic.OUTPUT,
        "List the edges that gained and lost most since this other output. After a fit with "
        "`--by`, this may be `KEY=VALUE`, for other parts of the same one.",
        value_name="OUTPUT",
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
        parse_conditions(self.edges_where, "edges_where", takes_bounds=True)
        if self.against is not None and self.report:
            raise InputError("The report is of one output: write it without --against.")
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
