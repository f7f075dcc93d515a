"""The cores and memory that this process may use, container limits included."""

from __future__ import annotations

import os
import re
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def core_count() -> int:
    """Count the cores."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def container_memory() -> int | None:
    """Return the tightest limit of this process's cgroup and those above, as YARN nests them."""
    limits = []
    for line in ["0::/", "0:memory:/", *_read(MEMBERSHIP).splitlines()]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
        own = Path(group.lstrip("/"))
        limits += [_read(CGROUPS / controllers / folder / name) for folder in (own, *own.parents)]
    # Version 1 writes a huge number for no limit.
    return min((int(x) for x in limits if x.isdigit() and int(x) < 2**62), default=None)


def total_memory() -> int:
    """Return the memory in bytes; 8 GiB where the system does not tell."""
    if not hasattr(os, "sysconf"):
        return 8 << 30
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, container_memory() or physical)


def spare_memory() -> int:
    """Return what a fit may take: half of the memory, and no more than is free."""
    free = re.search(r"MemAvailable:\s*(\d+)", _read(Path("/proc/meminfo")))
    half = total_memory() // 2
    return min(half, int(free[1]) * 1024) if free else half


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
