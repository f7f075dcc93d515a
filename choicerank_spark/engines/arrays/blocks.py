"""The `blocks` engine: edge blocks stay on the executors, the node table on the driver.

Blocks are cut by source, so a task has all it needs for both phases: a round is one broadcast of
the strengths and one job. The blocks keep their lineage, so a lost executor's are built again.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel, cloudpickle
from pyspark.sql import DataFrame, SparkSession

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, Ints, Values, value_columns
from choicerank_spark.core.engine import (
    EdgeArrays,
    EdgeFold,
    EdgeFormula,
    EdgeView,
    End,
    GatherMode,
    LogWeight,
)
from choicerank_spark.core.uncertainty import count_intervals, moments
from choicerank_spark.core.weights import edge_effects
from choicerank_spark.engines import neighbours, numbering
from choicerank_spark.engines.arrays import edge_blocks, tasks
from choicerank_spark.engines.arrays.node_table import ArrayNodeTable
from choicerank_spark.errors import first_line
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.inputs.graph.graph_arrays import contiguous
from choicerank_spark.relations.on_spark import SparkRelation, frame_of
from choicerank_spark.spark.resources import (
    HEAP_PER_BYTE,
    RESULT_BYTES_PER_NODE,
    driver_heap,
    join_hint,
)
from choicerank_spark.storage.workspace import Workspace

if TYPE_CHECKING:
    from pyspark import RDD, Broadcast  # pyspark-client does not have these

    from choicerank_spark.core.uncertainty.moments import RunningMoments

# Tasks carry their code, so that nothing is installed on the executors. These modules are the tasks
# and all that a formula on the edges may refer to.
for module in (tasks, edge_blocks, model, moments, edge_effects, count_intervals):
    cloudpickle.register_pickle_by_value(module)

T = TypeVar("T")
DIRECT_TASKS = 4  # up to here the driver adds the partial sums faster than a shuffle would
NUMBER_ROW_BYTES = 24  # a row, without its id, of the table that maps ids to node numbers
# "Deserialized" keeps the pickles as they are; otherwise Spark would compress them.
_STORAGE = StorageLevel(True, True, False, True)
_REPLICATED = StorageLevel(True, True, False, True, 2)


def try_a_task(spark: SparkSession) -> str | None:
    """Run one task that loads what all tasks need. Return why it failed, or None if it did not."""
    one_edge = spark.range(1, numPartitions=1).selectExpr("id AS src", "id AS dst")
    work = partial(tasks.partition_by_block, np.arange(2))
    try:
        one_edge.mapInArrow(work, "block int, piece binary").collect()
    except Exception as error:
        causes = re.findall(r"\b\w*Error: .*", str(error)) or [first_line(error)]
        return (
            "its tasks need NumPy, SciPy, pyarrow, pandas and the driver's version of Python "
            f"({causes[-1].strip().rstrip('.')[:200]})"
        )
    return None


class BlocksEngine(ArrayNodeTable):
    """A `DriverEngine` with its edges in an RDD. Call `lay_out` first, and `close` in any case.

    The blocks are built in `partitions`, which bounds a task's memory. A round has only `workers`
    tasks, since each task sends a sum for nearly every node.
    """

    def __init__(self, graph: Graph, workspace: Workspace, partitions: int, workers: int) -> None:
        self._spark, self._context = workspace.spark, workspace.spark.sparkContext
        self._workspace = workspace
        self._nodes, size = numbering.number_nodes(graph, workspace)
        self._job_bytes = driver_heap(self._spark) // HEAP_PER_BYTE  # `choose` checks Spark's limit
        table_bytes = size * (graph.id_bytes + 8 * len(self._nodes.columns))
        jobs = 1 + int(table_bytes // self._job_bytes)
        table = pa.concat_tables(SparkRelation(self._nodes).slices(size, jobs))
        order = np.empty(size, np.int64)
        order[table["node"].to_numpy()] = np.arange(size)
        names = [name for name in table.column_names if name not in ("id", "node")]
        columns = {name: table[name].to_numpy()[order] for name in names}
        ids = contiguous(table["id"]).take(order)
        super().__init__(ids, {**graph.defaults, **columns, "max_log_weight": 0.0})
        self._partitions, self._workers = partitions, min(workers, partitions)
        self._blocks: RDD[edge_blocks.Block] = self._context.emptyRDD()
        self._folded: RDD[tuple[edge_blocks.Block, RunningMoments]] | None = None
        self._departures: Broadcast[Floats] | None = None
        self._fetched: tuple[Ints, Ints, Values] | None = None
        self._departures_sent = np.zeros(0)
        self._weight_columns: Broadcast[dict[str, Floats]] | None = None
        self._exported: list[Broadcast[dict[str, Floats]]] = []

    def lay_out(self, graph: Graph) -> None:
        """Number the edges, send each to its block, and build the blocks."""
        count = edge_blocks.block_count(self.size, graph.edge_rows, self._partitions)
        cuts = edge_blocks.cut_points(self.array("out_degree"), count)
        how = join_hint(self._spark, 2 * self.size * (graph.id_bytes + NUMBER_ROW_BYTES))
        edges = numbering.number_edges(frame_of(graph.edges), self._nodes, how)
        edges, self.neighbour_limit = neighbours.with_structure(graph, edges, self._workspace)
        pieces = edges.mapInArrow(
            partial(tasks.partition_by_block, cuts), "block int, piece binary"
        )
        # Range partitioning samples its input, which would run all of the above twice.
        placed = pieces.rdd.map(lambda row: (row[0], row[1])).partitionBy(self._partitions, int)
        self._built = placed.mapPartitions(partial(tasks.build, cuts, self.size))
        self.edge_columns = value_columns(edges.columns)
        if "weight" in self.edge_columns:
            self.set_weights(partial(model.log_weight, {}))
        else:
            self._persist(self._built.map(lambda block: block))
        self.repeats = self._blocks.map(lambda block: block["repeats"]).sum()

    def close(self) -> None:
        for cached in (self._blocks, self._folded):
            if cached is not None:
                cached.unpersist()
        for sent in (self._departures, self._weight_columns, *self._exported):
            if sent is not None:
                sent.destroy()
        super().close()

    def set_weights(self, log_weight: LogWeight) -> None:
        before, self._weight_columns = self._weight_columns, self._broadcast_for(log_weight)
        nodes = self._weight_columns  # a lost block would need these again
        self._persist(
            self._built.map(lambda x: edge_blocks.with_weights(x, log_weight, nodes.value))
        )
        self.columns["max_log_weight"] = self._by_source(
            lambda block, _: block["max_log_weight"], np.zeros(0)
        )
        if before is not None:
            before.destroy()

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        nodes = self._broadcast_for(formula)
        try:
            sums = self._blocks.map(lambda x: edge_blocks.formula_totals(x, formula, nodes.value))
            return sums.reduce(lambda a, b: {name: a[name] + b[name] for name in a})
        finally:
            nodes.destroy()

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        nodes, names = self._broadcast_for(formula), list(self._probe_edges(formula)[0])
        work = partial(tasks.sum_edges, formula, nodes, end, self.size, self._workers)
        self._assign_sums({name: np.zeros(self.size) for name in names}, work, nodes)

    def export_edges(self, formula: EdgeFormula) -> DataFrame:
        self._exported.append(nodes := self._broadcast_for(formula))
        columns = self._blocks.map(
            lambda x: {**edge_blocks.ends(x), **edge_blocks.formula_values(x, formula, nodes.value)}
        )
        return self._as_frame(columns, list(self._probe_edges(formula)[0]))

    def run_phases(self, with_hessian: bool = False) -> None:
        """Run both phases in one job."""
        self.drop("normaliser", "gamma_sum")
        strength = self._context.broadcast(self.array("strength"))
        work = partial(
            tasks.run_phases, strength, self._departures_broadcast(), with_hessian, self._workers
        )
        sums = {name: np.zeros(self.size) for name in ("normaliser", "gamma_sum")}
        if with_hessian:
            sums |= {"hessian_term": np.zeros(self.size), "owner": np.zeros(self.size, complex)}
        self._assign_sums(sums, work, strength)
        if with_hessian:
            found = self.columns["owner"]
            self.set_columns(owner_gamma=found.real.copy(), owner=found.imag.astype(np.int32))
            self._assign_owner_term()

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        self.columns[into] = self._by_source(partial(edge_blocks.gather, how=how), self.array(name))

    def edge_list(self) -> tuple[Ints, Ints, Values]:
        """Fetch every edge's source, target and `w`, and keep them until the weights change."""
        if self._fetched is None:
            self._fetched = edge_blocks.edge_list(list(self._blocks.toLocalIterator()))
        return self._fetched

    def fold_edges(self, step: EdgeFold, shared: list[Floats]) -> None:
        sent, before = self._context.broadcast(shared), self._folded
        pairs = self._blocks.map(lambda block: (block, None)) if before is None else before
        self._folded = pairs.map(
            lambda pair: (pair[0], edge_blocks.fold(pair[0], pair[1], step, sent.value))
        )
        # Recomputing would need every batch so far, so a second copy stands in for the lineage.
        self._folded.persist(_REPLICATED).localCheckpoint()
        self._folded.count()
        sent.unpersist()
        if before is not None:
            before.unpersist()

    def export_folded(
        self, finish: Callable[[RunningMoments], EdgeArrays], names: list[str]
    ) -> DataFrame:
        assert self._folded is not None
        return self._as_frame(
            self._folded.map(lambda pair: edge_blocks.finish_fold(*pair, finish)), names
        )

    def _as_frame(self, columns: RDD[EdgeArrays], names: list[str]) -> DataFrame:
        packed = columns.map(lambda block: (tasks.pack(block),))
        schema = ", ".join(["src int", "dst int", *(f"{name} double" for name in names)])
        return self._spark.createDataFrame(packed, "piece binary").mapInArrow(tasks.unpack, schema)

    def _persist(self, blocks: RDD[edge_blocks.Block]) -> None:
        self._blocks.unpersist()
        self._fetched = None
        self._blocks = blocks.persist(_STORAGE)
        fewer = self._workers < self._partitions
        self._blocks_by_worker = self._blocks.coalesce(self._workers) if fewer else self._blocks

    def _broadcast_for(self, formula: Callable[[EdgeView], object]) -> Broadcast[dict[str, Floats]]:
        return self._context.broadcast(self._probe_edges(formula)[1])

    def _lowest_in_group(self, traffic: Floats | None = None) -> Ints:
        """Find each partition's groups, and merge them on the executors."""
        found = self._blocks_by_worker.mapPartitions(partial(tasks.find_groups, self.size, traffic))
        return found.treeReduce(lambda a, b: edge_blocks.merge_groups(a, a, a[b]))

    def _assign_sums(
        self,
        sums: dict[str, Floats],
        work: Callable[[Iterable[edge_blocks.Block]], Iterable[tasks.KeyedSum]],
        sent: Broadcast[T],
    ) -> None:
        """Add what the tasks return into `sums` and assign those. Destroy what was sent."""
        try:
            size = sum(x.nbytes for x in sums.values())
            for _, part in self._received(self._blocks_by_worker.mapPartitions(work), size):
                tasks.add(part, sums)
            self.columns.update(sums)
        finally:
            sent.destroy()

    def _received(self, parts: RDD[tasks.KeyedSum], size: int) -> Iterable[tasks.KeyedSum]:
        """Bring sums of `size` bytes to the driver, in as many jobs as its heap needs."""
        workers, most = self._workers, min(self._job_bytes, RESULT_BYTES_PER_NODE * self.size)
        # Each sum may come from every task, unless they are combined.
        if workers <= DIRECT_TASKS and size * workers <= most:
            return parts.collect()
        jobs = 1 + size // self._job_bytes
        combined = parts.partitionBy(workers if jobs == 1 else 2 * jobs, hash)
        combined = combined.mapPartitions(tasks.combine)
        return combined.collect() if jobs == 1 else combined.toLocalIterator()

    def _departures_broadcast(self) -> Broadcast[Floats]:
        """Return the broadcast of `departures`, which is renewed if they changed."""
        now = self.columns["departures"]
        if self._departures is None or not np.array_equal(now, self._departures_sent):
            if self._departures is not None:
                self._departures.destroy()
            self._departures_sent = now.copy()
            self._departures = self._context.broadcast(self._departures_sent)
        return self._departures

    def _by_source(
        self, work: Callable[[edge_blocks.Block, Floats], Floats], shared: Floats
    ) -> Floats:
        sent, result = self._context.broadcast(shared), np.zeros(self.size)
        try:
            parts = self._blocks.map(lambda block: (block["first"], work(block, sent.value)))
            for first, part in parts.collect():
                result[first : first + len(part)] = part
        finally:
            sent.destroy()
        return result
