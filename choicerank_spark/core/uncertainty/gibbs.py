"""Credible intervals from the Gibbs sampler of Caron and Doucet (2012).

    Z_i ~ Gamma(c⁺_i, rate z_i)        λ_j ~ Gamma(c⁻_j + α, rate β + Σ_i w_ij Z_i)

A sweep is an ordinary round in which each c⁺ is replaced by a Gamma(c⁺, 1) draw: γ is then Z.
It needs the node table on the driver, so it runs on `local` and `blocks`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, Ints, Values
from choicerank_spark.core.engine import DriverEngine, Exported
from choicerank_spark.core.notes import Notes, log
from choicerank_spark.core.uncertainty import moments
from choicerank_spark.options.settings import Settings
from choicerank_spark.summary import CredibleIntervals

SAMPLER_BYTES_PER_EDGE = 96  # the running moments and the intervals
BATCH_BYTES = 64 << 20
BATCH_DRAWS = 50
MEAN_BATCHES = 20
MIN_EFFECTIVE_DRAWS = 100
DIFFERENCE_STEP = 1e-4


class Chain:
    """The Markov chain of strengths, which starts at the posterior's mode."""

    def __init__(self, engine: DriverEngine, seed: int) -> None:
        self._engine, self._random = engine, np.random.default_rng(seed)
        self.mode, self._departures = engine.array("strength").copy(), engine.array("departures")
        self._beta = engine.array("beta")
        # A source with no departures compares nothing, so it ties no two scales together.
        self._shape, self.group = engine.array("posterior_count") + 1, engine.groups_with_traffic()
        self.strength = self.mode
        engine.run_phases()
        # A group's Σ λ·gamma_sum is the departures into it, at any point.
        self._scale_shape = np.bincount(
            self.group, self._shape - self.mode * engine.array("gamma_sum")
        )

    def sweep(self) -> None:
        """Draw the next strengths of the chain."""
        engine, random = self._engine, self._random
        waits = random.standard_gamma(self._departures)
        engine.set_columns(strength=self.strength, departures=waits)
        engine.run_phases()
        strength = random.standard_gamma(self._shape) / (self._beta + engine.array("gamma_sum"))
        # The scale would move as slowly as the paper's iteration, so draw it afresh.
        prior_term = np.bincount(self.group, self._beta * strength)
        scale = random.standard_gamma(self._scale_shape) / prior_term
        self.strength = strength * scale[self.group]

    def slowest_direction(self, steps: int) -> tuple[Floats, float]:
        """Return each θ's variance along the slowest direction, and the mixing rate along it.

        The draws cannot show a motion that they have hardly begun. This finds it by the power
        method on the paper's iteration, which moves as the sampler does without its noise.
        """
        engine, weight = self._engine, self._shape - 1

        def implied_counts(theta: Values) -> Floats:
            engine.set_columns(strength=self.mode * np.exp(theta), departures=self._departures)
            engine.run_phases()
            return engine.array("strength") * (self._beta + engine.array("gamma_sum"))

        at_mode = implied_counts(0.0)
        direction, rate = self._random.standard_normal(len(weight)), 1.0
        for _ in range(steps):
            direction = direction - self.group_means(direction, weight)
            if (size := np.abs(direction).max()) < 1e-6:  # nothing is left to move
                return np.zeros(len(weight)), 1.0
            direction /= size
            hessian_product = (
                implied_counts(DIFFERENCE_STEP * direction) - at_mode
            ) / DIFFERENCE_STEP
            curvature = max(float(direction @ hessian_product), 1e-300)
            variance = direction**2 / curvature
            rate = curvature / float(weight @ direction**2)
            direction = direction - hessian_product / at_mode
        return variance, rate

    def group_means(self, values: Floats, weights: Floats) -> Floats:
        """Return the mean over each node's group."""
        sums, totals = (np.bincount(self.group, x) for x in (values * weights, weights))
        return (sums / totals)[self.group]

    def factors_to_estimate(self, mean_theta: Floats) -> Floats:
        """Return the factors that bring the draws of each group to the estimate's scale.

        Only the prior sets that scale, and its mean is α / (α − 1) times its mode.
        """
        shift = self.group_means(np.log(self.mode) - mean_theta, self._shape)
        return np.where(np.bincount(self.group)[self.group] > 1, np.exp(shift), 1.0)

    def restore(self) -> None:
        """Put the estimate back in the node table."""
        self._engine.set_columns(strength=self.mode, departures=self._departures)
        self._engine.gather("strength", "normaliser", "weighted")


