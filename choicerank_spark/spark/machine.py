"""The cores and memory that this process may use, container limits included."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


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
