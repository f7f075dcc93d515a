"""Tell a reader who did not run the fit what the data is, and how far to trust the figures.

Such a reader can pass no flag, so no sentence here names one.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from choicerank_spark.core.traffic import changed_shares
from choicerank_spark.display import wording
from choicerank_spark.display.formatting import printable
from choicerank_spark.display.lookup import format_count
from choicerank_spark.display.part_queries import PartQueries
from choicerank_spark.errors import counted
from choicerank_spark.summary import Summary

_FLAG = r"(?<![^\s(])--[a-z]"
_SENTENCE_END = re.compile(r"(?<=\.)(?<!e\.g\.) ")
_TOLD_ALREADY = ("One count stands for both", "Of the traffic that was given", "Not converged")
_VERBS = {"prepare": "Counted", "predict": "Predicted"}


class Nouns(NamedTuple):
    """What the nodes, the edges and the transitions are to the reader."""

    node: str
    edge: str
    trip: str


def nouns_of(summary: Summary, has_visits: bool) -> Nouns:
    """Return the nouns for a web site, for places, or else for any graph."""
    kinds = {x["kind"] for x in summary.get("model", summary).get("adjustments", [])}
    if has_visits or kinds & {"url_ids", "entry_share"}:
        return Nouns("page", "link", "click")
    if "forward_pairs" in kinds:
        return Nouns("stop", "pair", "trip")
    is_transport = "all_pairs" in kinds or summary.get("coordinates") or "loads" in summary
    if is_transport or summary.get("format") == "trips":
        return Nouns("place", "pair", "trip")
    return Nouns("node", "edge", "transition")


def title(summary: Summary, nouns: Nouns, scope: str) -> str:
    """Return a title such as 'Estimated clicks between 15 pages', or one that names some parts."""
    nodes = f" between {counted(summary['sizes']['nodes'], nouns.node)}"
    return f"{_VERBS.get(summary['command'], 'Estimated')} {nouns.trip}s{scope or nodes}"


def origin(summary: Summary) -> str:
    """Return the sentences that name the inputs and the day of the run. Older runs have neither."""
    said = []
    inputs = summary.get("model", summary).get("inputs", {})
    # A warm start changes no figure.
    names = [f"“{printable(x)}”" for table, x in inputs.items() if table != "--warm-start"]
    if names:
        said.append(f"The data is from {_listed(dict.fromkeys(names))}.")
    said += [x["message"] for x in summary.get("adjustments", []) if x["kind"] == "rows_selected"]
    if "created" in summary:
        day = datetime.fromisoformat(summary["created"])
        said.append(f"The figures were computed on {day.day} {day:%B %Y}.")
    return " ".join(said)


def about(summary: Summary, nouns: Nouns, size: int, parts: PartQueries | None) -> Iterator[str]:
    """Yield the paragraphs on what the figures of `size` edges are, and what they cover."""
    node, edge, trip = nouns
    sizes, command = summary["sizes"], summary["command"]
    whole = sizes["transitions"] if command == "prepare" else sizes["departures"]
    total = sum(x.traffic for x in parts.sizes) if parts else whole
    said = (
        f"There are {format_count(total)} {trip}s on {counted(size, edge)}, each from one {node} "
    )
    if command == "prepare":
        yield f"{said}to another. All were counted."
    elif command == "predict":
        moved = format_count(summary["moved"])
        yield f"{said}to another, after a change that moves {moved} {trip}s in all."
    else:
        yield f"{said}to another. Each {node}'s total was given, and each {edge}'s is an estimate."
    period = ""
    if parts and len(parts.sizes) > 1:
        period = f"They are the sum of {len(parts.sizes):,} parts by {_listed(parts.names)}"
        period += ", from {} to {}.".format(*parts.axis.period) if parts.axis.period else "."
    yield f"{origin(summary)} {period}".strip()


def trust(summary: Summary, nouns: Nouns) -> Iterator[str]:
    """Yield the paragraphs on how far to trust an estimate. Counts need none."""
    if summary["command"] == "predict":
        yield wording.ONE_STEP
    elif summary["command"] != "prepare":
        yield " ".join(_accuracy(summary, nouns))
        if "loads" in summary and summary["loads"]["of"] == "network":
            yield wording.LOAD_ERRORS
        if ranges := summary.get("count_intervals"):
            yield f"The true count should lie within its range {ranges['level']:.0%} of the time."
        yield " ".join(_match_with_the_counts(summary, nouns))
    warnings = [x for x in summary["warnings"] if not x.startswith(_TOLD_ALREADY)]
    yield from (f"Warning: {text}" for text in map(without_advice, warnings) if text)


def _accuracy(summary: Summary, nouns: Nouns) -> Iterator[str]:
    _, edge, trip = nouns
    sample = summary.get("sample")
    if not summary["converged"]:
        yield "The calculation was stopped before it had finished, so the figures may be far off."
    elif summary["command"] == "invert":
        yield "These shares give each node the traffic that was asked for. Others may do so too."
    elif sample and (tested := sample["held_out"]):
        yield (
            f"The estimate was tested on {format_count(tested['transitions'])} real {trip}s that "
            f"it had not seen. It made the {edge}s that they took "
            f"{wording.gain_over_even_split(tested):.2f} times as likely as an even split does."
        )
    elif summary.get("weighted"):
        yield (
            f"The estimate was not tested against real {trip}s. It follows the weights that the "
            f"{edge}s were given, and is only as good as they are."
        )
    else:
        yield (
            f"The estimate was not tested against real {trip}s. The figure for a single {edge} is "
            "often half or twice the truth, and can be further off."
        )
        yield from wording.accuracy_of_like_fits(summary, edge)


def _match_with_the_counts(summary: Summary, nouns: Nouns) -> Iterator[str]:
    if any(x.startswith(_TOLD_ALREADY[0]) for x in summary["warnings"]):
        yield (
            f"Each {nouns.node} had one count for both coming and going. If people also begin or "
            f"end there, the true {nouns.trip}s are fewer than shown."
        )
    if changed := changed_shares.sentence(summary["adjustments"]):
        yield changed
    # A warning has this share if it is large.
    is_told = any(x.startswith("The flows miss") for x in summary["warnings"])
    missed = summary.get("parts", summary).get("arrivals_missed", 0)
    if missed >= 0.0005 and not is_told:
        yield f"The estimate leaves {missed:.1%} of the counted arrivals unexplained."


def without_advice(message: str) -> str:
    """Return a run's message without its advice on flags."""
    sentences = (re.split(rf": (?=.*{_FLAG})", x)[0] for x in _SENTENCE_END.split(message))
    return " ".join(f"{x.removesuffix('.')}." for x in sentences if not re.search(_FLAG, x))


def _listed(texts: Iterable[str]) -> str:
    *others, last = texts
    return f"{', '.join(others)} and {last}" if others else last
