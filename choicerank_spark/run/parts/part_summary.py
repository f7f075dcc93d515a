"""Gather what the batches found into the summary's `parts`, and into one warning of each kind."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from choicerank_spark.core.estimate import not_converged_message
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.fitted_arrivals import MAX_MISSED_SHARE
from choicerank_spark.errors import MAX_EXAMPLES, NotConvergedError, counted, part_names
from choicerank_spark.inputs.graph.checking import Parts
from choicerank_spark.inputs.sources import ids
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.aggregates import total
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.run.parts.batches import FittedBatch
from choicerank_spark.storage.backends import Backend
from choicerank_spark.summary import PartFit, PartsSummary, Summary

UNMET_SHARE = 1e-4  # without a prior, a part that misses more has no flow that meets its traffic
MAX_NAMED = 100  # of the parts that did not converge


def describe(
    parts: Parts, batches: Sequence[FittedBatch], settings: Settings, backend: Backend, notes: Notes
) -> tuple[PartsSummary, float]:
    """Return how well the parts fit, and the least trust that any part's arrivals got."""
    fits = backend.materialize(union([batch.parts for batch in batches]))
    # The prior alone can move as many arrivals as it adds.
    allowed = MAX_MISSED_SHARE if settings.has_prior else UNMET_SHARE
    is_poor = col("missed") - col("prior") > col("arrivals") * allowed
    sums = fits.aggregate(
        arrivals=total("arrivals"),
        missed=total("missed"),
        softness=aggregates.greatest("softness"),
        softened=aggregates.count_if(col("softness") > 0),
        poor=aggregates.count_if(is_poor),
    )
    trust = round(1 / (1 + sums["softness"]), 12)
    if trust < settings.initial_trust:
        softened = parts.keys.join(fits.where(col("softness") > 0), ["part"], "semi")
        notes.adjusted(
            "soft_arrivals_in_parts",
            f"Trusted the arrivals to a degree of {trust:g} in the overloaded groups of "
            f"{counted(sums['softened'], 'part')} (e.g. {ids.key_examples(softened)}).",
            traffic_trust=trust,
            parts=sums["softened"],
        )
    if sums["poor"] and not parts.are_routes:  # which `part_traffic` names
        named = part_names(x["key"] for x in _worst(parts, fits.where(is_poor))[:3])
        notes.warn(
            f"In {counted(sums['poor'], 'part')} the flows miss over {100 * allowed:g}% of the "
            f"arrivals, most in {named}. Trips may end in a later part than they began, or counts "
            "or edges may be missing there."
        )
    failing = [part for batch in batches for part in batch.unconverged]
    summary: PartsSummary = {
        "batches": len(batches),
        "rounds": max(batch.rounds for batch in batches),
        "softened": sums["softened"],
        "arrivals_missed": sums["missed"] / sums["arrivals"],
        "worst": _worst(parts, fits),
        "not_converged": len(failing),
        "not_converged_keys": _keys_of(parts, failing[:MAX_NAMED], backend),
    }
    return summary, trust


def report_unconverged(
    summary: Summary, batches: Sequence[FittedBatch], settings: Settings, notes: Notes
) -> None:
    """Refuse a fit in which some parts did not converge, or warn of them if that is accepted."""
    found = summary["parts"]
    if not found["not_converged"]:
        return
    which = (
        f"{found['not_converged']:,} of the {counted(found['count'], 'part')} did not converge "
        f"(e.g. {part_names(found['not_converged_keys'][:3])})"
    )
    if settings.accept_unconverged:
        notes.warn(f"{which}; accepted as asked.")
        return
    progress = next(batch.progress for batch in batches if batch.progress)
    raise NotConvergedError(f"{which}. {not_converged_message(progress, settings)}", summary)


def _worst(parts: Parts, fits: Relation) -> list[PartFit]:
    """Return the parts whose flows miss the most arrivals."""
    named = fits.join(parts.keys, ["part"], "inner")
    rows = named.with_columns(**ids.keys_as_text(named)).sort("part", descending="missed")
    return [
        {
            "key": parts.key_of(row),
            "arrivals": row["arrivals"],
            "arrivals_missed": row["missed"] / row["arrivals"],
        }
        for row in rows.take(MAX_EXAMPLES)
        if row["missed"]
    ]


def _keys_of(parts: Parts, numbers: Sequence[int], backend: Backend) -> list[dict[str, str]]:
    if not numbers:
        return []
    wanted = backend.relation(pa.table({"part": pa.array(numbers, pa.int32())}))
    rows = parts.keys.join(wanted, ["part"], "semi")
    found = {row["part"]: row for row in rows.select("part", **ids.keys_as_text(rows)).collect()}
    return [parts.key_of(found[number]) for number in numbers]
