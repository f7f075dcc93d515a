"""The `blocks` engine with the node table on the executors, laid out as Spark's ALS is.

Each range of nodes knows which of its nodes each block of edges needs. A round is three jobs:

    step     each range stores the columns that changed, and sends each block its targets' strengths
    phases   each block runs both phases, and sends the partial sums back
    totals   each range adds those up, and the driver gets the totals for the step and the tests

Edges stay where they are, and a message has at most one number for each edge. An edge is in the
block of its source, so that both phases need only one exchange. A *hub* has too many out-edges for
that. Each of them is in the block of its target, and the normalisers are then summed beforehand.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core import model
from choicerank_spark.core.columns import ENDS, Floats, Ints, Values, value_columns
from choicerank_spark.core.engine import EdgeFormula, End, GatherMode, LogWeight
from choicerank_spark.core.weights import structure
from choicerank_spark.engines import contraction, neighbours, numbering
from choicerank_spark.engines.arrays import edge_formulas
from choicerank_spark.engines.arrays.distributed import edge_tasks, node_tasks
from choicerank_spark.engines.arrays.distributed.block_rows import Ranges, Stored
from choicerank_spark.engines.arrays.distributed.block_store import BlockStore, doubles
from choicerank_spark.engines.arrays.distributed.node_ranges import NodeRanges
from choicerank_spark.engines.arrays.distributed.traced_formulas import Traced
from choicerank_spark.engines.lineage import ParquetLineage
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.relations.on_spark import SparkRelation, frame_of
from choicerank_spark.storage.workspace import Workspace

# These keep a task within 1 GB. Each column of the edges makes a block smaller.
BLOCK_NODES = 750_000
BLOCK_EDGES = 4_000_000
HUB_SHARE = 0.1  # of a block's edges
# Spark plans a scan for each task in every job, so beyond this a task takes several blocks.
MAX_TASKS = 200
# Merging groups within the blocks this often leaves few links for `contraction`.
MERGING_PASSES = 2


class DistributedBlocksEngine(NodeRanges):
    """An `Engine` that sends the driver only sums. Call `lay_out` first, and `close` in any case.

    The number of blocks is a multiple of `cores`. `tasks` is chosen if it is None.
    """

    steps_per_scaling = contraction.STEPS_PER_SCALING

    def __init__(self, graph: Graph, workspace: Workspace, cores: int, tasks: int | None) -> None:
        self._nodes, size = numbering.number_nodes(graph, workspace)
        columns = len(value_columns(graph.edges.columns))
        columns += len(structure.FEATURE_NAMES) if graph.structure else 0
        self._block_edges = BLOCK_EDGES / (1 + columns / 2)
        needed = max(size / BLOCK_NODES, graph.edge_rows / self._block_edges)
        ranges = Ranges(size, cores * int(np.ceil(needed / cores)))
        store = BlockStore(workspace, ranges, tasks or max(cores, MAX_TASKS))
        super().__init__(workspace, store, self._nodes, {**graph.defaults, "max_log_weight": 0.0})
        self.rounds_before_grouping = contraction.rounds_before_grouping(graph.edge_rows)
        self._edges: dict[str, Stored] = {}  # what `edge_tasks.build` makes, and perhaps `w`
        self._positions: dict[str, Stored] = {}  # for each end

    def lay_out(self, graph: Graph) -> None:
        """Number the edges, build their blocks, and tell each range what the blocks need."""
        store, ranges = self._store, self._store.ranges
        how = numbering.numbers_hint(self._workspace.spark, graph, ranges.nodes)
        # A broadcast would pass the nodes through the driver.
        how = how.replace("broadcast", "shuffle_hash")
        edges = numbering.number_edges(frame_of(graph.edges), self._nodes, how)
        edges, self.neighbour_limit = neighbours.with_structure(graph, edges, self._workspace)
        self.edge_columns = value_columns(edges.columns)
        hubs = self._nodes.where(F.col("out_degree") > HUB_SHARE * self._block_edges)
        numbers = [row.node for row in hubs.select("node").collect()] if ranges.blocks > 1 else []
        self._has_hubs = bool(numbers)
        placed_by = F.when(F.col("src").isin(numbers), F.col("dst")).otherwise(F.col("src"))
        fields = dict.fromkeys(ENDS, "int64") | doubles(self.edge_columns)
        records = store.distribute(edges, placed_by, fields)
        dtypes = {
            **edge_tasks.LAYOUT,
            **dict.fromkeys(("src_nodes", "dst_nodes", "repeats"), "int64"),
            **doubles(f"edge_{name}" for name in self.edge_columns),
        }
        self._edges = store.store(dtypes, edge_tasks.build, ranges, records)
        self._positions = self._ask_for(**{end: self._edges[f"{end}_nodes"] for end in ENDS})
        sums = store.totals(["repeats"], lambda _, x: {"repeats": 1.0 * x}, self._edges["repeats"])
        self.repeats = int(sums["repeats"])
        if "weight" in self.edge_columns:
            self.set_weights(partial(model.log_weight, {}))

    def close(self) -> None:
        self._store.close()

    def run_phases(self, with_hessian: bool = False) -> None:
        self.drop("normaliser", "gamma_sum", "hessian_term")
        needed = ["dst_strength", "src_departures", "src_exit"]
        if self._has_hubs:
            self.gather("strength", "normaliser", "weighted")
            needed.append("src_normaliser")
        ends = {"normaliser": "src", "gamma_sum": "dst"}
        ends |= {"hessian_term": "dst"} if with_hessian else {}
        edges = self._edges_with(needed)
        sums = self._store.send(doubles(ends), edge_tasks.run_phases, edges, with_hessian)
        for name, end in ends.items():
            self._receive(node_tasks.summed, end, {name: sums[name]})

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        if how == "max":
            self._max_by_source(lambda edge: {into: edge(f"dst_{name}")})
        else:
            self.sum_edges(lambda edge: {into: edge("w") * edge(f"dst_{name}")}, "src")

    def set_weights(self, log_weight: LogWeight) -> None:
        def weight(edge: Callable[[str], Floats]) -> dict[str, Floats]:
            return {
                "w": model.edge_weight(
                    np.asarray(log_weight(edge)), edge("src_next_max_log_weight")
                )
            }

        self._max_by_source(lambda edge: {"next_max_log_weight": log_weight(edge)})
        names, edges = self._edges_for(weight)
        self._edges |= self._store.store(doubles(names), edge_tasks.results, edges, weight)
        self.rename("next_max_log_weight", "max_log_weight")

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        names, edges = self._edges_for(formula)
        return self._store.totals(names, edge_tasks.totals, edges, formula)

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        names, edges = self._edges_for(formula)
        sums = self._store.send(doubles(names), edge_tasks.sum_edges, edges, formula, names, end)
        self._receive(node_tasks.summed, end, sums)

    def export_edges(self, formula: EdgeFormula) -> DataFrame:
        names, edges = self._edges_for(formula)
        dtypes = dict.fromkeys(ENDS, "int64") | doubles(names)
        numbers = (self._edges[f"{end}_nodes"] for end in ENDS)
        rows = self._store.frame(dtypes, edge_tasks.numbered, edges, formula, *numbers)
        return self._workspace.materialize(rows, "export")

    def edge_list(self) -> tuple[Ints, Ints, Values]:
        table = SparkRelation(self.export_edges(lambda edge: {"w": edge("w")})).to_arrow()
        src, dst, w = (np.asarray(table[name]) for name in (*ENDS, "w"))
        return src, dst, w if "w" in self._edges else 1.0

    def find_groups(self) -> None:
        """Merge groups within the blocks, and contract the links that are left between them."""
        store, workspace = self._store, self._workspace
        self._columns["group"] = Traced(node_tasks.numbers)
        for _ in range(MERGING_PASSES):
            edges = self._edges_with(["dst_group"])
            merged = store.send(doubles(["merged_group"]), edge_tasks.merge_groups, edges)
            self._receive(node_tasks.largest, "dst", merged)
            self.assign(lambda v: {"group": np.maximum(v.group, v["merged_group"])})
            self.drop("merged_group")
        # One group among each source's targets, which also joins the parts of a hub.
        self._max_by_source(lambda edge: {"target_group": edge("dst_group") * (edge("w") > 0)})
        edges = self._edges_with(["src_target_group", "dst_group"])
        links = store.frame({"a": "int64", "b": "int64"}, edge_tasks.group_links, edges)
        lineage = ParquetLineage(workspace)
        contracted = contraction.Contraction(lineage, partial(workspace.materialize, name="groups"))
        nodes = self._rows("group").withColumn("group", F.col("group").cast("bigint"))
        found = contracted.components(links.distinct()).frame
        self._assign_rows(contraction.moved(nodes, found, "group"))
        lineage.close()
        self.drop("target_group")
        self._index_groups()

    def _max_by_source(self, formula: EdgeFormula) -> None:
        names, edges = self._edges_for(formula)
        maxima = self._store.send(doubles(names), edge_tasks.max_by_source, edges, formula)
        self._receive(node_tasks.largest, "src", maxima)

    def _receive(
        self, combine: Callable[..., Floats], end: str, messages: Mapping[str, Stored]
    ) -> None:
        positions = self._positions[end]
        self._columns |= {name: Traced(combine, x, positions) for name, x in messages.items()}

    def _edges_for(self, formula: EdgeFormula) -> tuple[list[str], dict[str, Any]]:
        """Return the names of a formula's values, and the `edge_tasks.Edges` that it reads."""
        results, read = edge_formulas.probe(formula)
        return list(results), self._edges_with(read)

    def _edges_with(self, names: Iterable[str]) -> dict[str, Any]:
        """Send the blocks the node columns among these, and return their `edge_tasks.Edges`."""
        edges: dict[str, Any] = {"columns": {}, "at_src": {}, "at_dst": {}}
        edges |= {k: x for k, x in self._edges.items() if k in (*edge_tasks.LAYOUT, "w")}
        asked = {}
        for name in names:
            end, _, column = name.partition("_")
            if name in self.edge_columns:
                edges["columns"][name] = self._edges[f"edge_{name}"]
            elif end in ENDS and isinstance(self._columns[column], Traced):
                asked[name] = column, self._positions[end]
            elif end in ENDS:
                edges[f"at_{end}"][column] = float(self._columns[column])
        for name, sent in self._send(asked).items():
            end, _, column = name.partition("_")
            edges[f"at_{end}"][column] = sent
        # Every column is stored now, so nothing needs the earlier ones or their messages.
        self._store.keep_only(
            self._stored(), self._sent, self._groups, self._edges, self._positions
        )
        return edges
