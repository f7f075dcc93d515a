"""The commands and their flags, from which the parser, `--help` and the manual's list are made."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from choicerank_spark.options import calls
from choicerank_spark.options.declare import OptionType, Topic, flag
from choicerank_spark.options.run_options import (
    ENGINES,
    OutputOptions,
    ReportOptions,
    ScratchOptions,
)
from choicerank_spark.options.table_options import FORMATS

MIN_WIDTH, MAX_WIDTH = 60, 100
VALUES = (
    "A TABLE is Parquet, CSV or a workbook, as a file, a folder or a glob, or it is "
    "`table:<name>`. A COLUMN is a name, or a position from 1. Separate several by commas."
)


@dataclass(frozen=True)
class Flag:
    """One flag. `options.declare.option` explains the fields."""

    name: str
    help: str
    value_name: str = ""
    topic: Topic = Topic.DATA
    kind: OptionType = str
    default: object = None
    if_unset: str = ""

    @property
    def spellings(self) -> list[str]:
        """Return the flag, and its `--no-` form unless that is the default."""
        if self.kind is bool and self.default is not False:
            return [flag(self.name), flag(f"no_{self.name}")]
        return [flag(self.name)]

    @property
    def usage(self) -> str:
        """Return the flag as it is typed, such as `--max-rounds N`."""
        if self.kind is bool:
            return ", ".join(self.spellings)
        if isinstance(self.kind, tuple):
            return f"{flag(self.name)} {{{','.join(self.kind)}}}"
        usual = "COLUMN" if self.name.endswith("_column") else "N" if self.kind is int else "X"
        return f"{flag(self.name)} {self.value_name or usual}"

    @property
    def description(self) -> str:
        """Return the sentences that say what the flag does."""
        return f"{self.help} It can be repeated." if self.kind is list else self.help

    @property
    def default_text(self) -> str:
        """Return what holds if the flag is left out, or nothing for a flag that is then off."""
        if self.default is None or self.default is False:
            return self.if_unset
        if self.default is True:
            return "on"
        return f"{self.default:g}" if isinstance(self.default, int | float) else f"`{self.default}`"


@dataclass(frozen=True)
class Command:
    """The flags and the help of one command."""

    about: str
    call: type[calls.Call]  # whose groups of options are the other flags
    required: Sequence[Flag] = ()
    optional: Sequence[Flag] = ()
    examples: str = ""
    usual: Sequence[str] = ()  # the options that --help describes; without any, it describes all
    positional: Sequence[str] = ()  # options that may be given without their flags

    @property
    def flags(self) -> list[Flag]:
        """Return every flag of the command."""
        options = [Flag(x.name, default=x.default, **x.metadata) for x in self.call.option_fields()]
        return [*self.required, *self.optional, *options, *(_WITHOUT_KEYWORD if options else ())]

    def usage(self, name: str) -> str:
        """Return the command as it is typed under this name, with what it cannot do without."""
        words = ["choicerank", name]
        words += [x.value_name if x.name in self.positional else x.usage for x in self.required]
        words += [f"[{x.value_name}]" for x in self.optional if x.name in self.positional]
        return " ".join([*words, "[flags]"] if self.flags else words)


def by_topic(flags: Sequence[Flag]) -> dict[Topic, list[Flag]]:
    """Group flags by their topics, in the order of the topics."""
    groups = {topic: [x for x in flags if x.topic is topic] for topic in Topic}
    return {topic: group for topic, group in groups.items() if group}


@dataclass(frozen=True)
class _DemoCall(calls.Call, OutputOptions, ScratchOptions, ReportOptions):
    """The options that `demo` passes on to `fit`."""


# The Python functions have no keyword for these.
_WITHOUT_KEYWORD = [
    Flag("json", "Print the summary as JSON.", "", Topic.OUTPUT, bool, False),
    Flag("quiet", "Print no progress.", "", Topic.OUTPUT, bool, False),
    Flag(
        "config",
        "Read flags from this TOML file. Those on the command line override it.",
        "FILE",
        Topic.RERUNS,
    ),
    Flag(
        "jars",
        "Start the local Spark with these GraphFrames jars, so that it downloads none.",
        "FILES",
        Topic.SPARK,
    ),
    Flag("spark_conf", "Start the local Spark with this property.", "KEY=VALUE", Topic.SPARK, list),
]
_GRAPH = [
    Flag("edges", "Read the edges, `src` and `dst`, from this table.", "TABLE"),
    Flag("vertices", "Read each node's `id` and traffic from this table.", "TABLE"),
]
_OUTPUT = Flag("output", "Write the result to this folder, or to `table:<name>`.", "OUTPUT")
_USUAL_COLUMNS = [
    f"{x}_column" for x in ("src", "dst", "id", "traffic_in", "traffic_out", "traffic")
]

COMMANDS = {
    "fit": Command(
        "Estimate the traffic on each edge.",
        calls.FitCall,
        [*_GRAPH, _OUTPUT],
        examples="""\
# links.csv has src and dst; views.csv has id and traffic
choicerank fit --edges links.csv --vertices views.csv --output flows --report
# stations with latitude and longitude, and trips of 6 km on average
choicerank fit --all-pairs --vertices gates.csv --mean-cost 6 --output flows""",
        usual=[
            *_USUAL_COLUMNS,
            "by",
            "all_pairs",
            "network",
            "mean_cost",
            "sample",
            "report",
            "overwrite",
        ],
    ),
    "show": Command(
        "List the busiest edges, or where a node's traffic comes from and goes.",
        calls.ShowCall,
        [Flag("output", "Open this output of `fit`, `predict`, `invert` or `prepare`.", "OUTPUT")],
        [
            Flag(
                "node",
                "Look up this id or name. Put `--` before one that begins with a dash.",
                "NODE",
            )
        ],
        examples="""\
