"""The random effect of each edge, which makes true counts scatter about the model's.

An edge has an effect of its own, Gamma(r, r), so its count is negative binomial. After a sample
count s where μ was expected, the effect is Gamma(r + s, r + μ).

Executors receive this module by value, so it imports only types and `model` from the package.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from choicerank_spark.core import model

if TYPE_CHECKING:
    from choicerank_spark.core.columns import Floats, Values
    from choicerank_spark.core.engine import EdgeView

SamplePart = Literal["whole", "training"]
"""All of a sample, or what is left of it once the held-out transitions are taken out."""

DEFAULT_SHAPE = 1.0  # r without a sample; docs/improve.md derives it


def sample_count(part: SamplePart, edge: EdgeView) -> Floats:
    """Return an edge's count in the whole sample, or in its training part."""
    return (
        edge("sample_count") - edge("held_out_count")
        if part == "training"
        else edge("sample_count")
    )


def log_weight(
    coefficients: Mapping[str, float], part: SamplePart, shape: float, edge: EdgeView
) -> Floats:
    """Return an edge's log weight with its own effect, given the base fit's node columns."""
    plain = model.log_weight(coefficients, edge)
    expected = edge("src_exposure") * model.edge_weight(plain, edge("src_base_max_log_weight"))
    return plain + np.log(
        (sample_count(part, edge) + shape) / (expected * edge("dst_base_strength") + shape)
    )


def likelihoods(part: SamplePart, shapes: Sequence[float], edge: EdgeView) -> dict[str, Floats]:
    """Return the log likelihood of an edge's sample count under each of these shapes r."""
    observed = sample_count(part, edge)
    expected = edge("src_sample_departures") * model.probability(edge)
    return {f"shape{k}": log_likelihood(observed, expected, r) for k, r in enumerate(shapes)}


def log_likelihood(observed: Floats, expected: Floats, shape: Values) -> Floats:
    """Return a negative binomial's log likelihood, less the terms that do not depend on r."""
    odds = _log_gamma(observed + shape) - _log_gamma(shape) - observed * np.log(shape + expected)
    return odds - shape * np.log1p(expected / shape)


def _log_gamma(x: Values) -> Floats:
    """Return log Γ(x) less a constant, by Stirling's series for Γ(x + 2)."""
    return (x + 1.5) * np.log(x + 2) - x + 1 / (12 * (x + 2)) - np.log(x * (x + 1))
