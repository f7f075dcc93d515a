"""The command line: flags made from the option groups, and job files."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NoReturn

from choicerank_spark.errors import InputError
from choicerank_spark.options import calls
from choicerank_spark.options.declare import OptionType, flag
from choicerank_spark.options.groups import (
    ENGINES,
    FORMATS,
    OutputOptions,
    ReportOptions,
)
from choicerank_spark.version import __version__

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Arguments = dict[str, Any]
"""The values of the flags that were given, by their keywords."""

_TABLE = "Parquet, CSV, TSV or a workbook (a file, a folder or a glob), or table:<name>"
_OUTPUT = "a folder, or table:<name>"
_GRAPH = {
    "edges": f"src, dst and optional weight: {_TABLE}",
    "vertices": "id and traffic, likewise",
}
_ALTERNATIVES = {"all_pairs": "edges", "departures": "vertices", "arrivals": "vertices"}
_FIT_EXAMPLES = """\
  # links.csv has src and dst; views.csv has id and traffic
  choicerank fit --edges links.csv --vertices views.csv --output flows --report

  # the same with a row for each page and hour, which is more accurate than their sums
  choicerank fit --edges links.csv --vertices views.csv --by hour --output flows

  # station counts with latitude and longitude, and trips of 6 km on average
  choicerank fit --all-pairs --vertices stations.csv --mean-cost 6 --output flows

  # boardings and alightings at the stops of each route
  choicerank fit --all-pairs --vertices counts.csv --order-column stop_sequence \\
    --by route,direction --alpha 1 --beta 0 --output flows"""
_SHOW_EXAMPLES = """\
  choicerank show flows
  choicerank show flows /pricing
  choicerank show flows /pricing --edges-where hour=8
  choicerank show flows --csv edges.csv"""
_SWITCHES = ("--json", "--quiet", "--overwrite")
_REPEATED = [flag(x.name) for x in fields(calls.FitCall) if x.metadata.get("kind") is list]
_VALUE_NAMES = {
    **{f"{x}_where": "COLUMN=VALUE" for x in ("edges", "vertices", "departures", "arrivals")},
    "keep_query": "NAMES",
    **{"csv": "FILE", "report": "FILE", "top": "N", "by": "COLUMNS", "join_vertices": "TABLE"},
}
_TRUE, _FALSE = ("true", "yes", "1"), ("false", "no", "0")


@dataclass(frozen=True)
class Command:
    """The flags and the help of one command."""

    about: str
    required: dict[str, str]
    optional: dict[str, str]
    call: type[calls.Call]  # whose groups of options are the other flags
    examples: str = ""
    usual: Sequence[str] = ()  # options that --help lists first, in this order
    positional: Sequence[str] = ()  # options that may be given without their flags


@dataclass(frozen=True)
class _DemoCall(calls.Call, OutputOptions, ReportOptions):
    """The options that `demo` passes on to `fit`."""


COMMANDS = {
    "fit": Command(
        "estimate the traffic on each edge",
        {**_GRAPH, "output": _OUTPUT},
        {},
        calls.FitCall,
        _FIT_EXAMPLES,
        [
            *(f"{x}_column" for x in ("src", "dst", "id", "traffic", "entries", "exits")),
            *("by", "url_ids", "all_pairs", "order_column", "mean_cost", "structure", "sample"),
            *("count_interval", "report", "overwrite"),
        ],
    ),
    "show": Command(
        "list the busiest edges, or where a node's traffic comes from and goes",
        {"output": f"what fit wrote: {_OUTPUT}"},
        {"node": "an id; put -- before one that begins with a dash"},
        calls.ShowCall,
        _SHOW_EXAMPLES,
        positional=("output", "node"),
    ),
    "check": Command("say what the data can support, before a fit", _GRAPH, {}, calls.CheckCall),
    "prepare": Command(
        "turn raw data into transitions and traffic",
        {"format": ", ".join(FORMATS), "input": _TABLE, "output": _OUTPUT},
        {},
        calls.PrepareCall,
    ),
    "evaluate": Command(
        "score ChoiceRank and the baselines against true counts",
        {"transitions": f"src, dst and count: {_TABLE}", "output": _OUTPUT},
        {
            "model": "a fit's output, to score in place of a new fit",
            "vertices": "coordinates, for costs; or views and the like, if their columns are named",
        },
        calls.EvaluateCall,
    ),
    "invert": Command(
        "find probabilities with a given stationary distribution",
        {**_GRAPH, "output": _OUTPUT},
        {},
        calls.InvertCall,
    ),
    "demo": Command(
        "fit US flights of 2008 from airport totals, on GraphFrames",
        {},
        {"output": _OUTPUT, "engine": ", ".join(ENGINES)},
        _DemoCall,
    ),
    "launcher": Command("print the path of the script for spark-submit", {}, {}, calls.Call),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See: {self.prog} --help")


class _IdColumn(argparse.Action):
    """Refuses a second name, since taking the last alone would merge nodes."""

    def __call__(
        self, parser: argparse.ArgumentParser, given: argparse.Namespace, name: Any, *_: object
    ) -> None:
        if (first := getattr(given, self.dest, name)) != name:
            both = shlex.quote(f"{first},{name}")
            parser.error(
                f"{flag(self.dest)} is given twice. For an id that spans both columns, write "
                f"{flag(self.dest)} {both}"
            )
        setattr(given, self.dest, name)


def parse(arguments: Sequence[str]) -> tuple[str, Arguments]:
    """Return the command and its options: the job file's, overridden by the flags."""
    # Schedulers pass an unset parameter as `--name=`, and cannot pass a positional command.
    words = [
        word
        for word in arguments
        if not (word.startswith("--") and word.partition("=")[1:] == ("=", ""))
    ]
    named = [word for word in words if word.startswith("--command=")]
    words = [word.partition("=")[2] for word in named[:1]] + [
        word for word in words if word not in named
    ]
    parser = build_parser()
    given = _given(parser, words or ["--help"])
    name = given.pop("command")
    if "config" in given:
        stored = vars(parser.parse_args([name, *_job_file(given.pop("config"))]))
        properties = stored.get("spark_conf", []) + given.get("spark_conf", [])
        given = {**stored, **given, "spark_conf": properties}
        del given["command"]
    met = {*given, *(option for other, option in _ALTERNATIVES.items() if given.get(other))}
    command = COMMANDS[name]
    missing = [
        option.upper() if option in command.positional else flag(option)
        for option in command.required
        if option not in met
    ]
    if missing:
        raise InputError(f"{name} needs {' and '.join(missing)}. See: choicerank {name} --help")
    return name, given


