"""What a run tells its user: logged at once, and kept for the summary."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any

log = logging.getLogger("choicerank_spark")

Facts = dict[str, Any]
"""JSON values by name: a summary, or a part of one."""


@dataclass
class Notes:
    """The adjustments made to the input, and warnings about the result."""

    adjustments: list[Facts] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False  # for a pass that repeats what another one reports

    def adjusted(self, kind: str, message: str, **facts: object) -> None:
        """Record a change to the input, once even if the step that made it runs again."""
        if all(known["message"] != message for known in self.adjustments):
            self.adjustments.append({"kind": kind, "message": message, **facts})
            log.log(logging.DEBUG if self.quiet else logging.INFO, "%s", message)

    def warn(self, message: str) -> None:
        """Record a reason to doubt the result."""
        if message not in self.warnings:
            self.warnings.append(message)
            log.log(logging.DEBUG if self.quiet else logging.WARNING, "%s", message)


def log_round(entry: Facts) -> None:
    """Log one round. The record's `round` lets a terminal redraw the line in place."""
    text = "round {round:>3}  L1 {l1_change:.2e}  residual {residual:.2e}  {seconds:.2f} s"
    ending = "" if entry["accepted"] else "  (step not taken)"
    log.info(text.format(**entry) + ending, extra={"round": entry})
