"""How an option is declared: a field of a dataclass, with its type, default and help."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum
from numbers import Integral, Real
from typing import TypeVar

from choicerank_spark.errors import InputError

T = TypeVar("T")
OptionType = tuple[str, ...] | Callable[[str], object]
"""A flag's choices, or what parses its text; `list` for one that may be given several times."""
Conditions = str | Sequence[str] | Mapping[str, object]


class Topic(Enum):
    """A task that some flags serve. Its value is the title under which they are listed."""

    DATA = "Give the data"
    COLUMNS = "Name the columns"
    TABLES = "Filter, match and join tables"
    FILES = "Read text files and workbooks"
    RAW = "Read and filter raw data"
    PAIRS = "Make the edges from the nodes"
    TRAFFIC = "Use page views or inexact counts"
    PARTS = "Fit hours, days or routes apart"
    COSTS = "Use distances or costs"
    LEARNING = "Learn from the graph or a sample"
    RANGES = "Add ranges and intervals"
    SOLVER = "Set the prior and the solver"
    OUTPUT = "Choose what is written and printed"
    RERUNS = "Repeat and resume runs"
    SPARK = "Choose an engine and set up Spark"

    @property
    def keyword(self) -> str:
        """Return the word that asks `--help` for this topic."""
        return self.name.lower()


@dataclass(frozen=True)
class OptionGroup:
    """Options that belong together. Their values are checked when the group is made."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            if value is not None or declared.default is not None:
                _check_kind(declared.name, value, declared.metadata["kind"])
        self.check()

    def check(self) -> None:
        """Refuse values that are of the right kind and still cannot be used."""


def option(
    default: T,
    kind: OptionType,
    topic: Topic,
    help: str,
    *,
    value_name: str = "",
    if_unset: str = "",
) -> T:
    """Return a dataclass field that is both a keyword argument and a flag.

    `help` is shown by `--help` and in the manual, with code in backticks. So are `value_name`,
    which stands for the flag's value, and `if_unset`, which says what a default of None means.
    """
    texts = {"help": help, "value_name": value_name, "if_unset": if_unset}
    return field(default=default, metadata={"kind": kind, "topic": topic, **texts})


def flag(name: str) -> str:
    """Return the flag for an option's name, such as `--max-rounds` for `max_rounds`."""
    return "--" + name.replace("_", "-")


def parse_names(value: str | Sequence[str] | None) -> list[str]:
    """Return the names in a list, or in a text with commas."""
    names = str(value).split(",") if isinstance(value, str | int) else value or ()
    return [name for name in dict.fromkeys(str(name).strip() for name in names) if name]


@dataclass
class Condition:
    """The test that a filter puts to one column's text."""

    column: str
    flag: str  # that gave it
    wanted: list[str] = field(default_factory=list)  # it must be one of these, if there are any
    unwanted: list[str] = field(default_factory=list)
    bounds: list[tuple[str, str]] = field(default_factory=list)  # a sign such as `<`, and a value

    def __str__(self) -> str:
        tests = [" or ".join(map(repr, self.wanted))] if self.wanted else []
        tests += [f"not {x!r}" for x in self.unwanted]
        tests += [f"{sign} {x!r}" for sign, x in self.bounds]
        return f"{self.column} is " + " and ".join(tests)

    def as_typed(self) -> str:
        """Return the condition as a flag has it."""
        tests = [("=", " or ".join(self.wanted)), ("!=", " or ".join(self.unwanted)), *self.bounds]
        return ", ".join(f"{self.column}{sign}{x}" for sign, x in tests if x)


def parse_conditions(
    given: Conditions | None, name: str, takes_bounds: bool = False
) -> list[Condition]:
    """Parse an option that has `COLUMN=VALUE` or `COLUMN!=VALUE`, several, or a mapping.

    If it `takes_bounds`, the sign may also be `<`, `<=`, `>` or `>=`.
    """
    if isinstance(given, Mapping):
        lists = {k: x if isinstance(x, list | tuple | set) else [x] for k, x in given.items()}
        for column, values in lists.items():
            require(bool(values), name, given, f"some values for {column!r}")
        return [Condition(str(k), flag(name), list(map(str, x))) for k, x in lists.items()]
    found: dict[str, Condition] = {}
    # A column's name may hold `<` or `>`, so those are a sign only where there is no `=`.
    signs = "[!<>]?=|[<>](?!.*=)" if takes_bounds else "!?="
    expected = (
        "COLUMN=VALUE, or have !=, >= or <" if takes_bounds else "COLUMN=VALUE or COLUMN!=VALUE"
    )
    for text in [given] if isinstance(given, str) else given or ():
        pieces = [x.strip() for x in re.split(f"({signs})", str(text), maxsplit=1)]
        require(len(pieces) == 3 and bool(pieces[0]), name, text, expected)
        column, sign, value = pieces
        condition = found.setdefault(column, Condition(column, flag(name)))
        if sign in ("=", "!="):
            (condition.wanted if sign == "=" else condition.unwanted).append(value)
        else:
            condition.bounds.append((sign, value))
    return list(found.values())


def require(holds: bool, name: str, value: object, expected: str) -> None:
    """Refuse an option's value unless the condition holds."""
    if not holds:
        raise InputError(f"{flag(name)} must be {expected}; got {value!r}.")


def checked_count(name: str, value: int) -> int:
    """Refuse a value below 1, and return it as a Python int, since Spark takes no NumPy int."""
    _check_kind(name, value, int)
    require(value > 0, name, value, "1 or more")
    return int(value)


def is_number(value: object) -> bool:
    """Tell whether this is a finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_kind(name: str, value: object, kind: OptionType) -> None:
    if isinstance(kind, tuple):
        require(value in kind, name, value, "one of " + ", ".join(kind))
    elif kind is float:
        require(is_number(value), name, value, "a finite number")
    elif kind is int:
        require(is_number(value) and isinstance(value, Integral), name, value, "a whole number")
    elif kind is bool:
        require(value in (True, False), name, value, "true or false")