def _given(parser: argparse.ArgumentParser, words: list[str]) -> Arguments:
    """Parse the words. argparse's own optional positionals cannot stand among flags."""
    names = COMMANDS[words[0]].positional if words[0] in COMMANDS else ()
    if not names:
        return vars(parser.parse_args(words))
    end = words.index("--") if "--" in words else len(words)
    flags = [
        f"{word}=true" if word in _SWITCHES and after.lower() not in _TRUE + _FALSE else word
        for word, after in zip(words[:end], [*words[1:end], ""], strict=True)
    ]
    found, rest = parser.parse_known_args(flags)
    free = [name for name in names if name not in found]
    values = rest + words[end + 1 :]
    if wrong := [x for x in rest if x[:1] == "-" and not x[1:2].isdigit()] or values[len(free) :]:
        raise InputError(
            f"Unrecognized arguments: {' '.join(wrong)}. Quote an id that has spaces, and put -- "
            f"before one that begins with a dash. See: choicerank {words[0]} --help"
        )
    return vars(found) | dict(zip(free, values, strict=False))


def build_parser() -> argparse.ArgumentParser:
    """Make the parser. Flags that are not given stay out of its result."""
    parser = _Parser(
        prog="choicerank",
        description="Estimate the traffic on a graph's edges from the traffic at its nodes.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        usage = " ".join(f"{flag(k)} {k.upper()}" for k in command.required)
        if command.positional:
            usage = " ".join(
                k.upper() if k in command.required else f"[{k.upper()}]" for k in command.positional
            )
        examples = f"\n\nexamples:\n{command.examples}" if command.examples else ""
        sub = commands.add_parser(
            name,
            help=command.about,
            description=f"{command.about[0].upper()}{command.about[1:]}.{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            usage=f"%(prog)s {usage} [options]",
            prog=f"choicerank {name}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,  # or a new flag could break an old command line
        )
        _add_options(sub, command)
        if command.call.option_groups():
            _add_run_flags(sub.add_argument_group("this run"))
    return parser


def _add_options(parser: argparse.ArgumentParser, command: Command) -> None:
    first = parser.add_argument_group("what most people need" if command.usual else "the data")
    for option, text in {**command.required, **command.optional}.items():
        first.add_argument(flag(option), help=text)
    declared = {
        x.name: (x, group.title) for group in command.call.option_groups() for x in fields(group)
    }
    sections: dict[str, argparse._ArgumentGroup] = {}
    for name in dict.fromkeys([*command.usual, *declared]):
        field, title = declared[name]
        if name not in command.usual and title not in sections:
            sections[title] = parser.add_argument_group(title)
        section = first if name in command.usual else sections[title]
        _add(section, name, field.default, **field.metadata)


def _add_run_flags(section: argparse._ArgumentGroup) -> None:
    section.add_argument("--config", metavar="FILE", help="a TOML job file; flags override it")
    _add(section, "json", False, bool, "print the summary as JSON")
    _add(section, "quiet", False, bool, "print no progress")
    section.add_argument("--jars", help="local GraphFrames jars, by commas, for use offline")
    section.add_argument(
        "--spark-conf", action="append", metavar="KEY=VALUE", help="a property of the local Spark"
    )


def _add(
    section: argparse._ArgumentGroup, name: str, default: object, kind: OptionType, help: str
) -> None:
    text = help if default is None or default is False else f"{help} (default: {default})"
    if kind is bool:
        # A value is optional, for schedulers that can only pass `--key=value`.
        section.add_argument(
            flag(name), nargs="?", const=True, type=true_or_false, metavar="BOOL", help=text
        )
        negation = argparse.SUPPRESS if default is False else f"the same as {flag(name)}=false"
        section.add_argument(flag(f"no_{name}"), dest=name, action="store_false", help=negation)
    elif kind is list:
        section.add_argument(flag(name), action="append", metavar=_value_name(name), help=text)
    elif isinstance(kind, tuple):
        section.add_argument(flag(name), choices=kind, help=text)
    elif name in ("src_column", "dst_column", "id_column"):
        section.add_argument(flag(name), action=_IdColumn, metavar="COLUMN", help=text)
    else:
        section.add_argument(flag(name), type=kind, metavar=_value_name(name), help=text)


def _value_name(name: str) -> str:
    return _VALUE_NAMES.get(name, name.split("_")[-1].upper())


def true_or_false(text: str) -> bool:
    """Parse the value of a yes-or-no flag."""
    if text.lower() not in _TRUE + _FALSE:
        raise ValueError(text)
    return text.lower() in _TRUE


def _job_file(path: str) -> list[str]:
    """Return the flags that a job file stands for, so that both are checked alike."""
    try:
        data = Path(path).read_bytes()
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        stored = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"--config: cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"--config: {path} is not UTF-8. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = "Write text in quotes, and paths with backslashes in 'single' ones."
        raise InputError(f"--config: {path} is not valid TOML: {error}. {hint}") from None
    words = []
    for name, value in _flat(stored):
        text = str(value).lower() if isinstance(value, bool) else value
        if isinstance(value, list):
            text = ",".join(map(str, value))
        if flag(name) in _REPEATED and isinstance(value, list):  # its values may hold commas
            words += [f"{flag(name)}={condition}" for condition in value]
        elif name.startswith("spark."):
            words.append(f"--spark-conf={name}={text}")
        elif text != "":
            words.append(f"{flag(name)}={text}")
    return words


def _flat(table: dict[str, object], prefix: str = "") -> list[tuple[str, object]]:
    """Return the keys and values of a TOML table, with the keys of inner tables joined by dots."""
    pairs: list[tuple[str, object]] = []
    for key, value in table.items():
        name = key if key.startswith("spark.") else prefix + key
        pairs += _flat(value, f"{name}.") if isinstance(value, dict) else [(name, value)]
    return pairs
