"""The tables of a result, opened on a backend, with the keys of `--by` named by role."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from choicerank_spark.display.part_queries import PartQueries
from choicerank_spark.display.queries import ResultQueries
from choicerank_spark.inputs.sources.schema import key_fields
from choicerank_spark.options.data import EDGES_BY, LOADS, TABLES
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

    def queries(self) -> ResultQueries:
        """Return the queries on the sums over all parts."""
        loads = self.table(LOADS) if "loads" in self.summary else None
        return ResultQueries(self.table("vertices"), self.table("edges"), loads)

    def part_queries(self) -> PartQueries | None:
        """Return the queries on `edges_by`, or None if the result has no parts."""
        if not self.by:
            return None
        return PartQueries(partial(self.table, EDGES_BY), self.by, self.queries())
