"""Make Ctrl-C and a scheduler's SIGTERM end a command in the same way, at any moment."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

from choicerank_spark.spark.cancelling import keeping_interrupts


@contextlib.contextmanager
def raising() -> Iterator[None]:
    """Raise `KeyboardInterrupt` in the block after either signal, whatever it interrupts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler, hook = signal.signal(signal.SIGTERM, signal.default_int_handler), sys.unraisablehook

    def send_again(lost: sys.UnraisableHookArgs) -> None:
        # Python drops what a finaliser raises, and py4j runs one for every Java object.
        if issubclass(lost.exc_type, KeyboardInterrupt):
            threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGTERM)).start()
        else:
            hook(lost)

    sys.unraisablehook = send_again
    try:
        with keeping_interrupts():
            yield
    finally:
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
