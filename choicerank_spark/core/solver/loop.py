"""The driver loop, which runs rounds on any engine until the L1 test passes.

    repeat
        γ phase, λ phase at the point λ        `Engine.run_phases` passes the messages
        λ' = the paper's next iterate          `model.mm_step`
        λ  = λ', or a quasi-Newton step        `steps`
    until ‖λ' − λ‖₁ / n < tol                  `convergence`, with some further tests

That loop is `Solver._optimise`. If it proves that no estimate exists for the traffic, `Solver`
softens the arrivals and runs the loop again.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, NodeColumns
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.feasibility import soft_arrivals
from choicerank_spark.core.feasibility.soft_arrivals import Overload, find_overloads
from choicerank_spark.core.notes import Notes
from choicerank_spark.core.solver.convergence import (
    ConvergenceTest,
    Residuals,
    assign_curvature_floor,
)
from choicerank_spark.core.solver.newton import NewtonDirection
from choicerank_spark.core.solver.steps import MinoriseMaximise, QuasiNewton
from choicerank_spark.options.settings import SOFT_TRUST, Settings
from choicerank_spark.summary import HeldOutScores, Round

# A slow solve considers Newton's method after this many rounds, and more on a larger graph.
ROUNDS_BEFORE_NEWTON = 10
EDGES_PER_EXTRA_ROUND = 100_000
# Finding the groups costs a few rounds, and most fits end sooner with one scale for all of them.
ROUNDS_BEFORE_GROUPING = 30
SUSPICIOUS_THETA = -100  # a log strength so low that an overload is searched for at once


class LearningProgress(TypedDict, total=False):
    """What `sample_learning` has found so far. The keys appear as it gets further."""

    held_out: HeldOutScores | None
    scales: dict[str, float]  # a typical difference of each feature that can be learnt
    coefficients: dict[str, float]
    shape: float  # r of the edges' effects
    range_shape: float  # the more cautious r for the count intervals


@dataclass
class Progress:
    """All that a fit needs, beside its strengths, to resume."""

    history: list[Round] = field(default_factory=list)
    overload: tuple[float, float] | None = None  # the load and the capacity of an `Overload`
    converged: bool = False
    decay_trials: list[tuple[float, float]] = field(default_factory=list)  # decay, mean cost
    chosen_decay: float | None = None  # by `default_decay`
    learnt: LearningProgress = field(default_factory=LearningProgress)


RoundCallback = Callable[[Progress], None]


class Solver:
    """Moves the column `next_strength` to the estimate, and can do so again with other weights."""

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        progress: Progress,
        on_round: RoundCallback,
        notes: Notes,
        rounds_before_newton: int = ROUNDS_BEFORE_NEWTON,
    ) -> None:
        self.engine, self.settings, self.progress = engine, settings, progress
        self.trust = settings.initial_trust  # the least trust that any node's arrivals get
        # Whether each group's departures have been scaled to that group's own arrivals.
        self.is_balanced_by_group = False
        self._on_round, self._notes = on_round, notes
        self._has_groups = False
        self._overloads: list[Overload] = []
        self._newton: NewtonDirection | None = None
        self._uses_newton, self._rounds_before_newton = False, rounds_before_newton
        assign_curvature_floor(engine, settings.has_prior)
        engine.assign(lambda v: {"softness": 0.0})
        progress.overload = None  # saved strengths soon show it again
        if self.trust < 1:
            self.balance_by_group()
            soft_arrivals.soften_everywhere(engine, settings)

    @property
    def departures_column(self) -> str:
        """Return the name of the column of departures that the expected counts add up to."""
        return "placed" if self.is_balanced_by_group else "departures"

    def total_departures(self) -> float:
        """Return the total of those departures over all nodes."""
        return self.engine.node_totals(lambda v: {"all": v[self.departures_column]})["all"]

    def solve(self, tol: float | None = None) -> None:
        """Run rounds until converged, out of rounds, or shown that no estimate exists."""
        self._optimise(tol or self.settings.tol)
        while self._can_soften():
            self._soften()
            self._optimise(tol or self.settings.tol)
        self.engine.drop("theta_bin", "max_target_bin")

    def ensure_groups(self) -> None:
        """Have the engine find the groups, unless it has done so already."""
        if not self._has_groups:
            self.engine.find_groups()
            self._has_groups = True

    def balance_by_group(self) -> None:
        """Fit each group on its own traffic from now on, unless that is so already."""
        if not self.is_balanced_by_group:
            self.ensure_groups()
            is_needed = not self.settings.has_prior  # no estimate would exist otherwise
            soft_arrivals.balance_by_group(self.engine, self.settings.balance or is_needed)
            self.is_balanced_by_group = True

    def _optimise(self, tol: float) -> None:
        engine, settings, progress = self.engine, self.settings, self.progress
        # Only in the paper's own model is a group's scale free, and can an overload occur.
        is_papers_model = settings.has_prior and settings.initial_trust == 1
        may_be_infeasible = is_papers_model and not progress.overload
        steps: MinoriseMaximise | QuasiNewton = MinoriseMaximise(engine)
        if settings.solver == "accelerated":
            steps = QuasiNewton(engine, rescale=is_papers_model)
        test = ConvergenceTest(tol, settings.solver, is_coarse=tol > settings.tol)
        error_bounds: list[float] = []
        progress.converged = False

        while len(progress.history) < settings.round_limit:
            began = time.perf_counter()
            if isinstance(steps, QuasiNewton):
                if newton := self._newton_if_due(error_bounds):
                    steps.use_newton(newton)
                if is_papers_model and (newton or len(progress.history) >= ROUNDS_BEFORE_GROUPING):
                    self.ensure_groups()

            residuals = steps.round()
            passed = test.passes(residuals)
            error_bounds.append(residuals.error_bound)

            may_be_infeasible = may_be_infeasible and not residuals.proves_feasible
            if may_be_infeasible and (passed or self._suspects_overload(error_bounds, residuals)):
                may_be_infeasible = not self._find_overloads()
            progress.converged = passed and not progress.overload
            self._record(residuals, time.perf_counter() - began)
            goes_on_anyway = settings.accept_unconverged and settings.trust == 1
            if progress.converged or (progress.overload and not goes_on_anyway):
                break

        if self._can_soften():
            # The step from here heads for no estimate, and would spoil a warm start.
            engine.assign(lambda v: {"next_strength": np.exp(v.theta)})
        steps.finish()

    def _newton_if_due(self, error_bounds: list[float]) -> NewtonDirection | None:
        """Return Newton's method if convergence is slow and factorising is cheap, or else None."""
        engine, rounds = self.engine.on_driver(), len(self.progress.history)
        is_slow = len(error_bounds) >= 5 and error_bounds[-1] > error_bounds[-5] / 100
        if is_slow and not self._uses_newton and engine is not None:
            edges = int(engine.node_totals(lambda v: {"edges": v.out_degree})["edges"])
            if rounds >= self._rounds_before_newton + edges / EDGES_PER_EXTRA_ROUND:
                self._newton = self._newton or NewtonDirection(engine, edges)
                self._uses_newton = self._newton.is_affordable(rounds)
        return self._newton if self._uses_newton else None

    def _suspects_overload(self, error_bounds: list[float], residuals: Residuals) -> bool:
        """Tell whether to search for an overload, which costs about half a round."""
        number = len(error_bounds)
        if number == 1:  # a cold start shows none, but the strengths of earlier rounds or fits may
            is_warm = self.engine.node_totals(lambda v: {"start": v.start})["start"] > 0
            return is_warm or bool(self.progress.history)
        # An overload keeps the error bound from falling.
        is_stuck = number == 8 and error_bounds[7] > error_bounds[3] / 10
        return number == 4 or is_stuck or number % 16 == 0 or residuals.min_theta < SUSPICIOUS_THETA

    def _find_overloads(self) -> bool:
        """Search for overloaded sets, record the smallest, and tell whether there is any."""
        self._overloads = find_overloads(self.engine)
        if self._overloads:
            self.progress.overload = self._overloads[0].load, self._overloads[0].capacity
        return bool(self._overloads)

    def _can_soften(self) -> bool:
        has_rounds = len(self.progress.history) < self.settings.round_limit
        return self.progress.overload is not None and has_rounds and self.settings.trust != 1

    def _soften(self) -> None:
        """Soften the arrivals of the overloaded groups, so that the problem has a maximiser."""
        engine, settings = self.engine, self.settings
        # `mm` would take long to raise the overloaded nodes' tiny strengths.
        if settings.solver == "mm" and not self.is_balanced_by_group:
            engine.assign(lambda v: {"next_strength": initial_strength(v, settings)})
        self.ensure_groups()
        self.progress.overload = None
        is_first, self.is_balanced_by_group = not self.is_balanced_by_group, True
        overloads, notes = self._overloads, self._notes
        if soft_arrivals.soften_overloaded(engine, overloads, is_first, settings, notes):
            self.trust = SOFT_TRUST

    def _record(self, residuals: Residuals, seconds: float) -> None:
        history = self.progress.history
        history.append(
            {
                "round": len(history) + 1,
                "l1_change": residuals.l1_change,
                "residual": residuals.residual,
                "worst_residual": residuals.worst_residual,
                "doubt": residuals.error_bound,
                "gain": residuals.gain,
                "accepted": residuals.accepted,
                "seconds": round(seconds, 6),
            }
        )
        self._on_round(self.progress)


def initial_strength(v: NodeColumns, settings: Settings) -> Floats:
    """Return a node's warm start, or else 1 for `mm` and otherwise the prior's mode."""
    cold = 1.0 if settings.solver == "mm" else model.prior_mode(v)
    return np.where(v.start > 0, v.start, cold)


def rescale_start(engine: Engine) -> None:
    """Scale a warm start that is in another unit to the prior's, which steps do only slowly."""
    sums = engine.node_totals(
        lambda v: {
            "given": np.where(v.start > 0, v.start, 0.0),
            "prior": np.where(v.start > 0, model.prior_mode(v), 0.0),
        }
    )
    if sums["given"] and not 1e-9 < (factor := sums["prior"] / sums["given"]) < 1e3:
        engine.assign(
            lambda v: {"next_strength": np.where(v.start > 0, v.start * factor, v.next_strength)}
        )
