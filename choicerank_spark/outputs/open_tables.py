"""The tables of a result, opened on a backend, with the keys of `--by` named by role."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from choicerank_spark.errors import InputError
from choicerank_spark.inputs.sources.schema import key_fields, key_roles
from choicerank_spark.options.data import EDGES_BY, EXTRA_TABLES, LOADS, TABLES
from choicerank_spark.outputs.part_queries import TablePartQueries
from choicerank_spark.outputs.queries import TableQueries
from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.parquet import TypedTable
from choicerank_spark.summary import Summary


@dataclass(frozen=True)
class OpenTables:
    """A result's summary, and the means to open each of its tables."""

    summary: Summary
    open: Callable[[str], TypedTable]

    @property
    def by(self) -> list[str]:
        """Return the user's names for the keys of the parts."""
        return self.summary["parts"]["by"] if "parts" in self.summary else []

    def table(self, name: str) -> Relation:
        """Return a table, in which any keys are `key0` and so on."""
        table = self.open(name)
        roles = {} if name in TABLES else {x.given: x.role for x in key_fields(self.by)}
        return table.select({roles.get(x, x): at for at, x in enumerate(table.names)})

    def queries(self) -> TableQueries:
        """Return the queries on the sums over all parts."""
        loads = self.table(LOADS) if "loads" in self.summary else None
        return TableQueries(self.table("vertices"), self.table("edges"), loads)

    def part_queries(self) -> TablePartQueries | None:
        """Return the queries on `edges_by`, or None if the result has no parts."""
        if not self.by:
            return None
        return TablePartQueries(partial(self.table, EDGES_BY), self.by, self.queries())


def with_output_names(tables: Mapping[str, Relation], by: Sequence[str]) -> dict[str, Relation]:
    """Put any keys first, under the user's names, and a route's links in the order of its stops."""
    named = dict(tables)
    for table in EXTRA_TABLES.keys() & tables.keys():
        rows, keys = tables[table], key_roles(tables[table].columns)
        others = [name for name in rows.columns if name not in keys]
        if taken := [name for name in by if name.casefold() in others]:
            raise InputError(
                f"The table {table} has a column {taken[0]!r} of its own. Rename that key of --by."
            )
        rows = rows.sort(*keys, "position") if "position" in others else rows
        named[table] = rows.select(*keys, *others).with_names([*by, *others])
    return named
