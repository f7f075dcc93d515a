"""What the `graphframes` and `sql` engines each supply to pass messages, and what they sum."""

from __future__ import annotations

from typing import Protocol

from pyspark.sql import DataFrame


class Phases(Protocol):
    """Passes messages from `src` to `dst`. The senders have an `id`, and the edges perhaps `w`.

    A result has a row, keyed by `node`, for each node that got a message.
    """

    repeats_senders: bool
    """Whether its plan names the senders several times, so that they should have no history."""

    edge_key: str
    """The end by which it wants the edges laid out."""

    def gamma_phase(self, strengths: DataFrame, reversed_edges: DataFrame) -> DataFrame:
        """Return each source's `normaliser`, from the senders' `strength`."""

    def lambda_phase(self, gammas: DataFrame, edges: DataFrame) -> DataFrame:
        """Return each target's `gamma_sum`, from the senders' `gamma`.

        If they also have `gamma_over_z` and `owner`, return all of `aggregates_with_hessian`.
        """

    def largest(self, values: DataFrame, edges: DataFrame) -> DataFrame:
        """Return the largest `value` that is sent to each node."""

    def release(self) -> None:
        """Free the results so far."""


def aggregates_with_hessian(gamma: str, hessian: str, owner: str) -> dict[str, str]:
    """Return the λ phase's aggregates, given SQL for an edge's w·γ, its w²·γ/z and its sender.

    A sender that cannot be an owner is null.
    """
    owners = owner_aggregates(f"if({owner} IS NULL, NULL, {gamma})", owner, hessian)
    return {"gamma_sum": f"sum({gamma})", "hessian_term": f"sum({hessian})", **owners}


def owner_aggregates(owner_gamma: str, owner: str, owner_term: str) -> dict[str, str]:
    """Return the aggregates that keep the owner with the largest w·γ, given SQL for each column."""
    return {
        "owner_gamma": f"max({owner_gamma})",
        "owner": f"max_by({owner}, {owner_gamma})",
        "owner_term": f"max_by({owner_term}, {owner_gamma})",
    }
