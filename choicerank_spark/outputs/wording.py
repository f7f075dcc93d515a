"""Sentences and small tables about a summary, which the console and the reports share."""

from __future__ import annotations

from collections.abc import Iterator

from choicerank_spark.core.notes import Facts
from choicerank_spark.core.scatter import BUSY
from choicerank_spark.errors import amount

Section = tuple[str, list[str], list[list[str]]]
"""A sentence, and the header and rows of a table that may be empty."""

COMMON_PART = "The common part is the share of all transitions that are put on the right edge."


def missed(summary: Facts) -> str:
    """Say how well a fit meets its traffic."""
    return f"The flows miss {summary['arrivals_missed']:.1%} of the arrivals."


def learnt(summary: Facts) -> Iterator[Section]:
    """Say what a fit learnt from its sample, if it had one, and how well that tested."""
    sample = summary.get("sample")
    if not sample or sample["scatter"] is None:
        return
    yield (
        f"Learnt from {amount(sample['transitions'])} sampled transitions. "
        "A unit of a feature multiplies an edge's weight by e to its coefficient.",
        ["Feature", "Coefficient"],
        [[name, f"{x:#.3g}"] for name, x in sample["coefficients"].items() if x is not None],
    )
    if not (tested := sample["held_out"]):
        yield "The sample is too small to test the answer on.", [], []
        return
    losses = sorted(tested["log_loss"].items(), key=lambda item: item[1])
    yield (
        f"Tested on {amount(tested['transitions'])} transitions that were held out. "
        "Lower is better, and the gaps are those in KL.",
        ["Method", "Log loss", "Gap"],
        [[method, f"{x:.3f}", f"{x - losses[0][1]:.3f}"] for method, x in losses],
    )


def coverage(summary: Facts) -> Iterator[Section]:
    """Say how often an evaluation's ranges held, if it had any."""
    found = {method: x for method, x in summary["coverage"].items() if x["edges"]}
    if found:
        yield (
            f"How often the range held the true count, on edges that expect {BUSY} or more. "
            "The width is the median, over the expected count.",
            ["Method", "Edges", "Held", "Width"],
            [
                [method, f"{x['edges']:,}", f"{x['covered']:.1%}", f"{x['median_width']:.2f}"]
                for method, x in found.items()
            ],
        )
