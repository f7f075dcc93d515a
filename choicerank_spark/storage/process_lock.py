"""A file lock that tells other processes on this machine whether its owner is still alive.

The system releases the lock when the owner dies, however it dies. Some mounts grant locks that
other machines do not see, so the file names its machine, and a lock is believed only there.
"""

from __future__ import annotations

import contextlib
import os
import socket
import sys
from pathlib import Path
from typing import IO

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class ProcessLock:
    """The lock on one file, whether this process holds it or asks about it."""

    def __init__(self, path: str) -> None:
        self._path = Path(path)
        self._stream: IO[bytes] | None = None

    def acquire(self) -> None:
        """Create the file and lock it. Where that fails, `is_held` has no answer."""
        try:
            self._path.write_text("\n".join(self._machine_names()), encoding="utf-8")
            self._stream = self._path.open("r+b")
            _lock(self._stream, shared=False)
        except OSError:
            self.remove()

    def release(self) -> None:
        """Unlock the file and leave it, as a process that dies does."""
        if self._stream is not None:
            self._stream.close()

    def remove(self) -> None:
        """Unlock the file and delete it."""
        self.release()
        with contextlib.suppress(OSError):
            self._path.unlink()

    def is_held(self) -> bool | None:
        """Tell whether the owner is alive. Return None unless it took the lock on this machine."""
        try:
            with self._path.open("rb") as stream:
                if set(stream.read().decode().splitlines()).isdisjoint(self._machine_names()):
                    return None
                _lock(stream, shared=True)  # so that two who ask do not take each other for it
        except BlockingIOError:
            return True
        except (OSError, UnicodeError):
            return None
        return False

    def _machine_names(self) -> list[str]:
        """Name the machine and the mount. Containers share a boot id; a reboot keeps the host."""
        names = [socket.gethostname()]
        with contextlib.suppress(OSError):
            names.append(BOOT_ID.read_text().strip())
        return [f"{name} {os.stat(self._path.parent).st_dev}" for name in names]


def _lock(stream: IO[bytes], shared: bool) -> None:
    if sys.platform == "win32":
        raise OSError("Windows has no flock")
    import fcntl

    fcntl.flock(stream, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
