"""The rules for a sample of transitions that hold whether it is a table or a matrix."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import InputError, amount, counted
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import Sample

MAX_FEATURES = 40  # each trial sums over every pair of them


def require_sample(settings: Settings, has_sample: bool, has_features: bool) -> None:
    """Refuse options that need a sample and have none, or that clash with one."""
    if has_features and not has_sample:
        raise InputError("The effect of the edges' features is learnt from a sample: add --sample.")
    if has_sample and settings.mean_cost is not None:
        raise InputError("--sample and --mean-cost each find the decay: give one of them.")


def limit_feature_count(features: int) -> None:
    """Refuse more features than can be learnt in good time."""
    if features > MAX_FEATURES:
        raise InputError(
            f"The edges have {features} features, counting each category, and the limit is "
            f"{MAX_FEATURES}. Name fewer, or merge categories."
        )


def describe(
    used: tuple[int, float],
    stray: tuple[int, float],
    examples: Sequence[tuple[Hashable, Hashable]],
    notes: Notes,
) -> Sample:
    """Return a sample's sizes, and report the `stray` pairs that are not edges.

    `used` and `stray` are each a number of pairs and a number of transitions.
    """
    shown = ", ".join(f"{src!r} → {dst!r}" for src, dst in examples)
    if not used[0]:
        found = f"None of the sample's pairs is an edge (e.g. {shown})" if stray[0] else ""
        raise InputError(
            f"{found or 'The sample has no transitions'}. Check its counts, which end is the "
            "source, and that it writes ids as the edges do."
        )
    if stray[0]:
        notes.adjusted(
            "sample_off_graph",
            f"Left out {counted(stray[0], 'sampled pair')} with no edge: {amount(stray[1])} of "
            f"{amount(used[1] + stray[1])} transitions (e.g. {shown}).",
            pairs=stray[0],
            amount=stray[1],
            examples=[list(pair) for pair in examples],
        )
    sizes: Sample = {"pairs": used[0], "transitions": used[1]}
    return {**sizes, "pairs_off_graph": stray[0], "transitions_off_graph": stray[1]}
