"""The driver loop: run rounds until the L1 test passes, on any engine.

    repeat
        γ phase, λ phase at the point λ        the engine passes the messages
        λ' = the paper's next iterate          `model.plain_step`
        λ  = λ', or a quasi-Newton step        `steps`
    until ‖λ' − λ‖₁ / n < tol                  and the tests beside it: `verdict`

That is `Solver._climb`. If it proves that no estimate exists, the traffic is mended and it goes on.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from choicerank_spark.core import model
from choicerank_spark.core.columns import Columns, Floats
from choicerank_spark.core.engine import Engine, NodesAtHand
from choicerank_spark.core.feasibility import soft_arrivals
from choicerank_spark.core.feasibility.overloads import Overload, find_overloads
from choicerank_spark.core.notes import Facts, Notes
from choicerank_spark.core.solver.convergence import Judge, Reading, assign_least_count
from choicerank_spark.core.solver.newton import Factor
from choicerank_spark.core.solver.steps import Accelerated, Plain
from choicerank_spark.options.settings import SOFT_TRUST, Settings

AUTO_EXIT = 0.1
# Rounds after which a slow climb looks into `factor`, and the edges that put it off by one more.
FACTOR_PATIENCE = 10
EDGES_A_ROUND = 100_000


@dataclass
class Progress:
    """All that a fit needs, beside the strengths in `next`, to go on after an interruption."""

    history: list[Facts] = field(default_factory=list)
    exit_strength: float = 0.0
    overload: tuple[float, float] | None = None  # the load and the room of a `collapse.Overload`
    converged: bool = False
    decay_trials: list[tuple[float, float]] = field(default_factory=list)  # decay, mean cost
    learnt: Facts = field(default_factory=dict)  # what `sample` has found so far


Observer = Callable[[Progress], None]


class Solver:
    """Moves the column `next` to the estimate. It can solve again after the weights change."""

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        progress: Progress,
        observer: Observer,
        notes: Notes,
    ) -> None:
        self.engine, self.settings, self.progress = engine, settings, progress
        self.trust = settings.first_trust  # the least that any arrivals get
        self.is_apart = self.trust < 1  # whether groups are fitted each on its own traffic
        self._observer, self._notes = observer, notes
        self._grouped = False
        self._overloads: list[Overload] = []
        self._tol = settings.tol
        self._factor: Factor | None = None
        self._is_thin = False
        assign_least_count(engine, settings.has_prior)
        engine.assign(lambda v: {"softness": 0.0})
        if settings.remedy == "soften":
            # Saved strengths soon show an overload again. Version 1.0 may have saved an exit.
            if progress.exit_strength != settings.first_exit:
                progress.decay_trials.clear()
            progress.overload, progress.exit_strength = None, settings.first_exit
        if self.trust < 1:
            self.ensure_groups()
            soft_arrivals.soften_everywhere(engine, settings)

    @property
    def trips(self) -> str:
        """Name the column of departures that the expected counts share out."""
        return "placed" if self.is_apart else "departures"

    def solve(self, tol: float | None = None) -> None:
        """Run until converged, out of rounds, or shown that there is nothing to converge to."""
        self._tol = tol or self.settings.tol
        self._climb()
        while self._can_mend():
            self._mend()
            self._climb()
        self.engine.drop("level", "best")

    def ensure_groups(self) -> None:
        """Have the engine find the groups, once."""
        if not self._grouped:
            self.engine.find_groups()
            self._grouped = True

    def _climb(self) -> None:
        engine, settings, progress = self.engine, self.settings, self.progress
        self._assign_exit()
        # With a prior and no exit, and only then, the scale is free and the strengths can sink.
        closed = settings.has_prior and not progress.exit_strength and settings.first_trust == 1
        accelerated = settings.solver == "accelerated"
        steps = Accelerated(engine, rescale=closed) if accelerated else Plain(engine)
        in_doubt = closed and not progress.overload
        progress.converged = False
        judge, doubts = Judge(self._tol, is_rough=self._tol > settings.tol), list[float]()
        for done in range(1, settings.round_limit - len(progress.history) + 1):
            began = time.perf_counter()
            if accelerated and closed and done > engine.patience:
                self.ensure_groups()
            if isinstance(steps, Accelerated) and (factor := self._factor_if_due(doubts)):
                steps.use(factor)
            reading = steps.round()
            passed = judge.passes(reading)
            doubts.append(reading.doubt)
            in_doubt = in_doubt and not reading.fits
            if in_doubt and (passed or _is_due(done) or reading.lowest < -100):
                self._overloads = find_overloads(engine)
                if self._overloads:
                    progress.overload = self._overloads[0].load, self._overloads[0].room
                    in_doubt = False
            hopeless = self._is_hopeless()
            progress.converged = passed and not hopeless
            self._record(reading, time.perf_counter() - began)
            carry_on = settings.accept_unconverged and not settings.remedy
            if progress.converged or (hopeless and not carry_on):
                break
        if self._can_mend() and settings.remedy == "soften":
            # The step from here heads for no estimate, and would spoil a warm start.
            engine.assign(lambda v: {"next": np.exp(v.theta)})
        steps.finish()

    def _factor_if_due(self, doubts: list[float]) -> Factor | None:
        """Offer the Hessian's factor once the rounds are slow and it costs little beside them."""
        engine, rounds = self.engine, len(self.progress.history)
        is_slow = len(doubts) >= 5 and doubts[-1] > doubts[-5] / 100
        if is_slow and not self._is_thin and isinstance(engine, NodesAtHand):
            edges = int(engine.totals(lambda v: {"edges": v.out_degree})["edges"])
            if rounds >= FACTOR_PATIENCE + edges / EDGES_A_ROUND:
                self._factor = self._factor or Factor(engine, edges)
                self._is_thin = self._factor.is_affordable(rounds)
        return self._factor if self._is_thin else None

    def _is_hopeless(self) -> bool:
        return self.progress.overload is not None and not self.progress.exit_strength

    def _can_mend(self) -> bool:
        has_rounds = len(self.progress.history) < self.settings.round_limit
        return self._is_hopeless() and has_rounds and self.settings.remedy is not None

    def _mend(self) -> None:
        engine, settings = self.engine, self.settings
        # After an exit the sunk strengths are a worse start than the first, and `mm` would take
        # long to raise them.
        if settings.remedy == "exit" or (settings.solver == "mm" and not self.is_apart):
            engine.assign(lambda v: {"next": first_strength(v, settings)})
        if settings.remedy == "exit":
            self.progress.exit_strength = AUTO_EXIT
            return
        self.ensure_groups()
        self.progress.overload = None
        is_first, self.is_apart = not self.is_apart, True
        if soft_arrivals.soften_overloaded(
            engine, self._overloads, is_first, settings, self._notes
        ):
            self.trust = SOFT_TRUST

    def _assign_exit(self) -> None:
        engine, strength = self.engine, self.progress.exit_strength
        if not strength:
            engine.assign(lambda v: {"exit": 0.0})
            return
        # Relative to a typical target, so that neither β nor the unit of weight matters.
        engine.assign(lambda v: {"exit": model.prior_mode(v)})
        engine.gather("exit", "exit", "weighted")
        engine.assign(lambda v: {"exit": strength * model.ratio(v.exit, v.out_degree)})

    def _record(self, reading: Reading, seconds: float) -> None:
        history = self.progress.history
        history.append(
            {
                "round": len(history) + 1,
                "l1_change": reading.l1_change,
                "residual": reading.residual,
                "worst_residual": reading.worst,
                "doubt": reading.doubt,
                "gain": reading.gain,
                "accepted": reading.accepted,
                "seconds": round(seconds, 6),
            }
        )
        self._observer(self.progress)


def first_strength(v: Columns, settings: Settings) -> Floats:
    """Return the warm start where there is one; else the paper's 1, or the prior's mode."""
    cold = 1.0 if settings.solver == "mm" else model.prior_mode(v)
    return np.where(v.start > 0, v.start, cold)


def rescale_start(engine: Engine) -> None:
    """Bring a warm start in some other unit to the prior's. Steps would cover the gap slowly."""
    sums = engine.totals(
        lambda v: {
            "given": np.where(v.start > 0, v.start, 0.0),
            "usual": np.where(v.start > 0, model.prior_mode(v), 0.0),
        }
    )
    if sums["given"] and not 1e-9 < (factor := sums["usual"] / sums["given"]) < 1e3:
        engine.assign(lambda v: {"next": np.where(v.start > 0, v.start * factor, v.next)})


def _is_due(done: int) -> bool:
    # A search costs about half a round, so searches thin out.
    return done in (1, 4, 8) or done % 16 == 0
