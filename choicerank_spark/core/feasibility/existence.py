"""Run `max_flow` on an engine's graph, and put what it finds into words for the summary."""

from __future__ import annotations

from collections.abc import Hashable

from choicerank_spark.core.columns import Ints
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility import max_flow
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.summary import Summary

MAX_FLOW_BYTES_PER_EDGE = 250  # the flow network and SciPy's copies of it


def describe(engine: Engine) -> Summary:
    """Return the summary's `flow` and `maximum_likelihood` for the engine's adjusted traffic."""
    departures, arrivals = engine.array("departures"), engine.array("arrivals")
    src, dst, _ = engine.edge_list()
    found = max_flow.analyse(src, dst, departures, arrivals)
    sources, targets, starved, incomparable = (
        engine.ids_at(nodes[:MAX_EXAMPLES])
        for nodes in (
            found.blocked_sources,
            found.blocked_targets,
            found.starved_targets,
            found.incomparable_targets,
        )
    )
    if found.has_flow:
        flow = "Some flow along the edges reproduces the traffic."
    elif sources:
        flow = (
            f"No flow reproduces the traffic: {amount(departures[found.blocked_sources].sum())} "
            f"departures from {_some_nodes(found.blocked_sources, sources)} can only reach "
            f"{_some_nodes(found.blocked_targets, targets)} "
            f"with {amount(arrivals[found.blocked_targets].sum())} arrivals."
        )
    else:
        flow = (
            f"No flow reproduces the traffic: {amount(found.unplaced)} arrivals have no departures "
            f"to come from (e.g. at {listing(starved)})."
        )
    if not found.has_flow:
        why = "no flow reproduces the traffic"
    elif incomparable:
        why = (
            f"the traffic ranks {_some_nodes(found.incomparable_targets, incomparable)} "
            "wholly above or below the rest, so their strengths have no finite ratio"
        )
    else:
        why = f"the nodes fall into {found.groups:,} groups that no choice compares"
    exists = found.has_maximum_likelihood
    if found.has_flow:
        why += ". A fit without a prior still gives the flows"
    return {
        "flow": {
            "exists": found.has_flow,
            "message": flow,
            "unplaced": found.unplaced,
            "blocked_sources": sources,
            "blocked_targets": targets,
            "starved_targets": starved,
        },
        "maximum_likelihood": {
            "exists": exists,
            "exists_within_groups": found.has_flow and not incomparable,
            "message": "The maximum-likelihood estimate "
            + ("exists." if exists else f"does not exist: {why}."),
            "examples": incomparable if found.has_flow else [],
        },
    }


def refusal(engine: Engine, is_inversion: bool) -> InputError:
    """Return the error for a fit without a prior whose traffic no flow meets.

    An inversion is also refused if it would have an empty edge.
    """
    found = describe(engine)
    estimate, flow = found["maximum_likelihood"], found["flow"]
    if is_inversion:
        edge = f"some edges would need probability 0 (around {listing(estimate['examples'])})."
        return InputError(
            "No positive probabilities on these edges have this stationary distribution: "
            f"{edge if flow['exists'] else flow['message']} Add edges or self-loops there."
        )
    return InputError(
        f"The maximum-likelihood estimate does not exist. {flow['message']} Mend the traffic or "
        "the edges there. Keep the prior (--alpha above 1, such as 1.01, and --beta above 0) if "
        "the counts are only approximate."
    )


def report_empty_zones(count: int, examples: list[Hashable], notes: Notes) -> None:
    """Report that the edges of nodes with no traffic were left out of a fit with no prior."""
    message = f"Left out the edges of {counted(count, 'node')} with no traffic at all"
    notes.adjusted(
        "empty_zones", f"{message} (e.g. {listing(examples)}).", amount=count, examples=examples
    )


def _some_nodes(nodes: Ints, examples: list[Hashable]) -> str:
    return f"{counted(len(nodes), 'node')} (e.g. {listing(examples)})"
