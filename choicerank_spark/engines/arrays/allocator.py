"""Hand freed memory back to the system, so that one stage's peak does not add to the next's."""

from __future__ import annotations

import ctypes
import sys


def release_memory() -> None:
    """Have glibc hand back the memory that it keeps after large arrays are freed."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
