"""The warnings and adjustments of a run, which are logged at once and kept for the summary."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING

from choicerank_spark.errors import safe_to_print
from choicerank_spark.summary import Adjustment, AdjustmentDetails, Round

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _made_safe(record: logging.LogRecord) -> bool:
    record.msg, record.args = safe_to_print(record.getMessage()), None
    return True


log = logging.getLogger("choicerank_spark")
log.addFilter(_made_safe)


@dataclass
class Notes:
    """The adjustments made to the input, and warnings about the result."""

    adjustments: list[Adjustment] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False  # for a pass that repeats what another one reports
    # The paths of the inputs. A summary is passed on to others, so it has only their last names.
    paths: set[str] = field(default_factory=set)
    inputs: dict[str, str] = field(default_factory=dict)  # those names, by the table that each is

    def read(self, table: str, address: str) -> None:
        """Record the last name of the path or the catalog table that a table is read from."""
        self.inputs[table] = PureWindowsPath(safe_to_print(address)).name

    def adjusted(self, kind: str, message: str, **details: Unpack[AdjustmentDetails]) -> None:
        """Record a change to the input, once even if the step that made it runs again."""
        message = self._to_keep(message)
        if all(known["message"] != message for known in self.adjustments):
            self.adjustments.append({"kind": kind, "message": message, **details})
            log.log(logging.DEBUG if self.quiet else logging.INFO, "%s", message)

    def warn(self, message: str, is_first: bool = False) -> None:
        """Record a warning about the result, once."""
        if (message := self._to_keep(message)) not in self.warnings:
            self.warnings.insert(0 if is_first else len(self.warnings), message)
            log.log(logging.DEBUG if self.quiet else logging.WARNING, "%s", message)

    def _to_keep(self, message: str) -> str:
        for path in sorted((x for x in self.paths if x in message), key=len, reverse=True):
            message = message.replace(path, PureWindowsPath(path).name or path)
        return safe_to_print(message)


def log_round(entry: Round) -> None:
    """Log one round of the solver. The record's `round` lets a terminal redraw the line."""
    text = "round {round:>3}  L1 {l1_change:.2e}  residual {residual:.2e}  {seconds:.2f} s"
    ending = "" if entry["accepted"] else "  (step not taken)"
    log.info(text.format(**entry) + ending, extra={"round": entry})
