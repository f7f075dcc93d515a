"""Build the two output tables of a finished fit, by joins or from the `local` engine's arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import pyarrow as pa

from choicerank_spark.core import model
from choicerank_spark.core.estimate import decay_of
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.outputs import driver_tables, tables
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.relation import Relation
from choicerank_spark.relations.types import arrow_type
from choicerank_spark.run.context import Run
from choicerank_spark.run.saved_work import Fitted
from choicerank_spark.spark.resources import join_hint
from choicerank_spark.summary import Summary


@dataclass(frozen=True)
class FitTables:
    """A finished fit, with the means to compute its output tables."""

    run: Run
    graph: Graph
    fitted: Fitted
    nodes_fit_driver: bool = False  # whether that is known
    on_driver: Mapping[str, Relation] = field(default_factory=dict)  # those that need no Spark

    @property
    def summary(self) -> Summary:
        """Return the fit's part of the summary."""
        return self.fitted.summary

    @property
    def tables(self) -> dict[str, Relation]:
        """Return `vertices` and `edges`, in the form that is written fastest."""
        given = self.on_driver if self.run.output is not None or self.run.is_on_arrow else {}
        return {
            "vertices": given.get("vertices") or self.vertices(),
            "edges": given.get("edges") or self.edges(),
        }

    def vertices(self) -> Relation:
        """Return the vertices on the run's backend."""
        return self._vertices(self.fitted.tables["nodes"])

    def edges(self) -> Relation:
        """Return the edges on the run's backend."""
        graph, summary, hint = self.graph, self.summary, None
        if not self.run.is_on_arrow:
            size = tables.joined_bytes(graph, summary["sizes"]["nodes"])
            hint = join_hint(self.run.workspace.spark, size)
            if hint == "broadcast" and not self.nodes_fit_driver:
                hint = "shuffle_hash"  # so that nothing of size n comes to the driver
        elif "edges" in self.on_driver:
            return self.on_driver["edges"]
        return tables.edge_table(self.fitted.tables, graph, decay_of(summary), hint)

    def with_driver_tables(
        self, engine: LocalEngine, exported: Mapping[str, pa.Table]
    ) -> FitTables:
        """Return a copy that takes its tables from the engine, if the driver can write them."""
        graph, stages = self.graph, self.run.workspace.stages
        is_plain = all(map(arrow_type, graph.id_types.values()))
        if not (self.run.is_on_arrow or (is_plain and self.run.workspace.can_pass_arrow)):
            return self
        on_edges = [table for name, table in exported.items() if name != "nodes"]
        blocks = engine.edge_parts(None if "flows" in exported else model.edge_flows, on_edges)
        columns = ["probability", "expected_count", *(k for x in on_edges for k in x.column_names)]

        def advance(share: float) -> None:
            stages.share = (stages.share or 0.0) + share

        made = {
            "edges": driver_tables.edge_table(blocks, columns, engine.ids, graph.id_types, advance)
        }
        if graph.coordinates is None:  # the engine has no coordinates
            made["vertices"] = self._vertices(ArrowRelation.of(exported["nodes"]))
        return replace(self, on_driver=made)

    def _vertices(self, nodes: Relation) -> Relation:
        all_listed = self.summary["sizes"]["nodes"] == self.graph.vertex_rows
        return tables.vertex_table(nodes, self.graph, all_listed)
