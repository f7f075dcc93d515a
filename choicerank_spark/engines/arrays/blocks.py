"""The `blocks` engine: edge blocks stay on the executors, the node table on the driver.

Blocks are cut by source, so a task has all it needs for both phases: a round is one broadcast of
the strengths and one job. The blocks keep their lineage, so a lost executor's are built again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pyspark import RDD, Broadcast, StorageLevel, cloudpickle
from pyspark.sql import DataFrame

from choicerank_spark.core import model, moments
from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.core.interface import Edges, Fold, Gathering
from choicerank_spark.engines import numbering
from choicerank_spark.engines.arrays import kernel, tasks
from choicerank_spark.engines.arrays.collect import in_slices
from choicerank_spark.engines.arrays.node_table import ArrayTable
from choicerank_spark.inputs.graph import Graph
from choicerank_spark.spark.room import collect_bytes, join_hint
from choicerank_spark.storage.workspace import Workspace

if TYPE_CHECKING:
    from choicerank_spark.core.moments import Running

# Tasks carry their code with them, so nothing has to be installed or added to the session.
for _module in (model, moments, kernel, tasks):
    cloudpickle.register_pickle_by_value(_module)

NUMBER_ROW_BYTES = 24  # beside the id, in the table that each end of the edges is joined to
DIRECT_TASKS = 4  # up to here the driver adds the partial sums faster than a shuffle would
# "Deserialized" keeps the pickles as they are; otherwise Spark would compress them.
_STORAGE = StorageLevel(True, True, False, True)
_REPLICATED = StorageLevel(True, True, False, True, 2)


class BlocksEngine(ArrayTable):
    """Call `lay_out` before anything else, and `close` even if that fails.

    The blocks are built in `partitions`, which bounds a task's memory. A round has only `workers`
    tasks, since each task sends a sum for nearly every node.
    """

    def __init__(self, graph: Graph, workspace: Workspace, partitions: int, workers: int) -> None:
        self._spark, self._context = workspace.spark, workspace.spark.sparkContext
        self._nodes, size = numbering.number_nodes(graph, workspace)
        self._job_bytes = collect_bytes(self._spark)
        table_bytes = size * (graph.id_bytes + 8 * len(self._nodes.columns))
        jobs = 1 + int(table_bytes // self._job_bytes)
        table = pa.concat_tables(in_slices(self._nodes, "node", jobs))
        order = np.empty(size, np.int64)
        order[table["node"].to_numpy()] = np.arange(size)
        names = [name for name in table.column_names if name not in ("id", "node")]
        columns = {name: table[name].to_numpy()[order] for name in names}
        super().__init__(table["id"].take(order), {**graph.defaults, **columns, "top": 0.0})
        self._partitions, self._workers = partitions, min(workers, partitions)
        self._blocks: RDD[kernel.Block] = self._context.emptyRDD()
        self._folded: RDD[tuple[kernel.Block, Running]] | None = None
        self._sources: Broadcast[list[Floats]] | None = None
        self._sources_sent: list[Floats] = []

    def lay_out(self, graph: Graph) -> None:
        """Number the edges, send each to its block, and build the blocks."""
        count = kernel.block_count(self.size, graph.edge_rows, self._partitions)
        cuts = kernel.cut_points(self.array("out_degree"), count)
        how = join_hint(self._spark, 2 * self.size * (graph.id_bytes + NUMBER_ROW_BYTES))
        edges = numbering.number_edges(graph.edges, self._nodes, how)
        pieces = edges.mapInArrow(partial(tasks.deal, cuts), "block int, piece binary")
        # Range partitioning samples its input, which would run all of the above twice.
        placed = pieces.rdd.map(lambda row: (row[0], row[1])).partitionBy(self._partitions, int)
        self._built = placed.mapPartitions(partial(tasks.build, cuts, self.size))
        self._weighted = model.is_weighted(graph.edges.columns)
        self.set_decay(0.0)
        self.repeats = self._blocks.map(lambda block: block["repeats"]).sum()

    def close(self) -> None:
        """Release the blocks and the broadcasts."""
        for held in (self._blocks, self._folded, self._sources):
            if held is not None:
                held.unpersist()
        if self._sources is not None:
            self._sources.destroy()
        super().close()

    def set_decay(self, decay: float) -> None:
        """Weigh the edges, and cache the blocks."""
        self._blocks.unpersist()
        self._blocks = self._built.map(partial(kernel.weigh, decay=decay)).persist(_STORAGE)
        fewer = self._workers < self._partitions
        self._shares = self._blocks.coalesce(self._workers) if fewer else self._blocks
        if self._weighted:
            self.columns["top"] = self._by_source(lambda block, _: block["top"], np.zeros(0))

    def run_phases(self, bend: bool = False) -> None:
        """Run both phases in one job."""
        self.drop("offer", "pull", "bend")
        strength = self._context.broadcast(self.array("strength"))
        try:
            work = partial(tasks.run_phases, strength, self._source_columns(), bend, self._workers)
            sums: dict[str, Floats] = defaultdict(lambda: np.zeros(self.size))
            for _, part in self._received(self._shares.mapPartitions(work)):
                tasks.add(part, sums)
            self.columns.update(sums)
        finally:
            strength.destroy()

    def gather(self, name: str, into: str, how: Gathering) -> None:
        """Combine a column over each node's targets."""
        self.columns[into] = self._by_source(partial(kernel.gather, how=how), self.array(name))

    def fold_edges(self, step: Fold, shared: list[Floats]) -> None:
        """Update a running value for each block; see `LocalEngine.fold_edges`."""
        sent, before = self._context.broadcast(shared), self._folded
        pairs = self._blocks.map(lambda block: (block, None)) if before is None else before
        self._folded = pairs.map(
            lambda pair: (pair[0], kernel.fold(pair[0], pair[1], step, sent.value))
        )
        # Recomputing would need every batch so far, so a second copy stands in for the lineage.
        self._folded.persist(_REPLICATED).localCheckpoint()
        self._folded.count()
        sent.unpersist()
        if before is not None:
            before.unpersist()

    def edge_results(self, finish: Callable[[Running], Edges], names: list[str]) -> DataFrame:
        """Return a DataFrame of `src` and `dst` numbers, and what `finish` makes of the values."""
        assert self._folded is not None
        packed = self._folded.map(
            lambda pair: (tasks.pack(kernel.unfold(pair[0], pair[1], finish)),)
        )
        schema = ", ".join(["src long", "dst long", *(f"{name} double" for name in names)])
        return self._spark.createDataFrame(packed, "piece binary").mapInArrow(tasks.unpack, schema)

    def _lowest_in_group(self) -> Ints:
        """Find each partition's groups, and merge them on the executors."""
        found = self._shares.mapPartitions(partial(tasks.find_groups, self.size))
        return found.treeReduce(lambda a, b: kernel.merge_groups(a, a, a[b]))

    def _received(self, parts: RDD[tasks.Keyed]) -> Iterable[tasks.Keyed]:
        """Bring the tasks' sums to the driver, in as many jobs as its heap needs."""
        vector, workers = 8 * self.size, self._workers
        # `offer` comes once, and `pull` and `bend` from every task unless they are combined.
        if workers <= DIRECT_TASKS and vector * (1 + 2 * workers) <= self._job_bytes:
            return parts.collect()
        jobs = 1 + 3 * vector // self._job_bytes
        combined = parts.partitionBy(workers if jobs == 1 else 2 * jobs, hash)
        combined = combined.mapPartitions(tasks.combine)
        return combined.collect() if jobs == 1 else combined.toLocalIterator()

    def _source_columns(self) -> Broadcast[list[Floats]]:
        """Broadcast `departures` and `exit`, again only if they have changed."""
        now = [self.columns["departures"], self.columns["exit"]]
        if self._sources is None or not all(map(np.array_equal, now, self._sources_sent)):
            if self._sources is not None:
                self._sources.destroy()
            self._sources_sent = [column.copy() for column in now]
            self._sources = self._context.broadcast(self._sources_sent)
        return self._sources

    def _by_source(self, work: Callable[[kernel.Block, Floats], Floats], shared: Floats) -> Floats:
        sent, result = self._context.broadcast(shared), np.zeros(self.size)
        try:
            parts = self._blocks.map(lambda block: (block["first"], work(block, sent.value)))
            for first, part in parts.collect():
                result[first : first + len(part)] = part
        finally:
            sent.destroy()
        return result
