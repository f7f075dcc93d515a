"""The warnings and adjustments of a run, which are logged at once and kept for the summary."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from choicerank_spark.summary import Adjustment, AdjustmentDetails, Round

if TYPE_CHECKING:
    from typing_extensions import Unpack

log = logging.getLogger("choicerank_spark")


@dataclass
class Notes:
    """The adjustments made to the input, and warnings about the result."""

    adjustments: list[Adjustment] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False  # for a pass that repeats what another one reports

    def adjusted(self, kind: str, message: str, **details: Unpack[AdjustmentDetails]) -> None:
        """Record a change to the input, once even if the step that made it runs again."""
        if all(known["message"] != message for known in self.adjustments):
            self.adjustments.append({"kind": kind, "message": message, **details})
            log.log(logging.DEBUG if self.quiet else logging.INFO, "%s", message)

    def warn(self, message: str) -> None:
        """Record a warning about the result, once."""
        if message not in self.warnings:
            self.warnings.append(message)
            log.log(logging.DEBUG if self.quiet else logging.WARNING, "%s", message)


def log_round(entry: Round) -> None:
    """Log one round of the solver. The record's `round` lets a terminal redraw the line."""
    text = "round {round:>3}  L1 {l1_change:.2e}  residual {residual:.2e}  {seconds:.2f} s"
    ending = "" if entry["accepted"] else "  (step not taken)"
    log.info(text.format(**entry) + ending, extra={"round": entry})
