"""The memory and cores that a run may use, container limits included, and the joins that fit."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from choicerank_spark.spark.platforms import is_classic, is_local, jvm

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
DEFAULT_HEAP = 1 << 30  # Spark's, and all that is assumed of a Connect server
IDLE_BYTES = 512 << 20  # the JVM outside its heap, and Python with its libraries loaded
MIN_MEMORY = 32 << 20  # so that a small graph needs no cluster, whatever the limits
# Results and hash tables are held several times over: as received, as decoded, and as sent on.
HEAP_PER_BYTE = 8
MAX_JOB_BYTES = 400 << 20  # well under Spark's default limit of 1 GiB a result
# What the driver's Python needs; the figures behind them are in docs/engines.md.
LOCAL_BYTES_PER_EDGE = 16
DRIVER_BYTES_PER_NODE = {"local": 300, "blocks": 350}  # `blocks` also holds the tasks' sums
RESULT_BYTES_PER_NODE = 80  # the most that one job of `blocks` sends the driver, with an id of 8
MAX_BROADCAST_BYTES = 1 << 30  # past this a shuffle is no slower


def core_count() -> int:
    """Count the cores, up to the container's CPU quota. Part of a core counts as one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _cgroups("cpu"):
        version_1 = [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = _read(folder / "cpu.max").split() or version_1
        if quota.isdigit() and period.isdigit():  # no limit is `max` or -1
            limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def limit_arrow_threads() -> None:
    """Limit pyarrow's threads to `core_count`, since pyarrow counts the host's cores."""
    import pyarrow as pa

    pa.set_cpu_count(min(pa.cpu_count(), core_count()))


def container_memory() -> int | None:
    """Return the container's limit in bytes, if it has one."""
    names = ("memory.max", "memory.limit_in_bytes")  # in cgroups of version 2, and of version 1
    limits = [_read(folder / name) for folder in _cgroups("memory") for name in names]
    # Version 1 writes a huge number for no limit.
    return min((int(x) for x in limits if x.isdigit() and int(x) < 2**62), default=None)


def total_memory() -> int:
    """Return the memory in bytes; 8 GiB where the system does not tell."""
    if not hasattr(os, "sysconf"):
        return 8 << 30
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, container_memory() or physical)


def spare_memory() -> int:
    """Return the bytes that a fit may use: half of the memory, and no more than is free."""
    free = re.search(r"MemAvailable:\s*(\d+)", _read(Path("/proc/meminfo")))
    half = total_memory() // 2
    return min(half, int(free[1]) * 1024) if free else half


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield this process's cgroups and those above, since YARN and Kubernetes nest their limits."""
    for line in ["0::/", f"0:{controller}:/", *_read(MEMBERSHIP).splitlines()]:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (CGROUPS / controllers / folder for folder in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


@dataclass(frozen=True)
class Resources:
    """The memory and cores of the driver and the cluster."""

    memory: int  # bytes for Python on the driver
    driver_cores: int
    cluster_cores: int  # 0 where the executors are the driver's own cores, or unknown
    result_bytes: int  # Spark's limit on a job's result; 0 for none

    @classmethod
    def of(cls, spark: SparkSession | None, cautious: bool = True) -> Resources:
        """Return a session's resources. If `cautious`, allow for its JVM to use its whole heap."""
        memory, cores, limit = spare_memory(), 0, 0
        if spark is not None and is_classic(spark):
            cores = 0 if is_local(spark) else spark.sparkContext.defaultParallelism
            limit = _size(spark, "spark.driver.maxResultSize", "1g")
            limits = [x for x in (container_memory(), _driver_container(spark)) if x]
            if cautious and limits:
                left = min(limits) - driver_heap(spark) - IDLE_BYTES
                memory = min(memory, max(left, MIN_MEMORY))
        return cls(memory, core_count(), cores, limit)


def max_collect_bytes(spark: SparkSession) -> int:
    """Return the most bytes that one job should send to the driver, through its heap."""
    return min(driver_heap(spark) // HEAP_PER_BYTE, MAX_JOB_BYTES)


def driver_heap(spark: SparkSession) -> int:
    """Return the size of the driver's heap in bytes."""
    if not is_classic(spark):
        return DEFAULT_HEAP
    return int(jvm(spark).java.lang.Runtime.getRuntime().maxMemory())


def join_hint(spark: SparkSession, table_bytes: float) -> str:
    """Return the hint with which a table of this size joins the edges within the heap."""
    if not is_classic(spark):
        fits = table_bytes * HEAP_PER_BYTE <= DEFAULT_HEAP
        return "shuffle_hash" if fits else "merge"
    needed, heap = table_bytes * HEAP_PER_BYTE, driver_heap(spark)
    executor = heap if is_local(spark) else _mebibytes(spark, "spark.executor.memory", "1g")
    most = min(_size(spark, "spark.driver.maxResultSize", "1g") or heap, MAX_BROADCAST_BYTES)
    # A hint would override the setting with which users turn broadcasts off.
    allowed = not str(spark.conf.get("spark.sql.autoBroadcastJoinThreshold")).startswith("-")
    if allowed and needed <= min(heap, executor) and 2 * table_bytes <= most:
        return "broadcast"
    # A merge can spill. A hash join cannot, and an executor may run every one of its tasks at once.
    return "shuffle_hash" if needed <= 2 * executor else "merge"


def may_broadcast(spark: SparkSession, table_bytes: float) -> bool:
    """Tell whether a table may be broadcast, also by a Connect server with the default heap."""
    if is_classic(spark):
        return join_hint(spark, table_bytes) == "broadcast"
    with contextlib.suppress(Exception):  # serverless sessions hide most settings
        if str(spark.conf.get("spark.sql.autoBroadcastJoinThreshold")).startswith("-"):
            return False
    return table_bytes * HEAP_PER_BYTE <= DEFAULT_HEAP


def _driver_container(spark: SparkSession) -> int | None:
    """Return the size asked for the driver, which YARN may enforce without any cgroup."""
    context = spark.sparkContext
    conf, on_yarn = context.getConf(), context.master == "yarn"
    if not on_yarn or conf.get("spark.submit.deployMode") != "cluster":
        return None
    heap = _mebibytes(spark, "spark.driver.memory", "1g")
    share = float(conf.get("spark.driver.memoryOverheadFactor", "0.1"))
    least = _mebibytes(spark, "spark.driver.minMemoryOverhead", "384m")
    overhead = _mebibytes(spark, "spark.driver.memoryOverhead", "0")
    return heap + (overhead or max(least, int(share * heap)))


def _size(spark: SparkSession, name: str, default: str) -> int:
    return int(spark.sparkContext._jsc.sc().conf().getSizeAsBytes(name, default))


def _mebibytes(spark: SparkSession, name: str, default: str) -> int:
    """Read, as bytes, a setting in which a bare number means MiB."""
    return int(spark.sparkContext._jsc.sc().conf().getSizeAsMb(name, default)) << 20
