"""The `graphframes` and `sql` engines: edges and node table are DataFrames.

Edges are laid out once for each phase, in the node table's partitions and order, so a phase
shuffles only its messages. Formulas and messages pile up lazily on the table, which is stored once
a round: that cuts the lineage and releases the round before. The driver sees sums, and at most
the last few links between groups: nothing that grows with the graph, unless a maximum flow is run.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, Ints, NodeColumns, Values, value_columns
from choicerank_spark.core.engine import (
    EdgeFormula,
    End,
    GatherMode,
    LogWeight,
    Maximum,
    NodeFormula,
    NodeTerms,
)
from choicerank_spark.engines import neighbours, numbering
from choicerank_spark.engines.frames import contraction, lineage
from choicerank_spark.engines.frames.partitioned_edges import Hubs, PartitionedEdges
from choicerank_spark.engines.frames.phases import Phases
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.relations.formula_sql import (
    Sql,
    codegen_stable_sql,
    column,
    evaluate,
    evaluate_on_edges,
    sql,
)
from choicerank_spark.relations.on_spark import SparkRelation
from choicerank_spark.storage.workspace import Workspace

_WITH_HESSIAN = ("hessian_term", "owner", "owner_term")


class FrameEngine:
    """An `Engine` on DataFrames. Call `lay_out` first, and `close` even if that fails."""

    def __init__(
        self, workspace: Workspace, phases: Phases, partitions: int, durable: bool
    ) -> None:
        self._workspace, self._phases, self._partitions = workspace, phases, partitions
        self._partitioned = PartitionedEdges(
            workspace, lineage.loop_session(workspace.spark, partitions), partitions
        )
        self._lineage = lineage.choose_lineage(workspace, durable)
        self._cut_this_round: list[lineage.Cut] = []
        self._stored: lineage.Cut | None = None
        self._table: DataFrame  # `_stored`, and the formulas since
        self._main_group: int | None = None

    def lay_out(self, graph: Graph) -> None:
        """Number the nodes, and partition the edges and the node table."""
        nodes, edges, self._ids_are_numbers = numbering.number_nodes_and_edges(
            graph, self._workspace
        )
        self._ids, self._edge_count = nodes.select("node", "id"), graph.edge_rows
        edges, self.neighbour_limit = neighbours.with_structure(graph, edges, self._workspace)
        self._edges = self._partitioned.to_loop_session(edges)
        self.edge_columns = value_columns(edges.columns)
        self._constants = {k: x for k, x in graph.defaults.items() if k not in nodes.columns}
        self._constants["max_log_weight"] = 0.0
        self._materialize(
            self._partitioned.ordered(self._partitioned.to_loop_session(nodes.drop("id")), "node")
        )
        self._partitioned.hubs = Hubs(self._table, graph.edge_rows, self._partitions)
        self._partitioned.key = self._phases.edge_key
        if "weight" in self.edge_columns:
            self.set_weights(partial(model.log_weight, {}))
        else:
            self._partitioned.partition(self._edges)
        self.repeats = (
            graph.edge_rows - self._partitioned.forward.select("src", "dst").distinct().count()
        )

    def on_driver(self) -> None:
        return None

    def close(self) -> None:
        self._phases.release()
        self._partitioned.release()
        self._lineage.close()

    def assign(self, formula: NodeFormula) -> None:
        """Add or replace columns lazily. A constant is kept here, and not in the DataFrame."""
        results = evaluate(formula, self._constants)
        if not results:
            return
        kept = [f"`{name}`" for name in self._table.columns if name not in results]
        added = [
            f"{codegen_stable_sql(x)} AS `{k}`" for k, x in results.items() if isinstance(x, Sql)
        ]
        self._table = self._table.selectExpr(*kept, *added)
        self._constants = {k: x for k, x in self._constants.items() if k not in results}
        self._constants.update({k: float(x) for k, x in results.items() if not isinstance(x, Sql)})

    def has(self, name: str) -> bool:
        return name in self._constants or name in self._table.columns

    def rename(self, old: str, new: str) -> None:
        if old != new:
            self.assign(lambda v: {new: v[old]})
            self.drop(old)

    def drop(self, *names: str) -> None:
        self._table = self._table.drop(*names)
        self._constants = {k: x for k, x in self._constants.items() if k not in names}

    def node_totals(self, formula: NodeTerms) -> dict[str, float]:
        results = evaluate(formula, self._constants)
        terms = [
            f"max({codegen_stable_sql(x.values)})"
            if isinstance(x, Maximum)
            else f"sum({codegen_stable_sql(x)})"
            for x in results.values()
        ]
        row = self._table.selectExpr(
            *(f"{term} AS t{k}" for k, term in enumerate(terms))
        ).collect()[0]
        return {name: float(x or 0) for name, x in zip(results, row, strict=True)}

    def group_totals(self, formula: NodeFormula) -> None:
        if self._main_group is None:
            sums = self.node_totals(formula)
            self.assign(lambda v: sums)
        else:
            self._totals_by("`group`", [self._main_group], formula)

    def owner_totals(self, formula: NodeFormula) -> None:
        self._totals_by("owner", self._partitioned.hubs.numbers, formula, among="coupling > 0")

    def histogram(self, formula: NodeFormula) -> dict[int, float]:
        sums = self._select(formula).groupBy("bin").sum("mass").collect()
        return {int(level): mass for level, mass in sums}

    def top_nodes(
        self, score: Callable[[NodeColumns], Values], count: int
    ) -> list[tuple[Hashable, float]]:
        scored = self._select(lambda v: {"score": score(v)}, "node").where("score > 0")
        best = scored.orderBy(F.desc("score"), "node").limit(count).collect()
        found = self._ids_of([row.node for row in best])
        return [(node, row.score) for node, row in zip(found, best, strict=True)]

    def find_groups(self) -> None:
        contracted = contraction.Contraction(self._lineage, self._partitioned.to_loop_session)
        cut = contracted.groups(self._partitioned.by_source, self._edge_count)
        groups = cut.frame
        largest = groups.groupBy("group").count().orderBy(F.desc("count"), "group").first()
        self._main_group = largest["group"] if largest else -1
        joined = self._table.drop("group").join(groups.hint("merge"), on="node", how="left")
        self._materialize(joined.withColumn("group", F.expr("coalesce(`group`, -1 - node)")))
        self._lineage.release(cut)

    def run_phases(self, with_hessian: bool = False) -> None:
        """Pass λ against the edges and γ along them."""
        self.drop("normaliser", "gamma_sum", *(_WITH_HESSIAN if with_hessian else ()))
        # Stored now, the step's formulas run once. But files would be sorted for every join after.
        if self._lineage.keeps_order:
            self._materialize(self._table)
        layout, phases = self._partitioned, self._phases
        strengths = self._senders(self._select(lambda v: {"strength": v.strength}, "node"))
        # The sums meet in a narrow frame, so that the table and its history are joined only once.
        sources = self._with_sums(self._table, phases.gamma_phase(strengths, layout.backward))

        def messages(v: NodeColumns) -> dict[str, Floats]:
            degrees = v.out_degree if with_hessian else None
            return model.gamma_messages(v.departures, v.normaliser, degrees)

        gammas = self._select(messages, "node", "normaliser", of=sources)
        if with_hessian:
            gammas = gammas.withColumn("owner", F.expr("if(owner_gamma > 0, node, NULL)"))
        gammas = self._cut(gammas.drop("owner_gamma"))
        senders = self._senders(gammas.drop("normaliser"), is_cut=True)
        gamma_sums = phases.lambda_phase(senders, layout.forward)
        sums = self._cut(self._with_sums(gammas.select("node", "normaliser"), gamma_sums))
        self._table = self._table.join(sums.hint("merge"), on="node", how="left")
        if not self._lineage.keeps_order:
            self._materialize(self._table)

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        edges = self._partitioned.backward
        sent = "value" if how == "max" else "strength"
        senders = self._senders(self._select(lambda v: {sent: v[name]}, "node"))
        phase = self._phases.largest if how == "max" else self._phases.gamma_phase
        found = phase(senders, edges).toDF("node", into)
        self.drop(into)
        self._table = self._with_sums(self._table, found, "max" if how == "max" else "sum")
        self._materialize(self._table)

    def set_weights(self, log_weight: LogWeight) -> None:
        """Set the edges' weights, and partition the edges again for both phases."""
        self._partitioned.release()
        logs, reads_nodes = self._on_edges(
            self._edges, lambda edge: {"log": log_weight(edge)}, *self._edges.columns
        )
        # The layout must outlive this round's node table.
        edges = (self._partitioned.to_loop_session(logs) if reads_nodes else logs).repartition(
            self._partitions, "src"
        )
        maxima = edges.groupBy("src").agg(F.max("log").alias("max_log_weight"))
        self._materialize(self._joined_with(maxima.withColumnRenamed("src", "node")))
        edges = edges.join(maxima.hint("shuffle_hash"), on="src", how="inner")
        edges = edges.withColumn(
            "w", F.expr(sql(model.edge_weight(column("log"), column("max_log_weight"))))
        )
        self._partitioned.partition(edges.drop("weight", "log", "max_log_weight"))

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        values, _ = self._on_edges(self._partitioned.edges, formula)
        sums = values.selectExpr(*(f"sum(`{name}`) AS `{name}`" for name in values.columns))
        return {name: float(x or 0) for name, x in sums.collect()[0].asDict().items()}

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        values, _ = self._on_edges(self._partitioned.edges, formula, f"{end} AS node")
        sums = (F.expr(f"sum(`{name}`) AS `{name}`") for name in values.columns if name != "node")
        self._materialize(self._joined_with(self._cut(values.groupBy("node").agg(*sums))))

    def export(self, names: Iterable[str]) -> DataFrame:
        values = self._partitioned.to_user_session(
            self._select(lambda v: {name: v[name] for name in names}, "node")
        )
        if self._ids_are_numbers:
            return values.withColumn("id", F.col("node").cast(self._ids.schema["id"].dataType))
        return self._ids.join(values.hint("shuffle_hash"), on="node", how="inner")

    def export_edges(self, formula: EdgeFormula) -> DataFrame:
        return self._partitioned.to_user_session(
            self._on_edges(self._partitioned.edges, formula, "src", "dst")[0]
        )

    def array(self, name: str) -> Floats:
        table = SparkRelation(self._select(lambda v: {"x": v[name]}, "node")).to_arrow()
        return np.asarray(table.sort_by("node")["x"])

    def set_columns(self, **columns: Floats) -> None:
        table = pa.table({"node": self._numbers, **columns})
        self._materialize(self._joined_with(self._partitioned.to_loop_session(table)))

    def ids_at(self, rows: Iterable[int]) -> list[Hashable]:
        return self._ids_of([int(self._numbers[row]) for row in rows])

    def edge_list(self) -> tuple[Ints, Ints, Values]:
        edges = self._partitioned.edges
        weights = ["w"] if "w" in edges.columns else []
        table = SparkRelation(edges.select("src", "dst", *weights)).to_arrow()
        src, dst = (np.searchsorted(self._numbers, np.asarray(table[x])) for x in ("src", "dst"))
        return src, dst, np.asarray(table["w"]) if weights else 1.0

    @cached_property
    def _numbers(self) -> Ints:
        """Return the nodes' numbers in order. They may have gaps."""
        return np.sort(np.asarray(SparkRelation(self._ids.select("node")).to_arrow()["node"]))

    def _ids_of(self, numbers: list[int]) -> list[Hashable]:
        rows = self._ids.where(F.col("node").isin(numbers)).collect()
        found = {row.node: row.id for row in rows}
        return [found[number] for number in numbers]

    def _totals_by(
        self, key: str, large: list[int], formula: NodeFormula, among: str = "true"
    ) -> None:
        """Assign the sums over the nodes that have the same `key`, and that satisfy `among`.

        The `large` keys are summed apart, since each would send very many nodes to one task.
        """
        rows = self._select(formula, "node", key, of=self._table.where(among))
        names = rows.columns[2:]
        of_large: dict[str, list[str]] = {name: [] for name in names}
        if large:
            is_large = F.col(key).isin(large)
            for number, *totals in rows.where(is_large).groupBy(key).sum(*names).collect():
                for name, total in zip(names, map(codegen_stable_sql, totals), strict=True):
                    of_large[name].append(f"if({among} AND {key} = {number}, {total}, NULL)")
            rows = rows.where(~is_large)
        sums_by_key = (F.sum(name).over(Window.partitionBy(key)).alias(name) for name in names)
        sums = rows.select("node", *sums_by_key)
        # Unless they are stored, every use of the table would shuffle them again.
        if self._lineage.keeps_order:
            sums = self._cut(self._partitioned.ordered(sums, "node"))
            self._table = self._joined_with(sums, of_large)
        elif self._phases.edge_key == "dst":  # it broadcasts as much, so the table may stay put
            self._table = self._joined_with(self._cut(sums), of_large, "broadcast")
        else:
            self._materialize(self._joined_with(sums, of_large))

    def _on_edges(
        self, edges: DataFrame, formula: EdgeFormula, *keys: str
    ) -> tuple[DataFrame, bool]:
        """Select a formula's values, and tell whether that joined the node table in."""
        results, read = evaluate_on_edges(formula, edges.columns, self._constants)
        for end, names in read.items():
            at_end = self._table.selectExpr(f"node AS {end}", *(f"{k} AS {end}_{k}" for k in names))
            edges = edges.join(at_end.hint("merge"), on=end, how="inner")
        values = (f"{sql(x)} AS `{name}`" for name, x in results.items())
        return edges.selectExpr(*keys, *values), bool(read)

    def _select(self, formula: NodeFormula, *keys: str, of: DataFrame | None = None) -> DataFrame:
        results = evaluate(formula, self._constants)
        values = (f"{codegen_stable_sql(x)} AS `{name}`" for name, x in results.items())
        return (self._table if of is None else of).selectExpr(*keys, *values)

    def _senders(self, nodes: DataFrame, is_cut: bool = False) -> DataFrame:
        """Return some columns by `id`, as the vertices that send a phase's messages."""
        hubs = self._partitioned.hubs
        senders = hubs.with_copies(nodes.withColumnRenamed("node", "id"))
        if not self._phases.repeats_senders or (is_cut and not hubs):
            return senders
        return self._cut(self._partitioned.ordered(senders, "id") if hubs else senders)

    def _with_sums(self, nodes: DataFrame, found: DataFrame, how: str = "sum") -> DataFrame:
        """Join a phase's result to the nodes, with 0 for a node that got no message.

        The result goes on the left. Spark renames the right side's columns where both come from one
        frame, and would then miss the cached result and pass the messages again.
        """
        found = self._partitioned.hubs.combined(found, how).drop("owner_gamma")
        filled = (f"coalesce({name}, 0) AS {name}" for name in found.columns if name != "node")
        joined = found.hint("merge").join(nodes, on="node", how="right")
        return joined.selectExpr(*(f"`{name}`" for name in nodes.columns), *filled)

    def _cut(self, frame: DataFrame) -> DataFrame:
        """Cut a frame's lineage, and keep its rows until the node table is next stored."""
        self._cut_this_round.append(self._lineage.cut(frame, lazily=True))
        return self._cut_this_round[-1].frame

    def _joined_with(
        self, received: DataFrame, otherwise: dict[str, list[str]] | None = None, how: str = "merge"
    ) -> DataFrame:
        """Join new columns to the table, with the hint `how`.

        A node that has no row there gets the first of `otherwise` that is not null, or else 0.
        """
        names = [name for name in received.columns if name != "node"]
        self.drop(*names)
        joined = self._table.join(received.hint(how), on="node", how="left")
        values = {k: ", ".join([k, *(otherwise or {}).get(k, []), "0D"]) for k in names}
        filled = (f"coalesce({values[k]}) AS {k}" for k in names)
        return joined.selectExpr(*(f"`{name}`" for name in self._table.columns), *filled)

    def _materialize(self, table: DataFrame) -> None:
        """Store this frame as the node table, and release all that the one before needed."""
        # Past steps stay in the order of their age, so that rounds generate the same code.
        names = sorted(table.columns, key=lambda name: name.rstrip("0123456789"))
        ordered = table.selectExpr(*(f"`{name}`" for name in names))
        before, self._stored = self._stored, self._lineage.cut(ordered)
        self._table = self._stored.frame
        self._phases.release()
        while self._cut_this_round:
            self._lineage.release(self._cut_this_round.pop())
        if before is not None:
            self._lineage.release(before)
