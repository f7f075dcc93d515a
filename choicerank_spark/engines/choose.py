"""Choose an engine from the graph's size and what the session can do, and open it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from choicerank_spark.core.columns import value_columns
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility.existence import MAX_FLOW_BYTES_PER_EDGE
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.core.weights import structure
from choicerank_spark.engines import transfer
from choicerank_spark.engines.arrays import dense
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.engines.arrays.node_table import MAX_THREADS
from choicerank_spark.errors import InputError, SetupError
from choicerank_spark.inputs.graph.checking import Graph, merge_repeats
from choicerank_spark.inputs.graph.graph_arrays import GraphArrays
from choicerank_spark.options.settings import Settings
from choicerank_spark.spark import platforms
from choicerank_spark.spark.arrow import release_arrow
from choicerank_spark.spark.platforms import is_classic, is_embedded, jvm
from choicerank_spark.spark.resources import (
    DRIVER_BYTES_PER_NODE,
    LOCAL_BYTES_PER_EDGE,
    RESULT_BYTES_PER_NODE,
    Resources,
    may_broadcast,
)
from choicerank_spark.spark.session import muted
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.workspace import Workspace

# The other engines import pyspark, so they are loaded only when they are chosen.
if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from choicerank_spark.engines.frames.phases import Phases

ARRAY_ENGINES = ("local", "blocks")

# The figures behind these constants are in docs/engines.md.
SENDER_BYTES = 40  # a node's row in the table that `sql` broadcasts
MIN_BROADCAST_EDGES = 250_000
MAX_DRIVER_NODES = 2**31 - 1
EDGE_SECONDS = 8e-9  # a round on one core, for each edge
BLOCKS_JOB_SECONDS = 0.1  # what `blocks` adds to a round: a job,
BLOCKS_NODE_SECONDS = 170e-9  # and the node vectors that travel

_NOISY_LOGGERS = (
    "org.graphframes",
    "org.apache.spark.rdd",
    "org.apache.spark.sql.execution.CacheManager",
)


class EngineChoice(NamedTuple):
    """An engine's name, and the reason for it."""

    name: str
    reason: str

    @property
    def has_nodes_on_driver(self) -> bool:
        """Tell whether the engine's node table is arrays on the driver."""
        return self.name in ARRAY_ENGINES


def require_engine(workspace: Workspace, engine: str, settings: Settings) -> None:
    """Refuse an engine that cannot do the job, before any data is read."""
    if settings.interval and engine not in ("auto", *ARRAY_ENGINES):
        raise InputError(
            f"--interval needs the node table on the driver, which the {engine} engine avoids. "
            "Use --engine local or --engine blocks."
        )
    if engine == "blocks" and (why := _why_tasks_fail(workspace.spark)):
        raise _blocks_refusal(why, bool(settings.interval))
    if engine == "graphframes":
        _require_graphframes(workspace.spark)


def why_not_on_driver(
    engine: str, graph: Graph, resources: Resources, extra_edge_bytes: int = 0
) -> str | None:
    """Return why `local` or `blocks` cannot keep these nodes on the driver, or None if it can."""
    nodes = max(graph.vertex_rows, graph.distinct_ends)
    needed = nodes * (DRIVER_BYTES_PER_NODE[engine] + graph.id_bytes - 8)
    if engine == "local":
        per_edge = (
            LOCAL_BYTES_PER_EDGE + 12 * len(value_columns(graph.edges.columns)) + extra_edge_bytes
        )
        per_edge += structure.STRUCTURE_BYTES_PER_EDGE if graph.structure else 0
        needed += graph.edge_rows * per_edge
    elif 0 < resources.result_bytes < nodes * (RESULT_BYTES_PER_NODE + graph.id_bytes - 8):
        return f"{nodes:,} nodes would pass spark.driver.maxResultSize (raise it)"
    if nodes > MAX_DRIVER_NODES:
        return f"it takes at most {MAX_DRIVER_NODES:,} nodes"
    if needed > resources.memory:
        spare = resources.memory / 1e9
        return f"it needs {needed / 1e9:.3g} GB on the driver, which can spare {spare:.3g}"
    return None


