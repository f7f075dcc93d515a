"""The columns that a table must have, and how they are found by name.

A column's *role* is this package's name for it, such as `src`, whatever the user calls it.
"""

from __future__ import annotations

import math
import re
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from choicerank_spark.errors import InputError, listing
from choicerank_spark.options.declare import Condition, parse_names
from choicerank_spark.options.settings import MAX_PRIOR
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation

SMALLEST_FLOAT = math.ulp(0.0)
LARGEST_FLOAT = sys.float_info.max
VALUES_TESTED = 20
_TIME_WORDS = {
    *("date", "day", "weekday", "week", "month", "quarter", "year", "hour", "minute"),
    *("time", "timestamp", "datetime", "period", "hr", "dt", "ds", "ts"),
}
# These may stand beside a word for a time. Others make a measure of it, as in "Time on page".
_QUALIFIERS = {"of", "start", "service", "local", "utc", "iso", "band", "slot", "bin", "name", "id"}
_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?.*)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}( .*)?")
ORDER_NAME = (
    "(route|trip|pattern)?((stop|station)?(sequence|seq)|(stop|station)order)(n[or]|num(ber)?|id)?"
)
_COUNT_WORDS = {"count", "visits", "riders", "passengers"}
_RATE_WORDS = {"rate", "share", "percent", "pct", "per", "ratio"}
MAX_DIRECTIONS = 6  # a column of entries and exits may have interchanges and totals too
_ENTRY = re.compile(
    "entr(y|ies|ances?|adas?|[ée]es?)|enter(s|ed|ing)?|(tap|check)?(in|on)s?|board(s|ed|ings?)?"
    "|departures?|productions?|einsteiger|montées?|subidas?|instappers"
)
_EXIT = re.compile(
    "exit(s|ed|ing)?|(tap|check)?(out|off)s?|alight(s|ed|ings?)?|arrivals?|attractions?"
    "|aussteiger|sorties?|descentes?|salidas?|bajadas?|uitstappers"
)


@dataclass(frozen=True)
class AllowedValues:
    """A closed range of values, with the words for a value outside it and for the fix."""

    low: float
    high: float
    fault: str
    fix: str


_COUNT = AllowedValues(
    0.0,
    LARGEST_FLOAT,
    "negative, missing, infinite or not a number",
    "Write 0 where there is none.",
)
_TRAFFIC = replace(
    _COUNT,
    fix=f"{_COUNT.fix} Blank cells and marks such as n/a are taken with --missing-traffic zero or "
    "--missing-traffic estimate.",
)
_PRIOR_FIX = "Mend it, or give one number for all nodes."
_COORDINATE_FIX = (
    "Give every node on an edge its coordinates in degrees, or turn distance off with "
    "--cost-decay 0."
)

ALLOWED_VALUES = {
    **dict.fromkeys(("traffic_in", "traffic_out", "traffic", "entries", "exits"), _TRAFFIC),
    "count": _COUNT,
    "weight": AllowedValues(
        SMALLEST_FLOAT,
        LARGEST_FLOAT,
        "not a positive finite number",
        "Write 0 for an edge that cannot be taken.",
    ),
    "cost": AllowedValues(
        0.0,
        1e100,
        "negative, missing or not a finite number",
        "Give every edge a cost of 0 or more, or inf if it cannot be taken. If a code such as -1 "
        "stands for no route, leave those pairs out, as with --edges-where 'cost!=-1'.",
    ),
    "feature": AllowedValues(
        -1e100, 1e100, "missing or not a finite number", "Give every edge a value."
    ),
    "sequence": AllowedValues(
        -1e100, 1e100, "not a number", "--order-column must number the stops of each route."
    ),
    "load": AllowedValues(-1e100, 1e100, "not a number", "Mend it, or leave the cell blank."),
    "alpha": AllowedValues(1 + 1e-15, MAX_PRIOR, "not a number above 1", _PRIOR_FIX),
    "beta": AllowedValues(1 / MAX_PRIOR, MAX_PRIOR, "not a positive number", _PRIOR_FIX),
    "strength": AllowedValues(1e-300, 1e300, "not a positive number", "Use a fit's output."),
    "latitude": AllowedValues(-90, 90, "missing or outside ±90", _COORDINATE_FIX),
    "longitude": AllowedValues(-180, 360, "missing or outside -180 to 360", _COORDINATE_FIX),
}

ID_ROLES = ("id", "src", "dst")
COORDINATES = ("latitude", "longitude")
ATTRIBUTES = ("name", *COORDINATES)  # of a node, which pass on to the output

# Columns that only messages use. They are in no digest and no output.
ORIGIN = "origin_text"  # the row's file
AS_WRITTEN = {role: f"{role}_text" for role in ALLOWED_VALUES}  # a number's text, if it was text
MESSAGE_COLUMNS = {ORIGIN, *AS_WRITTEN.values()}