choicerank show flows
choicerank show flows /pricing --edges-where hour=8
choicerank show flows --against last_week
choicerank show flows --csv edges.csv""",
        positional=("output", "node"),
    ),
    "predict": Command(
        "Predict the flows after a change to the nodes, the edges or the departures.",
        calls.PredictCall,
        [
            Flag("model", "Keep the strengths and the weights of this output of `fit`.", "MODEL"),
            _OUTPUT,
        ],
        examples="""\
choicerank predict flows --remove-node /sale --output no-sale
choicerank predict flows --add-edges new_links.csv --vertices next_week.csv --output planned""",
        usual=["src_column", "dst_column", "overwrite"],
        positional=("model",),
    ),
    "check": Command(
        "Read the input as a fit would, and say what it can support.",
        calls.CheckCall,
        _GRAPH,
        examples="choicerank check --edges links.csv --vertices views.csv",
        usual=[*_USUAL_COLUMNS, "by", "all_pairs", "json"],
    ),
    "prepare": Command(
        "Turn raw data into transitions and traffic.",
        calls.PrepareCall,
        [
            Flag("format", f"Name the kind of raw data: `{'`, `'.join(FORMATS)}`.", "FORMAT"),
            Flag("input", "Read the raw data from this table.", "TABLE"),
            _OUTPUT,
        ],
        examples="choicerank prepare --format trips --input '2024*.zip' --output trips",
        usual=["src_column", "dst_column", "count_column", "round_trips", "min_count", "overwrite"],
    ),
    "evaluate": Command(
        "Score ChoiceRank and three simpler guesses against true counts.",
        calls.EvaluateCall,
        [
            Flag(
                "transitions",
                "Read the true counts from this table of `src`, `dst` and `count`, or from an "
                "output of `prepare`.",
                "TABLE",
            ),
            _OUTPUT,
        ],
        [
            Flag("model", "Score this output of `fit`, in place of a new fit.", "OUTPUT"),
            Flag(
                "vertices",
                "Read the nodes' coordinates from this table, to score a fit that knows distances. "
                "If you name a column of traffic, the fit takes its traffic from here instead.",
                "TABLE",
            ),
        ],
        examples="""\
choicerank evaluate --transitions clicks.csv --structure --output scores
choicerank evaluate --transitions clicks.csv --model flows --output scores""",
        usual=["count_column", "by", "structure", "sample_share", "overwrite"],
    ),
    "invert": Command(
        "Find transition probabilities that have a given stationary distribution.",
        calls.InvertCall,
        [*_GRAPH, _OUTPUT],
        examples="choicerank invert --edges links.csv --vertices shares.csv --output chain",
        usual=["src_column", "dst_column", "id_column", "traffic_column", "overwrite"],
    ),
    "demo": Command(
        "Fit the US flights of 2008 from airport totals, on GraphFrames.",
        _DemoCall,
        optional=[
            _OUTPUT,
            Flag(
                "engine",
                f"Run the fit on this engine: `{'`, `'.join(ENGINES)}`.",
                "ENGINE",
                Topic.SPARK,
                if_unset="`graphframes`",
            ),
        ],
        examples="choicerank demo --output flights --report",
    ),
    "launcher": Command("Print the path of the script that spark-submit runs.", calls.Call),
}


def help_text(name: str, asked: str | None = None) -> str:
    """Return a command's help. `asked` may name one topic to describe, or be `all`."""
    command = COMMANDS[name]
    topics = by_topic(command.flags)
    for topic, flags in topics.items():
        if topic.keyword == asked:
            return _described(topic.value, flags)
    blocks = [f"usage: {command.usage(name)}", command.about]
    if command.examples:
        blocks.append("Examples:\n" + textwrap.indent(command.examples, "  "))
    if asked == "all" or not command.usual:
        blocks += [_described(topic.value, flags) for topic, flags in topics.items()]
    else:
        by_name = {x.name: x for x in command.flags}
        usual = [*topics[Topic.DATA], *(by_name[x] for x in command.usual)]
        others = [x for x in command.flags if x not in usual]
        blocks += [_described("The flags that most runs need", usual), _named(name, others)]
    if any(x.value_name == "TABLE" for x in command.flags):
        blocks.append(_wrapped(VALUES))
    return "\n\n".join(blocks)


def _described(title: str, flags: Sequence[Flag]) -> str:
    lines = [f"{title}:"]
    for x in flags:
        default = f" Default: {x.default_text}." if x.default_text else ""
        lines.append(_wrapped(x.description + default, f"  {x.usage}", indent=31))
    return "\n".join(lines)


def _named(command: str, flags: Sequence[Flag]) -> str:
    lines = [
        _wrapped(
            f"The other flags, by task. To read about them, run choicerank {command} --help TASK, "
            "or --help all."
        )
    ]
    for topic, group in by_topic(flags).items():
        names = " ".join(spelling for x in group for spelling in x.spellings)
        lines.append(_wrapped(names, f"  {topic.keyword}", indent=12))
    return "\n".join(lines)


def _wrapped(text: str, label: str = "", indent: int = 0) -> str:
    """Wrap a text to the terminal's width, beside its label or, if that is long, below it."""
    width = min(max(shutil.get_terminal_size().columns - 1, MIN_WIDTH), MAX_WIDTH)
    lines = textwrap.wrap(text.replace("`", ""), width - indent, break_on_hyphens=False)
    body = textwrap.indent("\n".join(lines), " " * indent)
    return label + ("\n" + body if label and len(label) + 2 > indent else body[len(label) :])
