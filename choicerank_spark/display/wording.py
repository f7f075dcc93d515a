"""Put a summary into words, for the console and the reports.

They say how far to trust a fit's flows, what it learnt, and which one thing would improve it most.
The summary may be a stored one that has fewer keys.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from choicerank_spark.core.accuracy import log_loss_noise
from choicerank_spark.core.uncertainty.count_intervals import MIN_SCORED_COUNT
from choicerank_spark.display.formatting import Chapter, Section, printable
from choicerank_spark.errors import amount, counted, part_names
from choicerank_spark.summary import HeldOutScores, Sizes, Summary

MAX_WARNINGS = 5
# A large graph in which a fifth of all pairs are edges is one of trips, not of links.
DENSE_SHARE, DENSE_NODES = 0.2, 100

# What was measured on public data, in per cent. tests/display/test_trust.py works these figures out
# from the tables of docs/accuracy.md, and holds this module and the README to them.
MEASURED = {
    "entries": "30%",
    "distances": "36 to 64%",
    "structure": "9 to 51%",
    "sample": "24 to 90%",
}
# For each kind of fit that was measured: the data, its common part, and that of an even split.
COMMON_PARTS = {
    "links": ("six public data sets", "48 to 71%", "46 to 62%"),
    "structure": ("six public data sets", "51 to 74%", "46 to 62%"),
    "all_pairs": ("all pairs of five transport systems", "40 to 75%", "20 to 61%"),
    "distances": ("all pairs of three transport systems", "59 to 73%", "20 to 39%"),
    "route": ("one real bus route", "75%", "46%"),
}

LOAD_ERRORS = (
    "Those errors largely cancel on a link. On one real railway the loads were 8% off in all and "
    "23% on the busiest link, or 5% and 10% with the true mean trip."
)

UNTESTED = "Nothing here tests the estimate against real transitions"
ADVICE = {
    "rounds": "Let the solver finish: raise --max-rounds.",
    "entries": "If the counts are page views, say how many began and ended a visit on each page: "
    "--entries-column and --exits-column. On real sessions that cut the error by {entries}.",
    "distances": "If the nodes are places, give the vertices a latitude and a longitude. On all "
    "pairs of bike stations and of airports that cut the error by {distances}.",
    "mean_cost": "Give the mean cost of a trip as --mean-cost, in km if the costs come from "
    "coordinates. The decay here was chosen from the spacing of the nodes alone.",
    "structure": "Add --structure, which needs no more data. On six public data sets it cut the "
    "error by {structure}.",
    "sample": "Add some observed transitions with --sample, which also tests the answer. On six "
    "public data sets a sample of 1% cut the error by {sample}.",
    "larger_sample": "Give a larger --sample: this one is too small to test the answer on.",
}
ONE_STEP = (
    "This looks one step ahead. People choose among the edges that they now have, by the fitted "
    "strengths, and a node's departures do not follow its arrivals. No real change has tested it."
)
COMMON_PART = "The common part is the share of the traffic on the right edge, so higher is better."


def trust_chapters(summary: Summary) -> Iterator[Chapter]:
    """Yield the chapters on trust and on improvement. An output of `prepare` has none."""
    if summary["command"] == "predict":
        said = [*(x["message"] for x in summary["adjustments"]), _moved(summary)]
        yield Chapter("What was changed", list(map(Section, said)))
        yield Chapter("How far to trust this", [Section(ONE_STEP), *_warnings(summary)])
    elif summary["command"] != "prepare":
        yield Chapter("How far to trust this", list(_reliability(summary)))
        if kind := improvement(summary):
            yield Chapter("To improve it", [Section(ADVICE[kind].format(**MEASURED))])


def trust_in_brief(summary: Summary) -> Iterator[Chapter]:
    """Yield the short chapter on trust that is shown beside one node's flows."""
    if summary["command"] != "prepare":
        said = [_assessment(summary), *_interval_sentences(summary)]
        if summary["warnings"]:
            noun = "prediction" if summary["command"] == "predict" else "fit"
            said.append(f"The {noun} has {counted(len(summary['warnings']), 'warning')}.")
        yield Chapter("How far to trust this", [Section(" ".join(said))])