class EffectiveDraws:
    """Estimates each node's effective number of draws by the method of batch means."""

    def __init__(self, mode: Floats, group: Ints, draws: int) -> None:
        self._group, self._group_sizes = group, np.bincount(group)
        self._length, self._batch_mean = draws // MEAN_BATCHES, np.zeros(len(mode))
        self._draws, self._means = (moments.begin(self._relative(np.log(mode)), 2) for _ in "ab")

    def add(self, theta: Floats) -> None:
        """Add one draw of the log strengths."""
        relative = self._relative(theta)
        moments.add(self._draws, relative)
        self._batch_mean += relative / self._length
        if self._draws["count"] % self._length == 0:
            moments.add(self._means, self._batch_mean)
            self._batch_mean[:] = 0

    def report(
        self, level: float, slowest: tuple[Floats, float], notes: Notes
    ) -> CredibleIntervals:
        """Return the summary's `intervals`, given `Chain.slowest_direction`, and warn if few."""
        count, batches = self._draws["count"], self._means["count"]
        gain = model.safe_divide(
            moments.variance(self._draws), moments.variance(self._means), count
        )
        effective = np.minimum(batches * gain, count)
        variance, rate = slowest
        is_unseen = variance > moments.variance(self._draws)
        effective = np.where(is_unseen, np.minimum(effective, 1 + count * rate / 2), effective)
        slow = float(np.mean(effective < MIN_EFFECTIVE_DRAWS))
        if slow > 0.01:
            notes.warn(
                f"The sampler mixed slowly: {slow:.0%} of the nodes have under "
                f"{MIN_EFFECTIVE_DRAWS} effective draws (the least is {effective.min():.0f}), so "
                "their intervals may be too narrow. Raise --draws. Parts that little traffic joins "
                "need the most."
            )
        return {
            "level": level,
            "draws": count,
            "least_effective_draws": float(effective.min()),
            "median_effective_draws": float(np.median(effective)),
            "slow_share": slow,
        }

    def _relative(self, theta: Floats) -> Floats:
        # A group's scale is drawn afresh each sweep, and would hide how slowly the rest moves.
        return theta - (np.bincount(self._group, theta) / self._group_sizes)[self._group]


def credible_intervals(
    engine: DriverEngine, settings: Settings, notes: Notes
) -> tuple[CredibleIntervals, Exported]:
    """Assign `strength_low` and `strength_high`. Return the summary's part and the edges'."""
    level, draws = float(settings.interval or 0), settings.draws
    with np.errstate(all="ignore"):
        chain = Chain(engine, settings.seed)
        nodes = moments.begin(np.log(chain.mode))
        mixing = EffectiveDraws(chain.mode, chain.group, draws)
        batch, batch_size = [chain.mode], np.clip(BATCH_BYTES // chain.mode.nbytes, 2, BATCH_DRAWS)
        for _ in range(draws // 10):
            chain.sweep()
        for done in range(1, draws + 1):
            chain.sweep()
            theta = np.log(chain.strength)
            moments.add(nodes, theta)
            mixing.add(theta)
            batch.append(chain.strength)
            if len(batch) == batch_size or done == draws:
                engine.fold_edges(moments.add_edge_draws, batch)
                batch = []
            if done % (draws // 4) == 0:
                log.info("Draw %d of %d.", done, draws)
        slowest = chain.slowest_direction(draws // 10)
        chain.restore()
        low, high = moments.interval(nodes, level)
        scale = chain.factors_to_estimate(nodes["centre"] + nodes["sums"][0] / draws)
        engine.set_columns(strength_low=np.exp(low) * scale, strength_high=np.exp(high) * scale)
        diagnostics = mixing.report(level, slowest, notes)
    return diagnostics, engine.export_folded(
        partial(moments.edge_interval, level), moments.PROBABILITY_INTERVAL_COLUMNS
    )
