"""Parse the command line and job files."""

from __future__ import annotations

import argparse
import difflib
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from choicerank_spark.cli.flags import COMMANDS, Flag, help_text
from choicerank_spark.errors import InputError
from choicerank_spark.options.declare import flag
from choicerank_spark.version import __version__

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Arguments = dict[str, Any]
"""The values of the flags that were given, by their keywords."""

_ALTERNATIVES = {
    **dict.fromkeys(("all_pairs", "network"), "edges"),
    **dict.fromkeys(("departures", "arrivals"), "vertices"),
}
_SWITCHES = ("--json", "--quiet", "--overwrite")
_REPEATED = {flag(x.name) for each in COMMANDS.values() for x in each.flags if x.kind is list}
_TRUE, _FALSE = ("true", "yes", "1"), ("false", "no", "0")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See: {self.prog} --help")


class _Help(argparse.Action):
    """Prints a command's help, or that of the topic which follows the flag."""

    def __call__(
        self, parser: argparse.ArgumentParser, given: argparse.Namespace, topic: Any, *_: object
    ) -> None:
        print(help_text(parser.prog.split()[-1], topic))
        parser.exit()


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
        stored = _given(parser, [name, *_job_file(given.pop("config"))])
        properties = stored.get("spark_conf", []) + given.get("spark_conf", [])
        given = {**stored, **given, "spark_conf": properties}
        del given["command"]
    met = {*given, *(option for other, option in _ALTERNATIVES.items() if given.get(other))}
    command = COMMANDS[name]
    missing = [
        x.value_name if x.name in command.positional else flag(x.name)
        for x in command.required
        if x.name not in met
    ]
    if missing:
        listed = " and ".join(", ".join(missing).rsplit(", ", 1))
        raise InputError(f"{name} needs {listed}. See: choicerank {name} --help")
    return name, given


def _given(parser: argparse.ArgumentParser, words: list[str]) -> Arguments:
    """Parse the words. argparse's own optional positionals cannot stand among flags."""
    names = COMMANDS[words[0]].positional if words[0] in COMMANDS else ()
    if not names:
        found, rest = parser.parse_known_args(words)
        if rest:
            raise _unrecognized(found.command, rest)
        return vars(found)
    end = words.index("--") if "--" in words else len(words)
    flags = [
        f"{word}=true" if word in _SWITCHES and after.lower() not in _TRUE + _FALSE else word
        for word, after in zip(words[:end], [*words[1:end], ""], strict=True)
    ]
    found, rest = parser.parse_known_args(flags)
    free = [name for name in names if name not in found]
    values = rest + words[end + 1 :]
    if wrong := [x for x in rest if x[:1] == "-" and not x[1:2].isdigit()] or values[len(free) :]:
        hint = "Quote an id that has spaces, and put -- before one that begins with a dash. "
        raise _unrecognized(found.command, wrong, hint)
    return vars(found) | dict(zip(free, values, strict=False))


def _unrecognized(command: str, words: list[str], hint: str = "") -> InputError:
    """Return the error for words that a command does not take, with the flag that may be meant."""
    known = [x.removeprefix("--") for each in COMMANDS[command].flags for x in each.spellings]
    for name in (word[2:].partition("=")[0] for word in words if word.startswith("--")):
        if close := difflib.get_close_matches(name, known, n=1, cutoff=0.75):
            hint = f"Did you mean --{close[0]}? "
            break
    return InputError(
        f"Unrecognized arguments: {' '.join(words)}. {hint}See: choicerank {command} --help"
    )


def build_parser() -> argparse.ArgumentParser:
    """Make the parser. Flags that are not given stay out of its result."""
    parser = _Parser(
        prog="choicerank",
        description="Estimate the traffic on a graph's edges from the traffic at its nodes.",
        epilog="For examples and flags, run: choicerank COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        sub = commands.add_parser(
            name,
            help=command.about,
            prog=f"choicerank {name}",
            add_help=False,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,  # or a new flag could break an old command line
        )
        sub.add_argument("-h", "--help", nargs="?", action=_Help)
        for declared in command.flags:
            _add(sub, declared)
    return parser


def _add(parser: argparse.ArgumentParser, declared: Flag) -> None:
    name, kind = declared.name, declared.kind
    if kind is bool:
        # A value is optional, for schedulers that can only pass `--key=value`.
        parser.add_argument(flag(name), nargs="?", const=True, type=true_or_false)
        parser.add_argument(flag(f"no_{name}"), dest=name, action="store_false")
    elif kind is list:
        parser.add_argument(flag(name), action="append")
    elif isinstance(kind, tuple):
        parser.add_argument(flag(name), choices=kind)
    elif name in ("src_column", "dst_column", "id_column"):
        parser.add_argument(flag(name), action=_IdColumn)
    else:
        parser.add_argument(flag(name), type=kind)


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