def why_too_large_for_max_flow(
    graph: Graph, spark: SparkSession | None, cautious: bool = True
) -> str | None:
    """Return why a maximum flow on this graph does not fit the driver, or None if it does."""
    if graph.labels is not None:  # which the driver holds already
        return None
    return why_not_on_driver("local", graph, Resources.of(spark, cautious), MAX_FLOW_BYTES_PER_EDGE)


def choose_engine(
    asked: str,
    graph: Graph,
    workspace: Workspace,
    intervals: bool = False,
) -> EngineChoice:
    """Return the fastest engine that can run a graph. One that was asked for is never swapped.

    This is the one place at which a run that began without Spark may start it.
    """
    spark = workspace.session
    if graph.labels is not None:
        return EngineChoice("local", "the graph is in memory")
    if asked not in ("auto", *ARRAY_ENGINES):
        return EngineChoice(asked, "as asked")
    # Where no other engine may stand in, a JVM that stays below its limit is worth hoping for.
    resources = Resources.of(spark, cautious=asked == "auto" and not intervals)
    extra = gibbs.SAMPLER_BYTES_PER_EDGE if intervals else 0
    why_not = {name: why_not_on_driver(name, graph, resources, extra) for name in ARRAY_ENGINES}
    if asked == "local" and why_not["local"]:
        raise SetupError(f"The local engine cannot run: {why_not['local']}. Use --engine auto.")
    if asked == "blocks" and why_not["blocks"]:
        raise _blocks_refusal(why_not["blocks"], intervals)
    if asked != "auto":
        return EngineChoice(asked, "as asked")
    if not why_not["local"]:
        is_faster = not why_not["blocks"] and cluster_is_faster(graph, resources)
        if is_faster and workspace.is_shared and not _why_tasks_fail(workspace.spark):
            faster = f"{resources.cluster_cores} cores on the cluster outrun the driver"
            return EngineChoice("blocks", faster)
        return EngineChoice("local", "the graph fits the driver, where a round is fastest")
    spark = workspace.require_spark(f"the local engine cannot run, as {why_not['local']}")
    not_local = f"not local, as {why_not['local']}"
    if not (why := why_not["blocks"] or _why_tasks_fail(spark)):
        return EngineChoice("blocks", f"the nodes fit the driver; {not_local}")
    if intervals:
        raise _blocks_refusal(why, intervals)
    # It makes two joins a round where `graphframes` makes six, and it runs in any session.
    return EngineChoice("sql", f"the fastest with the nodes on the executors; not blocks, as {why}")


def _require_graphframes(spark: SparkSession) -> None:
    """Pass one message with GraphFrames, and if that fails, raise an error with the fix."""
    if not is_classic(spark):
        raise SetupError(
            "GraphFrames does not run over Spark Connect (Databricks serverless and standard "
            "compute). Use --engine sql, which is also faster."
        )
    scala = jvm(spark).scala.util.Properties.versionNumberString()
    wanted = platforms.jar_coordinate(spark.version, scala, platforms.wrapper_version())
    failure = _try_message(spark)
    if failure and is_embedded(spark) and "ClassNotFound" in str(failure):
        # An earlier call started this session for another engine, and so without the jar.
        try:
            spark.sql(f"ADD JAR 'ivy://{wanted}'")
        except Exception:
            raise platforms.explain_jar_failure(failure, wanted) from None
        failure = _try_message(spark)
    if failure:
        raise platforms.explain_jar_failure(failure, wanted)


def _try_message(spark: SparkSession) -> Exception | None:
    from choicerank_spark.engines.frames.graphframes import AggregateMessages

    phases = AggregateMessages()
    one = spark.range(1, numPartitions=1)
    try:
        loop = one.selectExpr("id AS src", "id AS dst")
        phases.gamma_phase(one.selectExpr("id", "1D AS strength"), loop)
    except Exception as error:
        return error
    finally:
        phases.release()
    return None


def _why_tasks_fail(spark: SparkSession) -> str | None:
    """Return why this session cannot run the tasks of `blocks` on any graph, or None if it can."""
    if not is_classic(spark):
        return "it needs RDDs, which Spark Connect does not have"
    from choicerank_spark.engines.arrays.blocks import try_a_task

    return try_a_task(spark)


