"""The options of the model and its solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

from choicerank_spark.errors import InputError
from choicerank_spark.options.declare import OptionGroup, is_number, option, require

SolverName = Literal["accelerated", "mm"]
MissingTraffic = Literal["zero", "estimate"]
Side = Literal["arrivals", "departures"]
DEFAULT_TOL = 1e-8
# The trust in the arrivals of a group that has no estimate, or that are only page views.
SOFT_TRUST = 0.9
AUTO_EXIT_STRENGTH = 0.1
# The largest α and β. The smallest β is its inverse.
MAX_PRIOR = 1e30
DEFAULT_MAX_ROUNDS = {"accelerated": 2_000, "mm": 200_000}


def auto_or_number(text: str) -> str | float:
    """Parse a flag's value that is either `auto` or a number."""
    return text if text == "auto" else float(text)


@dataclass(frozen=True, kw_only=True)
class StoppingOptions(OptionGroup):
    """When the solver stops, and whether a fit that has not converged is accepted."""

    title = "solver"

    tol: float = option(DEFAULT_TOL, float, "stop below this mean absolute change of the strengths")
    max_rounds: int | None = option(
        None,
        int,
        "give up after this many ({accelerated}; {mm} for mm)".format(**DEFAULT_MAX_ROUNDS),
    )
    accept_unconverged: bool = option(False, bool, "return the result even if it did not converge")


@dataclass(frozen=True, kw_only=True)
class Settings(StoppingOptions):
    """The options of the model and the solver: what to estimate, and how precisely."""

    title = "model and solver"

    alpha: float = option(2.0, float, "shape of the Gamma prior, above 1")
    beta: float = option(1.0, float, "rate of the prior; --alpha 1 --beta 0 fits without a prior")
    solver: SolverName = option(
        "accelerated", get_args(SolverName), "mm is the paper's iteration, step for step"
    )
    traffic_scale: float = option(
        1.0, float, "multiply all traffic by this, e.g. shares by a total"
    )
    set_aside: bool = option(True, bool, "leave out traffic that no edge can carry")
    balance: bool = option(True, bool, "scale the departures so that they total the arrivals")
    balance_to: Side | None = option(
        None, get_args(Side), "the side whose total is kept when the other is scaled"
    )
    entry_share: float | None = option(
        None, float, "visits / views of the whole site, where the traffic is views"
    )
    missing_traffic: MissingTraffic | None = option(
        None,
        get_args(MissingTraffic),
        "for nodes with no row: zero (the default), or estimate by degree",
    )
    traffic_trust: float | Literal["auto"] | None = option(
        None,
        auto_or_number,
        f"trust in the arrivals, up to 1; auto (the default): {SOFT_TRUST} if needed, else 1",
    )
    exit_strength: float | Literal["auto"] | None = option(
        None,
        auto_or_number,
        f"let users leave the graph instead; auto: {AUTO_EXIT_STRENGTH} if needed, else 0",
    )
    cost_decay: float | None = option(None, float, "k in the edge weights exp(-k * cost)")
    mean_cost: float | None = option(None, float, "find the k that gives this mean cost")
    log_cost: bool = option(False, bool, "power decay: the edge weights are cost^-k")
    structure: bool = option(False, bool, "weigh edges by shared neighbours and by links back")
    count_interval: float | None = option(
        None, float, "add ranges for the true counts at this level, e.g. 0.9"
    )
    interval: float | None = option(None, float, "add credible intervals at this level, e.g. 0.9")
    draws: int = option(1000, int, "posterior draws behind the intervals")
    seed: int = option(0, int, "seed of those draws, and of the split of a sample")

    def check(self) -> None:
        if self.has_prior:
            alone = "(or fit without a prior: --alpha 1 --beta 0)"
            low, high = 1 / MAX_PRIOR, MAX_PRIOR
            up_to = f"to {high:g} {alone}".replace("+", "")
            require(1 < self.alpha <= high, "alpha", self.alpha, f"above 1, up {up_to}")
            require(low <= self.beta <= high, "beta", self.beta, f"from {low:g} {up_to}")
        require(self.tol > 0, "tol", self.tol, "positive")
        require(self.round_limit > 0, "max_rounds", self.max_rounds, "at least 1")
        require(self.traffic_scale > 0, "traffic_scale", self.traffic_scale, "positive")
        share = self.entry_share
        require(share is None or 0 <= share < 1, "entry_share", share, "at least 0 and below 1")
        if self.balance_to and (self.entry_share or not self.balance):
            raise InputError(
                "--balance-to keeps one side's total and scales the other, so it goes with neither "
                "--no-balance nor --entry-share."
            )
        self._resolve_remedy()
        require((self.cost_decay or 0) >= 0, "cost_decay", self.cost_decay, "0 or more")
        if self.cost_decay is not None and self.mean_cost is not None:
            raise InputError("--mean-cost finds the decay: give it or --cost-decay, not both.")
        for name in ("interval", "count_interval"):
            level = getattr(self, name)
            require(level is None or 0.1 <= level <= 0.99, name, level, "from 0.1 to 0.99")
        require(self.draws >= 100, "draws", self.draws, "at least 100")
        require(self.seed >= 0, "seed", self.seed, "0 or more")
        if not self.has_prior and (
            self.interval or self.initial_exit_strength or self.initial_trust < 1
        ):
            raise InputError(
                "--interval, --exit-strength and --traffic-trust need a prior: use --alpha above 1."
            )

    def _resolve_remedy(self) -> None:
        """Fill in `traffic_trust` and `exit_strength`. Either, if given, turns the other off."""
        trust, leaving = self.traffic_trust, self.exit_strength
        if trust is None:
            is_rough = bool(self.entry_share) and self.has_prior
            trust = 1 if leaving is not None else SOFT_TRUST if is_rough else "auto"
        if leaving is None:
            leaving = 0 if trust == 1 else "auto"
        for name, value, low, high in (
            ("traffic_trust", trust, 0.01, 1),
            ("exit_strength", leaving, 0, 1e30),
        ):
            valid = value == "auto" or (is_number(value) and low <= float(value) <= high)
            require(
                valid, name, value, f"auto, or a number from {low:g} to {high:g}".replace("+", "")
            )
            object.__setattr__(self, name, value)
        if self.initial_exit_strength and self.initial_trust < 1:
            raise InputError(
                "--traffic-trust and --exit-strength are two remedies for one fault: give one."
            )

    @property
    def initial_trust(self) -> float:
        """Return the trust in the arrivals with which a fit begins, from 0.01 to 1."""
        return 1.0 if self.traffic_trust in (None, "auto") else float(self.traffic_trust)

    @property
    def initial_exit_strength(self) -> float:
        """Return the exit strength with which a fit begins, which is 0 for no exit."""
        return 0.0 if self.exit_strength in (None, "auto") else float(self.exit_strength)

    @property
    def remedy(self) -> Literal["soften", "exit"] | None:
        """Return what is done if the paper's estimate does not exist, or None for nothing."""
        if self.traffic_trust != 1:
            return "soften"
        return "exit" if self.exit_strength == "auto" else None

    @property
    def has_prior(self) -> bool:
        """Tell whether the fit has a prior. Without one it finds the maximum likelihood."""
        return (self.alpha, self.beta) != (1, 0)

    @property
    def uses_costs(self) -> bool:
        """Tell whether the weights fall with the edges' costs."""
        return self.cost_decay is not None or self.mean_cost is not None

    @property
    def round_limit(self) -> int:
        """Return `max_rounds`, or the solver's default."""
        return DEFAULT_MAX_ROUNDS[self.solver] if self.max_rounds is None else self.max_rounds