_OTHER_COLUMN = "column_"  # and then its name in hexadecimal, since a role is written into SQL
_SEPARATORS = re.compile(r"[\s_-]+")


@dataclass(frozen=True)
class Field:
    """A column to read, with its role and the names that it may have."""

    role: str
    given: str | None = None  # the user's name or position for it
    numeric: bool = False
    required: bool = True
    aliases: tuple[str, ...] = ()
    has_flag: bool = True  # whether `--<role>-column` exists
    named_by: str | None = None  # the flag, if it is another
    per_file: bool = False  # whether a file that lacks the given name may use the usual ones
    may_be_elsewhere: bool = False  # whether the table may lack it even if its name is given
    # If the user names none: what the normalised name of a column that plainly has this role is.
    pattern: str = ""
    # Roles beside which it is not looked for, unless it is named. With any, it also leaves a column
    # to any other role that wants it.
    unless: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names to look for."""
        usual = (self.role, *self.aliases) if self.per_file or not self.given else ()
        return (str(self.given), *usual) if self.given else usual

    @property
    def is_by_position(self) -> bool:
        """Tell whether the user gave a number for it, or for each of its columns."""
        return bool(re.fullmatch(r"\d+( *, *\d+)*", str(self.given)))

    @property
    def flag(self) -> str:
        """Return the flag that names this column."""
        return self.named_by or f"--{self.role.replace('_', '-')}-column"


@dataclass(frozen=True)
class Schema:
    """The columns to read from one table."""

    name: str
    fields: tuple[Field, ...]
    one_of: tuple[str, ...] = ()  # optional roles, of which at least one is needed
    # The roles of the columns of a file with no header, by its number of columns.
    roles_by_width: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    bare_quotes: bool = False  # in tab-separated files, quotes are always part of the value
    # Whether the files may differ in their columns and types, so that each row needs its `ORIGIN`.
    has_mixed_files: bool = False
    header_pattern: str = ""  # for those, what a header matches even if its names are unknown
    where: Sequence[Condition] = ()  # what the rows to keep must meet
    # Whether to read every other named column too, in which case there must be a header.
    has_other_columns: bool = False
    may_be_matrix: bool = False  # whether a table with types is tested for being a wide matrix
    is_joined: bool = False  # whether it only adds columns to another, and may lack `where`'s

    def find(self, found: Sequence[str]) -> dict[str, int]:
        """Return the position of each role that has a column among these names."""
        positions: dict[str, int] = {}
        looked_for = [x for x in self.fields if x.pattern and not x.given]
        for wanted in (x for x in self.fields if not (x in looked_for and x.unless)):
            for name in wanted.names:
                if own := self._columns_named(wanted.role, name, found):
                    positions |= own
                    break
        for wanted in looked_for:
            free = (at for at in range(len(found)) if at not in positions.values())
            alike = [at for at in free if re.fullmatch(wanted.pattern, normalised_name(found[at]))]
            if alike and not positions.keys() & {wanted.role, *wanted.unless}:
                positions[wanted.role] = alike[0]
        if self.has_other_columns:
            positions |= self._other_columns(found, set(positions.values()))
        return positions

    def _other_columns(self, found: Sequence[str], taken: set[int]) -> dict[str, int]:
        """Give a role to each named column that has none."""
        others = [x for at, x in enumerate(found) if x and at not in taken]
        if len(set(others)) < len(others):
            self.position(Counter(others).most_common(1)[0][0], found)  # which refuses it
        roles = {name: _OTHER_COLUMN + name.encode().hex() for name in others}
        return {roles[name]: at for at, name in enumerate(found) if name in roles}

    def position(self, name: str, found: Sequence[str]) -> int | None:
        """Find a column by its name, or else by its number from 1."""
        same, wanted = [k for k, other in enumerate(found) if other == name], normalised_name(name)
        alike = same or [k for k, other in enumerate(found) if normalised_name(other) == wanted]
        if len(alike) > 1:
            raise InputError(
                f"{self.name} has {len(alike)} columns named {name!r}. Rename all but one."
            )
        if not alike and name.isdecimal() and 0 < int(name) <= len(found):
            return int(name) - 1
        return alike[0] if alike else None

    def require_given(self, headers: Sequence[Sequence[str]]) -> None:
        """Refuse a column name that the user gave and that none of these headers has."""
        for wanted in self._own_fields():
            name = str(wanted.given)
            if wanted.given and not any(self._columns_named(wanted.role, name, x) for x in headers):
                Schema(self.name, (replace(wanted, per_file=False),)).resolve(headers[0])

    def lacking(self, positions: Mapping[str, int]) -> list[Field]:
        """Return the first required field that is absent, or all of `one_of` if none is there."""
        for wanted in self._own_fields():
            is_needed = wanted.required or (wanted.given and not wanted.per_file)
            if is_needed and wanted.role not in positions:
                return [wanted]
        if self.one_of and not positions.keys() & self.one_of:
            return [wanted for wanted in self.fields if wanted.role in self.one_of]
        return []

    def resolve(self, found: Sequence[str]) -> dict[str, int]:
        """Return the position of each role's column, or refuse the table with the missing name."""
        positions = self.find(found)
        lacking = self.lacking(positions)
        if lacking:
            names = " or ".join(repr(name) for wanted in lacking for name in wanted.names)
            flags = " or ".join(wanted.flag for wanted in lacking if wanted.has_flag)
            fix = f"Name the right one with {flags}." if flags else "Is it the right table?"
            raise InputError(
                f"{self.name} has no column {names}; found: {listing(found[:40])}. {fix}"
            )
        return positions

    def numeric(self, roles: Sequence[str]) -> list[str]:
        """Return those of the roles that hold numbers."""
        return [wanted.role for wanted in self.fields if wanted.numeric and wanted.role in roles]

    def _columns_named(self, role: str, name: str, found: Sequence[str]) -> dict[str, int]:
        """Find a role's column. An id may span several, named with commas: see `id_parts`."""
        if (at := self.position(name, found)) is not None:
            return {role: at}
        names = parse_names(name) if role in ID_ROLES else []
        parts = [at for x in names if (at := self.position(x, found)) is not None]
        if len(parts) < max(len(names), 2):
            return {}
        return {f"{role}_part{k}" if k else role: at for k, at in enumerate(parts)}

    def _own_fields(self) -> list[Field]:
        return [wanted for wanted in self.fields if not wanted.may_be_elsewhere]


