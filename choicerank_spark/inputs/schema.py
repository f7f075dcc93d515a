"""What a table must hold, and how its columns are found by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from choicerank_spark.errors import InputError, listing


@dataclass(frozen=True)
class Field:
    """A column that is wanted."""

    role: str
    given: str | None = None  # the user's name or position for it
    numeric: bool = False
    required: bool = True
    aliases: tuple[str, ...] = ()
    flagged: bool = True  # whether `--<role>-column` exists
    named_by: str | None = None  # the flag, if it is another

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names to look for."""
        return (str(self.given),) if self.given else (self.role, *self.aliases)

    @property
    def flag(self) -> str:
        """Return the flag that names this column."""
        return self.named_by or f"--{self.role.replace('_', '-')}-column"


@dataclass(frozen=True)
class Schema:
    """A table that is wanted."""

    name: str
    fields: tuple[Field, ...]
    one_of: tuple[str, ...] = ()  # optional roles, of which at least one is needed
    unnamed: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # roles by row width
    bare_quotes: bool = False  # in tab-separated files, quotes are always part of the value

    def find(self, found: Sequence[str]) -> dict[str, int]:
        """Return the position of each role that has a column among these names."""
        positions = {}
        for wanted in self.fields:
            for name in wanted.names:
                same = [k for k, other in enumerate(found) if other == name]
                alike = same or [k for k, other in enumerate(found) if plain(other) == plain(name)]
                if len(alike) > 1:
                    raise InputError(
                        f"{self.name} has {len(alike)} columns named {name!r}. Rename all but one."
                    )
                if alike:
                    positions[wanted.role] = alike[0]
                    break
            else:
                number = str(wanted.given or "")
                if number.isdecimal() and 0 < int(number) <= len(found):
                    positions[wanted.role] = int(number) - 1
        return positions

    def lacking(self, positions: Mapping[str, int]) -> list[Field]:
        """Return the first needed column that is absent, or the alternatives for it."""
        for wanted in self.fields:
            if (wanted.required or wanted.given) and wanted.role not in positions:
                return [wanted]
        if self.one_of and not positions.keys() & self.one_of:
            return [wanted for wanted in self.fields if wanted.role in self.one_of]
        return []

    def resolve(self, found: Sequence[str]) -> dict[str, int]:
        """Find the columns, or say which is missing."""
        positions = self.find(found)
        lacking = self.lacking(positions)
        if lacking:
            names = " or ".join(repr(name) for wanted in lacking for name in wanted.names)
            flags = " or ".join(wanted.flag for wanted in lacking if wanted.flagged)
            fix = f"Name the right one with {flags}." if flags else "Is it the right table?"
            raise InputError(
                f"{self.name} has no column {names}; found: {listing(found[:40])}. {fix}"
            )
        return positions

    def numeric(self, roles: Sequence[str]) -> list[str]:
        """Return those of the roles that hold numbers."""
        return [wanted.role for wanted in self.fields if wanted.numeric and wanted.role in roles]


def plain(name: str) -> str:
    """Reduce a name to what survives retyping: 'Traffic In ' and 'traffic_in' are the same."""
    return "".join(char for char in name.casefold() if not char.isspace() and char not in "_-")