def are_places(summary: Summary) -> bool:
    """Tell whether the nodes seem to be places, between nearly any two of which trips may run."""
    nodes, edges = summary["sizes"]["nodes"], summary["sizes"]["edges"]
    is_dense = nodes >= DENSE_NODES and edges > DENSE_SHARE * nodes**2
    return bool(is_dense or _has_all_pairs(summary) or summary.get("coordinates"))


def improvement(summary: Summary) -> str | None:
    """Return the key of the `ADVICE` that would help this fit most, or None."""
    if not summary["converged"]:
        return "rounds"
    if summary["command"] != "fit":
        return None
    kinds = _kinds(summary)
    sample = summary.get("sample")
    if "decay_chosen" in kinds and not sample:
        return "mean_cost"
    if "forward_pairs" in kinds and not sample:  # on a route the counts fix the mean trip
        return "sample"
    has_costs = bool(summary["costs"] or (sample and "cost" in sample["coefficients"]))
    of_places = are_places(summary)
    nobody_enters = summary["parameters"].get("entry_share") == 0
    are_views = not summary.get("counted", "traffic_shared" not in kinds)
    if are_views and not any((of_places, has_costs, nobody_enters)):
        return "entries"
    has_weights = has_costs or summary.get("weighted")
    if of_places and not (has_weights or sample):
        return "distances"
    if sample:
        return None if sample["held_out"] else "larger_sample"
    return "sample" if has_weights or summary.get("structure") else "structure"


def _reliability(summary: Summary) -> Iterator[Section]:
    if tested := _held_out(summary):
        losses = sorted(tested["log_loss"].items(), key=lambda item: item[1])
        noise = log_loss_noise(tested["transitions"])
        yield Section(
            f"{_assessment(summary)} Below, lower is better; "
            f"a gap under {noise:.2f} may be chance.",
            ["Method", "Log loss", "Gap"],
            [[method, f"{x:.3f}", f"{x - losses[0][1]:.3f}"] for method, x in losses],
        )
    else:
        yield Section(" ".join([_assessment(summary), *accuracy_of_like_fits(summary)]))
    if "loads" in summary and summary["loads"]["of"] == "network":
        yield Section(LOAD_ERRORS)
    yield from map(Section, _interval_sentences(summary))
    yield from _warnings(summary)
    said = [solver_outcome(summary)]
    if "arrivals_missed" in summary and "parts" not in summary:  # which have their own share
        said.append(f"The flows miss {summary['arrivals_missed']:.1%} of the arrivals.")
    if changes := len(summary["adjustments"]):
        said.append(f"The summary lists {counted(changes, 'adjustment')} to the input.")
    yield Section(" ".join(said))
    if "parts" in summary:
        yield Section(parts_outcome(summary))


def _warnings(summary: Summary) -> Iterator[Section]:
    warnings = summary["warnings"]
    yield from (Section(f"Warning: {text}") for text in warnings[:MAX_WARNINGS])
    if len(warnings) > MAX_WARNINGS:
        yield Section(f"The summary has {counted(len(warnings) - MAX_WARNINGS, 'more warning')}.")


def _moved(summary: Summary) -> str:
    departures = amount(summary["sizes"]["departures"])
    return f"That changes {amount(summary['moved'])} trips, and the edges now carry {departures}."


def accuracy_of_like_fits(summary: Summary, edge: str = "edge") -> Iterator[str]:
    """Yield a sentence on how fits like this one did on public data, if any was measured."""
    if kind := _measured_kind(summary):
        data, fitted, even = COMMON_PARTS[kind]
        yield (
            f"On {data} a fit like this one put {fitted} of the traffic on the right {edge}, and "
            f"an even split {even}."
        )