def key_fields(names: Sequence[str], required: bool = True) -> tuple[Field, ...]:
    """Return the fields for the key columns of `--by`, which keep their own types."""
    return tuple(
        Field(f"key{k}", name, named_by="--by", may_be_elsewhere=not required)
        for k, name in enumerate(names)
        if required or not name.isdecimal()  # a position is that in the table of traffic
    )


def key_roles(columns: Iterable[str]) -> list[str]:
    """Return those of the columns that are keys of `--by`, in its order."""
    return sorted((x for x in columns if re.fullmatch(r"key\d+", x)), key=lambda x: int(x[3:]))


def id_parts(role: str, columns: Iterable[str]) -> list[str]:
    """Return the columns that hold the rest of an id whose first part is in the column `role`."""
    return [x for x in columns if re.fullmatch(rf"{role}_part\d+", x)]


def other_columns(columns: Iterable[str]) -> dict[str, str]:
    """Return the user's name for each column that was read by `Schema.has_other_columns`."""
    roles = (x for x in columns if x.startswith(_OTHER_COLUMN))
    return {x: bytes.fromhex(x.removeprefix(_OTHER_COLUMN)).decode() for x in roles}


def normalised_name(name: str) -> str:
    """Return a name without case and separators, so that 'Traffic In ' matches 'traffic_in'."""
    return _SEPARATORS.sub("", name.casefold())


def is_time_name(name: str) -> bool:
    """Tell whether a column is named for a time, as `dateHour` is and `Latin Quarter` is not."""
    words = _words(name)
    return bool(words & _TIME_WORDS) and words <= _TIME_WORDS | _QUALIFIERS


def is_order_name(name: str) -> bool:
    """Tell whether a column is named for the order of a route's stops."""
    return bool(re.fullmatch(ORDER_NAME, normalised_name(name)))


def is_count_of_one_side(name: str) -> bool:
    """Tell whether a column is named for a count of people who come or go, and not for a rate."""
    words = _words(name)
    sides = {x for x in words if _ENTRY.fullmatch(x) or _EXIT.fullmatch(x)}
    is_count = any(x.endswith("s") for x in sides) or bool(sides and words & _COUNT_WORDS)
    return is_count and "%" not in name and not words & _RATE_WORDS


def is_time(rows: Relation, role: str, name: str) -> bool:
    """Tell whether a column is named for a time, or its first values are all dates."""
    if is_time_name(name):
        return True
    values = _texts(rows, role).first("text", VALUES_TESTED)
    return bool(values) and all(map(_DATE.fullmatch, values))


def entry_and_exit(rows: Relation, role: str) -> tuple[str, str] | None:
    """Return a column's value for an entry and its value for an exit, if it has one of each."""
    values = _texts(rows, role).distinct("text").first("text", MAX_DIRECTIONS + 1)
    entries, exits = (
        {x for x in values if any(map(pattern.fullmatch, _words(x)))} for pattern in (_ENTRY, _EXIT)
    )
    entries, exits = entries - exits, exits - entries
    if len(values) <= MAX_DIRECTIONS and len(entries) == len(exits) == 1:
        return entries.pop(), exits.pop()
    return None


def _texts(rows: Relation, role: str) -> Relation:
    return rows.where(col(role).is_not_null()).select(text=col(role).cast("string"))


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
