"""A finished fit, and the two ways from it to the output tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from choicerank_spark.core import model
from choicerank_spark.core.notes import Facts
from choicerank_spark.core.procedure import decay_of
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.engines.choose import ON_DRIVER
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.outputs import driver_tables, tables
from choicerank_spark.outputs.kept_fit import Fitted
from choicerank_spark.run.context import Run
from choicerank_spark.spark.room import join_hint
from choicerank_spark.storage.parquet import Parts, Rows, Writable, arrow_type, writes_plainly


@dataclass(frozen=True)
class Answer:
    """The output tables, still to be computed, and the facts for the summary."""

    run: Run
    graph: Graph
    fitted: Fitted
    parts: dict[str, Parts] | None = None  # the tables, where the driver can write them itself

    @property
    def facts(self) -> Facts:
        """Return what the summary says of the fit."""
        return self.fitted.facts

    @property
    def tables(self) -> Mapping[str, Writable]:
        """Return `vertices` and `edges`, in the form that the run's output takes fastest."""
        if not self.parts or self.run.output is None:
            return dict(zip(("vertices", "edges"), self.frames(), strict=True))
        if self.graph.places is None:
            return self.parts
        return {**self.parts, "vertices": self.frames()[0]}  # the engine has no coordinates

    def frames(self) -> tuple[DataFrame, DataFrame]:
        """Join the fit to the graph."""
        graph, facts, size = self.graph, self.facts, self.facts["sizes"]["nodes"]
        how = join_hint(self.run.spark, tables.joined_bytes(graph, size))
        if how == "broadcast" and facts["engine"] not in ON_DRIVER:
            how = "shuffle_hash"  # so that nothing of size n comes to the driver
        vertices = tables.vertex_table(
            self.fitted.tables["nodes"], graph, size == graph.vertex_rows
        )
        return vertices, tables.edge_table(self.fitted.tables, graph, decay_of(facts), how)

    def from_driver(self, engine: LocalEngine, exported: Mapping[str, Rows]) -> Answer:
        """Take the tables from the engine and its exports, if the driver can write them."""
        graph, stages = self.graph, self.run.workspace.stages
        given = dict(graph.id_types)
        if engine.size > graph.vertex_rows:  # an id that only the edges have may not fit
            given["id"] = graph.vertices.schema["id"].dataType
        types = {role: arrow_type(kind) for role, kind in given.items()}
        if None in types.values() or not (
            self.run.workspace.is_shared and writes_plainly(self.run.spark)
        ):
            return self
        on_edges = [table for name, table in exported.items() if name != "nodes"]
        blocks = engine.edge_parts(None if "flows" in exported else model.edge_flows, on_edges)

        def advance(share: float) -> None:
            stages.share = (stages.share or 0.0) + share

        vertices = driver_tables.vertex_table(exported["nodes"], types["id"])
        edges = driver_tables.edge_table(blocks, engine.ids, types, advance)
        return replace(self, parts={"vertices": vertices, "edges": edges})
