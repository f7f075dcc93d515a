"""Sentences and small tables about a summary, which the console and the reports share."""

from __future__ import annotations

from collections.abc import Iterator

from choicerank_spark.core.uncertainty.count_intervals import MIN_SCORED_COUNT
from choicerank_spark.display.formatting import Chapter, Section, printable
from choicerank_spark.errors import amount, counted, part_names
from choicerank_spark.summary import Sizes, Summary

COMMON_PART = "The common part is the share of the traffic on the right edge, so higher is better."


def graph_size(sizes: Sizes) -> str:
    """Return a graph's size in words, as in '3 nodes, 2 edges'."""
    return f"{counted(sizes['nodes'], 'node')}, {counted(sizes['edges'], 'edge')}"


def solver_outcome(summary: Summary) -> str:
    """Return a sentence that says how the solver ended."""
    return (
        f"{'Converged' if summary['converged'] else 'NOT converged'} after "
        f"{counted(summary['rounds'], 'round')} on {summary['engine']}: "
        f"{graph_size(summary['sizes'])}, {amount(summary['sizes']['departures'])} departures."
    )


def parts_outcome(summary: Summary) -> str:
    """Return the sentences that say how the parts of a fit with `--by` were fitted."""
    parts = summary["parts"]
    text = f"Each of {counted(parts['count'], 'part')} by {', '.join(map(printable, parts['by']))} "
    text += f"was then fitted on its own traffic, with {counted(parts['edges'], 'edge')} in all."
    if worst := parts["worst"][:1]:
        missed = f"{parts['arrivals_missed']:.1%}"
        most = "" if missed == "0.0%" else f", most in {part_names(x['key'] for x in worst)}"
        text += f" Within their parts the flows miss {missed} of the arrivals{most}."
    return text


def learnt_chapters(summary: Summary) -> list[Chapter]:
    """Return a chapter on the decay and the coefficients that a fit found, if it found any."""
    sections = list(_learnt_sections(summary))
    return [Chapter("What the fit learnt", sections)] if sections else []


def _learnt_sections(summary: Summary) -> Iterator[Section]:
    if summary["costs"]:
        text = "Cost decay {decay:.6g}, with a mean cost of {mean_cost:.6g}."
        yield Section(text.format(**summary["costs"]))
    sample = summary.get("sample")
    if sample and sample["scatter"] is not None:
        yield Section(
            f"Learnt from {amount(sample['transitions'])} sampled transitions. "
            "A unit of a feature multiplies an edge's weight by e to its coefficient.",
            ["Feature", "Coefficient"],
            [[name, f"{x:#.3g}"] for name, x in sample["coefficients"].items() if x is not None],
        )


def coverage(summary: Summary) -> Iterator[Section]:
    """Yield a section on how often an evaluation's count intervals held, if it had any."""
    found = {method: x for method, x in summary["coverage"].items() if x["edges"]}
    if found:
        yield Section(
            f"How often the range held the true count, on edges that expect {MIN_SCORED_COUNT} "
            "or more. The width is the median, over the expected count.",
            ["Method", "Edges", "Held", "Width"],
            [
                [method, f"{x['edges']:,}", f"{x['covered']:.1%}", f"{x['median_width']:.2f}"]
                for method, x in found.items()
            ],
        )