def _measured_kind(summary: Summary) -> str | None:
    """Return the key of `COMMON_PARTS` for fits like this one, or None if none was measured."""
    is_usual = summary["command"] == "fit" and summary["converged"]
    # An older summary does not say whether the edges had weights.
    if not is_usual or summary.get("weighted", True) or len(summary["counted"]) < 2:
        return None
    has_decay = bool(summary["costs"] and summary["costs"]["decay"])
    if "forward_pairs" in _kinds(summary):
        return "route"
    if _has_all_pairs(summary):
        return "distances" if has_decay else "all_pairs"
    if has_decay:
        return None
    return "structure" if summary["structure"] else "links"


def _kinds(summary: Summary) -> set[str]:
    return {item["kind"] for item in summary["adjustments"]}


def _has_all_pairs(summary: Summary) -> bool:
    nodes, edges = summary["sizes"]["nodes"], summary["sizes"]["edges"]
    return "all_pairs" in _kinds(summary) or edges >= nodes * (nodes - 1)


def _held_out(summary: Summary) -> HeldOutScores | None:
    sample = summary.get("sample")
    return sample["held_out"] if sample else None


def _assessment(summary: Summary) -> str:
    if summary["command"] == "predict":
        return ONE_STEP
    if not summary["converged"]:
        return "The solver stopped short of the estimate, so these flows may be far from it."
    if summary["command"] == "invert":
        return "These probabilities have the given stationary distribution; others may have it too."
    if not (tested := _held_out(summary)):
        if summary.get("weighted"):
            return f"{UNTESTED}. It follows the given weights, and is only as good as they are."
        return f"{UNTESTED}, and single edges are often off by a factor of 2 or more."
    return (
        f"Tested on {amount(tested['transitions'])} transitions that were held out: the estimate "
        f"made the edges taken {gain_over_even_split(tested):.2f} "
        "times as likely as an even split does."
    )


def gain_over_even_split(tested: HeldOutScores) -> float:
    """Return how many times as likely the estimate made a held-out transition, on average."""
    return math.exp(tested["log_loss"]["uniform"] - tested["log_loss"]["choicerank_sample"])


def _interval_sentences(summary: Summary) -> Iterator[str]:
    if ranges := summary.get("count_intervals"):
        source = "the sample shows it" if ranges["from_sample"] else "is usual on public data"
        yield (
            f"The {ranges['level']:.0%} ranges of the counts allow for the model's own error, as "
            f"large as {source}."
        )
    if intervals := summary.get("intervals"):
        yield (
            "The {level:.0%} intervals of the shares are from {draws:,} draws, "
            "{median_effective_draws:,.0f} effective at the median node. They hold sampling noise "
            "only, so true shares often lie outside them."
        ).format(**intervals)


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
    if costs := summary.get("costs"):
        text = "Cost decay {decay:.6g}, with a mean cost of {mean_cost:.6g}."
        yield Section(text.format(**costs))
    sample = summary.get("sample")
    if sample and sample["scatter"] is not None:
        yield Section(
            f"Learnt from {amount(sample['transitions'])} sampled transitions. "
            "A unit of a feature multiplies an edge's weight by e to its coefficient.",
            ["Feature", "Coefficient"],
            [[name, f"{x:#.3g}"] for name, x in sample["coefficients"].items() if x is not None],
        )


def load_errors(summary: Summary) -> Iterator[Section]:
    """Yield a section on how far an evaluation's loads were off, if it had any."""
    if errors := summary.get("load_error"):
        yield Section(
            "The errors of the links' loads, as a share of all true load.",
            ["Method", "Loads off by"],
            [[method, f"{x:.1%}"] for method, x in errors.items()],
        )


def left_out_of_scores(summary: Summary) -> Iterator[Section]:
    """Yield a sentence on any true round trips that an evaluation could not score."""
    changes = summary.get("adjustments", [])
    return (Section(x["message"]) for x in changes if x["kind"] == "round_trips_left_out")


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
