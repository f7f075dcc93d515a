"""The node table in ranges of nodes on the executors.

Formulas pile up lazily on the stored columns. The columns that changed are stored once a round,
as values are sent to the edges. A column that did not change is never written again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Maximum, NodeFormula, NodeTerms
from choicerank_spark.engines import numbering
from choicerank_spark.engines.arrays.distributed import node_tasks, traced_formulas
from choicerank_spark.engines.arrays.distributed.block_rows import Stored
from choicerank_spark.engines.arrays.distributed.block_store import BlockStore, doubles
from choicerank_spark.engines.arrays.distributed.traced_formulas import Program, Traced
from choicerank_spark.relations.on_spark import SparkRelation
from choicerank_spark.storage.workspace import Workspace


class NodeRanges:
    """The methods of `Engine` that need no edges. A constant column is kept as one number."""

    def __init__(
        self,
        workspace: Workspace,
        store: BlockStore,
        nodes: DataFrame,
        constants: Mapping[str, float],
    ) -> None:
        """Take the table that `numbering.number_nodes` makes."""
        self._workspace, self._store, self._ids = workspace, store, nodes.select("node", "id")
        self._columns: dict[str, Any] = {name: np.float64(x) for name, x in constants.items()}
        self._groups: dict[str, Stored] = {}
        self._sent: dict[tuple[Stored, Stored], Stored] = {}  # by the column and the positions
        self._assign_rows(nodes.drop("id"))

    def assign(self, formula: NodeFormula) -> None:
        results = self._trace(formula).items()
        self._columns |= {k: x if isinstance(x, Traced) else np.float64(x) for k, x in results}

    def has(self, name: str) -> bool:
        return name in self._columns

    def rename(self, old: str, new: str) -> None:
        self._columns[new] = self._columns.pop(old)

    def drop(self, *names: str) -> None:
        for name in names:
            self._columns.pop(name, None)

    def node_totals(self, formula: NodeTerms) -> dict[str, float]:
        terms = self._trace(formula)
        maxima = {name: x.values for name, x in terms.items() if isinstance(x, Maximum)}
        program = traced_formulas.program({**terms, **maxima})
        names = list(maxima)
        return self._store.totals(terms, node_tasks.totals, program, names, maxima=names)

    def group_totals(self, formula: NodeFormula) -> None:
        if not self._groups:
            sums = self.node_totals(formula)
            self.assign(lambda v: sums)
            return
        store, program = self._store, self._program(formula)
        places, cuts, positions = (self._groups[x] for x in ("places", "cuts", "positions"))
        dtypes = doubles(program["results"])
        parts = store.send(dtypes, node_tasks.send_group_sums, program, places, cuts)
        whole = store.send(dtypes, node_tasks.return_group_totals, parts, positions, positions.cuts)
        self._columns |= {name: Traced(node_tasks.taken, x, places) for name, x in whole.items()}

    def histogram(self, formula: NodeFormula) -> dict[int, float]:
        bins = self._store.frame(
            doubles(["bin", "mass"]), node_tasks.histogram, self._program(formula)
        )
        return {int(level): mass for level, mass in bins.groupBy("bin").sum("mass").collect()}

    def top_nodes(
        self, score: Callable[[NodeColumns], Values], count: int
    ) -> list[tuple[Hashable, float]]:
        program = self._program(lambda v: {"score": score(v)})
        dtypes = {"node": "int64", "score": "float64"}
        scored = self._store.frame(dtypes, node_tasks.top_nodes, program, count)
        return numbering.with_highest_scores(scored, self._ids, count)

    def export(self, names: Iterable[str]) -> DataFrame:
        values = self._workspace.materialize(self._rows(*names), "export")
        return self._ids.join(values, on="node", how="inner")

    def array(self, name: str) -> Floats:
        return np.asarray(SparkRelation(self._rows(name)).to_arrow().sort_by("node")[name])

    def set_columns(self, **columns: Floats) -> None:
        table = pa.table({"node": np.arange(self._store.ranges.nodes), **columns})
        self._assign_rows(self._workspace.materialize(table, "columns"))

    def ids_at(self, rows: Iterable[int]) -> list[Hashable]:
        return numbering.ids_of(self._ids, [int(row) for row in rows])

    def _trace(self, formula: Callable[[NodeColumns], Mapping[str, Any]]) -> Mapping[str, Any]:
        with np.errstate(all="ignore"):
            return formula(NodeColumns(self._columns.__getitem__))

    def _program(self, formula: NodeFormula) -> Program:
        return traced_formulas.program(self._trace(formula))

    def _rows(self, *names: str) -> DataFrame:
        """Return a lazy frame of each `node` and these columns."""
        program = self._program(lambda v: {name: v[name] for name in names})
        return self._store.frame({"node": "int64", **doubles(names)}, node_tasks.numbered, program)

    def _assign_rows(self, rows: DataFrame) -> None:
        """Assign the columns of a frame that has a row for each `node`."""
        names = [name for name in rows.columns if name != "node"]
        records = self._store.distribute(rows, F.col("node"), {"node": "int64", **doubles(names)})
        self._columns |= {name: Traced(node_tasks.field, records, name) for name in names}

    def _send(self, columns: Mapping[str, tuple[str, Stored]]) -> dict[str, Stored]:
        """Send columns, each given with the positions that were asked for, and return the messages.

        The same job stores each column that has changed. What was sent before is not sent again.
        """
        stored = self._stored()
        changed = [k for k, x in self._columns.items() if isinstance(x, Traced) and k not in stored]
        asked = {
            key: (name, positions, positions.cuts)
            for key, (name, positions) in columns.items()
            if name in changed or (stored[name], positions) not in self._sent
        }
        needed = [*changed, *(name for name, _, _ in asked.values())]
        program = self._program(lambda v: {name: v[name] for name in needed})
        dtypes = doubles([*changed, *asked])
        written = self._store.send(dtypes, node_tasks.store_and_send, program, changed, asked)
        self._columns |= {name: Traced(node_tasks.stored, written[name]) for name in changed}
        stored = self._stored()
        self._sent = {key: x for key, x in self._sent.items() if key[0] in stored.values()}
        self._sent |= {(stored[name], at): written[key] for key, (name, at, _) in asked.items()}
        return {key: self._sent[stored[name], at] for key, (name, at) in columns.items()}

    def _stored(self) -> dict[str, Stored]:
        """Return the arrays of the columns that are stored as they are."""
        traced = ((name, x) for name, x in self._columns.items() if isinstance(x, Traced))
        return {name: x.operands[0] for name, x in traced if x.function is node_tasks.stored}

    def _ask_for(self, **wanted: Stored) -> dict[str, Stored]:
        """Tell each range which of its nodes the blocks want, and return those positions."""
        dtypes = dict.fromkeys(wanted, "int32")
        return self._store.send(dtypes, node_tasks.ask_for, self._store.ranges, wanted)

    def _index_groups(self) -> None:
        """Prepare `group_totals`, given a column `group` that names each group by a member."""
        dtypes = {"groups": "int64", "cuts": "int64", "places": "int32"}
        program, ranges = self._program(lambda v: {"group": v.group}), self._store.ranges
        self._groups = self._store.store(dtypes, node_tasks.index_groups, ranges, program)
        self._groups |= self._ask_for(positions=self._groups["groups"])
