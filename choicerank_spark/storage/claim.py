"""Let one run at a time write to an output or to a folder of checkpoints.

A run records its claim and then lists the claims. It goes on only if its own is the only one, so
of two runs that start together at most one goes on; otherwise it withdraws and tries again. This
needs no atomic operation, only a listing that shows what was just written.

A claim that is already there belongs to a live run or a dead one. On the same machine a file lock
tells which. Elsewhere the new run watches it: a live run renews its claim, and one that is not
renewed in `LAPSE_SECONDS` is removed. No two machines' clocks are compared.
"""

from __future__ import annotations

import contextlib
import getpass
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from datetime import datetime, timezone
from functools import cached_property
from itertools import count

from choicerank_spark.core.notes import log
from choicerank_spark.errors import SetupError, first_line, writing_to
from choicerank_spark.storage.catalog import Table
from choicerank_spark.storage.claim_records import ID_DIGITS, ClaimRecords, records_for
from choicerank_spark.storage.paths import StoragePath

RENEW_SECONDS = 10.0
LAPSE_SECONDS = 120.0
POLL_SECONDS = 1.0
MAX_ATTEMPTS = 12  # two runs collide again only if their random waits end together


class ClaimError(SetupError):
    """Raised when another run holds the claim, or has taken it over from this run."""


class Claim:
    """One run's claim on a folder, or on the tables that share a name."""

    def __init__(self, root: StoragePath | Table) -> None:
        self._root = root
        self._id: str | None = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold the claim for a block, or raise `ClaimError` if a live run has it."""
        with contextlib.ExitStack() as stack:
            with writing_to(self._root):
                self._acquire(stack)
            yield

    def require(self) -> None:
        """Ask the store whether this run still holds the claim, and raise if it does not."""
        if self._id is None or not self._records.has(self._id):
            raise ClaimError(
                f"This run has lost its claim on {self._root}, and changes nothing more there. "
                f"Another run took over after {LAPSE_SECONDS:g} s without a sign of this one, or "
                "someone deleted the claim. Run the command again if you still need its result."
            )

    def is_lost(self) -> bool:
        """Tell whether the store answers, and no longer has this run's claim."""
        try:
            self.require()
        except Exception as error:
            return isinstance(error, ClaimError)
        return False

    def is_claimed_by_another(self) -> bool:
        """Tell whether any other run, live or dead, has a claim here."""
        return any(claim_id != self._id for claim_id in self._records.renewals())

    @cached_property
    def _records(self) -> ClaimRecords:
        return records_for(self._root)

    def _acquire(self, stack: contextlib.ExitStack) -> None:
        records = self._records
        for _ in range(MAX_ATTEMPTS):
            for other, renewals in records.renewals().items():
                self._remove_once_dead(other, renewals)
            claim_id = uuid.uuid4().hex[:ID_DIGITS]
            with contextlib.ExitStack() as attempt:
                attempt.enter_context(self._recorded(claim_id))
                if list(records.renewals()) == [claim_id]:
                    attempt.enter_context(self._renewed(claim_id))
                    stack.push(attempt.pop_all())
                    self._id = claim_id
                    return
            time.sleep(random.SystemRandom().uniform(0, POLL_SECONDS))  # users may seed `random`
        raise SetupError(
            f"Cannot claim {self._root}: what this run writes there does not show in a listing. "
            "Check that the bucket or folder exists, and turn off any cache of its mount."
        )

    @contextlib.contextmanager
    def _recorded(self, claim_id: str) -> Iterator[None]:
        records, lock = self._records, self._records.lock(claim_id)
        records.prepare()
        try:
            lock.acquire()
            # If a run that failed has just removed the empty folder, the caller tries again.
            with contextlib.suppress(FileNotFoundError):
                records.add(claim_id, _this_process())
            yield
        finally:
            lock.release()
            # If the store is out of reach, the unlocked file shows that this run has ended.
            with contextlib.suppress(Exception):
                records.remove(claim_id)
                lock.remove()
                records.tidy()

    @contextlib.contextmanager
    def _renewed(self, claim_id: str) -> Iterator[None]:
        ended, seconds = threading.Event(), RENEW_SECONDS

        def renew() -> None:
            for number in count(1):
                if ended.wait(seconds):
                    return
                try:
                    if self._records.has(claim_id):
                        self._records.renew(claim_id, number)
                except Exception as error:  # the store may be back for the next one
                    log.warning(
                        "Could not renew the claim on %s: %s", self._root, first_line(error)
                    )

        thread = threading.Thread(target=renew, name="choicerank-claim", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join(LAPSE_SECONDS)

    def _remove_once_dead(self, other: str, renewals: int) -> None:
        """Return when another claim is gone. Raise as soon as its run shows that it is alive."""
        records, lock = self._records, self._records.lock(other)
        holder, is_alive = self._holder(other), lock.is_held()
        if is_alive is None and records.has(other):
            log.warning(
                "%s is claimed by %s. Waiting up to %g s to see whether that run is alive.",
                *(self._root, holder, LAPSE_SECONDS),
            )
            is_alive = self._is_renewed(other, renewals)
        if is_alive:
            raise ClaimError(
                f"{self._root} is in use by {holder}. Nothing was changed. "
                "Wait for that run to end, or choose another --output."
            )
        log.info("The run that claimed %s has ended; going on.", self._root)
        records.remove(other)
        lock.remove()

    def _is_renewed(self, other: str, renewals: int) -> bool:
        """Watch a claim until it is renewed, is released or lapses."""
        deadline = time.monotonic() + LAPSE_SECONDS
        while True:
            time.sleep(POLL_SECONDS)
            has_lapsed = time.monotonic() >= deadline  # first, in case this process is paused
            now = self._records.renewals().get(other)
            if now is not None and now > renewals:
                return True
            if now is None or has_lapsed:
                return False

    def _holder(self, other: str) -> str:
        text = ""
        with contextlib.suppress(Exception):  # it may be half written, or gone by now
            text = self._records.holder(other).strip()
        return text[:300] if text and text.isprintable() else "another run"


def _this_process() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "an unnamed user"
    since = f"{datetime.now(timezone.utc):%Y-%m-%d %H:%M:%S} UTC"
    return f"process {os.getpid()} of {user} on {socket.gethostname()}, since {since}"
