"""Report an adjustment to the traffic that affects some nodes, with its total and a few ids."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from choicerank_spark.core.columns import NodeColumns, Values
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, amount, counted, listing
from choicerank_spark.summary import AdjustmentDetails


@dataclass(frozen=True)
class NodeAdjustment:
    """One kind of adjustment: a formula for its amount at each node, and its sentence."""

    kind: str
    amount_at_node: Callable[[NodeColumns], Values]
    sentence: str

    def terms(self, v: NodeColumns) -> dict[str, Values]:
        """Return each node's terms of the totals that `report` needs."""
        found = self.amount_at_node(v)
        return {self.kind: found, f"{self.kind}_nodes": np.where(found > 0, 1.0, 0.0)}

    def examples(self, engine: Engine, count: int = MAX_EXAMPLES) -> list[Hashable]:
        """Return the ids of the nodes with the largest amounts."""
        return [node for node, _ in engine.top_nodes(self.amount_at_node, count)]

    def report(
        self, engine: Engine, sums: Mapping[str, float], notes: Notes, given: float | None = None
    ) -> None:
        """Record the adjustment if it affects any node, with its share of any `given` total."""
        if nodes := int(sums[f"{self.kind}_nodes"]):
            total, examples = sums[self.kind], self.examples(engine)
            text = self.sentence.format(nodes=counted(nodes, "node"), amount=amount(total))
            message = f"{text} (e.g. {listing(examples)})."
            details: AdjustmentDetails = {"nodes": nodes, "amount": total, "examples": examples}
            notes.adjusted(
                self.kind, message, **(details | {"share": total / given} if given else details)
            )