def _blocks_refusal(why: str, intervals: bool) -> SetupError:
    if not intervals:
        return SetupError(f"The blocks engine cannot run: {why}. Use --engine sql.")
    return SetupError(
        "--interval needs the node table on the driver, where the blocks engine cannot keep it: "
        f"{why}. Use --engine local on a driver that the graph fits, or --engine sql with "
        "--count-interval in place of --interval."
    )


def cluster_is_faster(graph: Graph, resources: Resources) -> bool:
    """Tell whether a round is estimated to be faster on `blocks` than on `local`."""
    if not resources.cluster_cores:
        return False
    work = graph.edge_rows * EDGE_SECONDS
    travel = BLOCKS_JOB_SECONDS + graph.vertex_rows * BLOCKS_NODE_SECONDS
    return 2 * work / resources.cluster_cores + travel < work / min(
        resources.driver_cores, MAX_THREADS
    )


@contextlib.contextmanager
def open_engine(
    choice: EngineChoice,
    graph: Graph,
    backend: Backend,
    notes: Notes,
    partitions: int | None = None,
    durable: bool = False,
    threads: int | None = None,
) -> Iterator[tuple[Engine, Graph]]:
    """Lay a graph out on an engine, and yield the engine and the graph with its repeats merged.

    Engines notice repeats for free as they lay edges out, so only a graph that has some pays.
    `threads` limits those of `local`.
    """
    workspace = backend.workspace
    workspace.stages.begin("laying out")
    is_local = choice.name == "local"
    quiet = contextlib.nullcontext() if is_local else muted(workspace.spark, *_NOISY_LOGGERS)
    with quiet, contextlib.ExitStack() as stack:
        engine = _lay_out(choice, graph, backend, partitions, durable, threads, stack)
        if repeats := engine.repeats:
            del engine
            stack.close()
            graph = merge_repeats(graph, repeats, notes)
            engine = _lay_out(choice, graph, backend, partitions, durable, threads, stack)
        workspace.stages.begin("solving")
        yield engine, graph


def _lay_out(
    choice: EngineChoice,
    graph: Graph,
    backend: Backend,
    partitions: int | None,
    durable: bool,
    threads: int | None,
    stack: contextlib.ExitStack,
) -> Engine:
    name, workspace = choice.name, backend.workspace
    if name == "local":
        return stack.enter_context(contextlib.closing(_local_engine(graph, backend, threads)))
    from choicerank_spark.engines.arrays.blocks import BlocksEngine
    from choicerank_spark.engines.frames.graphframes import AggregateMessages
    from choicerank_spark.engines.frames.joins import Joins
    from choicerank_spark.engines.frames.node_table import FrameEngine

    engine: BlocksEngine | FrameEngine
    graph = transfer.on_spark(graph, workspace)
    if name == "blocks":
        count = partitions or _partitions(workspace.spark, graph.edge_rows, 50_000_000)
        engine = BlocksEngine(graph, workspace, count, partitions or _cores(workspace.spark))
    else:
        count = partitions or _partitions(workspace.spark, graph.edge_rows, 2_000_000)
        size = SENDER_BYTES * max(graph.vertex_rows, graph.distinct_ends)
        is_worth = graph.edge_rows >= MIN_BROADCAST_EDGES
        phases: Phases = AggregateMessages()
        if name == "sql":
            phases = Joins(broadcast=is_worth and may_broadcast(workspace.spark, size))
        engine = FrameEngine(workspace, phases, count, durable)
    stack.callback(engine.close)
    engine.lay_out(graph)
    return engine


def _local_engine(graph: Graph, backend: Backend, threads: int | None) -> Engine:
    arrays = GraphArrays.of(graph, backend.collect_bytes)
    release_arrow()
    if graph.is_sorted and not graph.structure and dense.is_dense(arrays.pieces[0]):
        return dense.DenseEngine(arrays.ids, arrays.columns, arrays.pieces[0])
    return LocalEngine(arrays.ids, arrays.columns, arrays.pieces, threads, graph.structure)


def _partitions(spark: SparkSession, edges: int, most_edges: int) -> int:
    """Return enough partitions to use every core and to keep each task's edges bounded."""
    busy = min(_cores(spark), 1 + edges // 250_000)
    return int(busy * -(-edges // (most_edges * busy)))


def _cores(spark: SparkSession) -> int:
    return spark.sparkContext.defaultParallelism if is_classic(spark) else 8
