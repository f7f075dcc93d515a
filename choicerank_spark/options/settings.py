"""The options of the model and its solver."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Literal, get_args

from choicerank_spark.errors import InputError
from choicerank_spark.options.declare import OptionGroup, Topic, is_number, option, require
from choicerank_spark.summary import Parameters

SolverName = Literal["accelerated", "mm"]
MissingTraffic = Literal["zero", "estimate"]
Side = Literal["arrivals", "departures"]
DEFAULT_TOL = 1e-8
# The trust in the arrivals of a group that has no estimate, or that are only page views.
SOFT_TRUST = 0.9
# The largest α and β. The smallest β is its inverse.
MAX_PRIOR = 1e30
DEFAULT_MAX_ROUNDS = {"accelerated": 2_000, "mm": 200_000}


def auto_or_number(text: str) -> str | float:
    """Parse a flag's value that is either `auto` or a number."""
    return text if text == "auto" else float(text)


@dataclass(frozen=True, kw_only=True)
class StoppingOptions(OptionGroup):
    """When the solver stops, and whether a fit that has not converged is accepted."""

    tol: float = option(
        DEFAULT_TOL,
        float,
        Topic.SOLVER,
        "Stop once a round changes the strengths by less than this on average.",
    )
    max_rounds: int | None = option(
        None,
        int,
        Topic.SOLVER,
        "Fail if the fit has not converged after this many rounds.",
        if_unset="{accelerated}, or {mm} for `mm`".format(**DEFAULT_MAX_ROUNDS),
    )
    accept_unconverged: bool = option(
        False,
        bool,
        Topic.SOLVER,
        "Write the result even if the fit did not converge, with `converged` false.",
    )


@dataclass(frozen=True, kw_only=True)
class Settings(StoppingOptions):
    """The options of the model and the solver: what to estimate, and how precisely."""

    alpha: float | None = option(
        None,
        float,
        Topic.SOLVER,
        "Set the shape of the Gamma prior, above 1. `--alpha 1 --beta 0` fits without a prior.",
        if_unset="2 for whole counts",
    )
    beta: float | None = option(
        None, float, Topic.SOLVER, "Set the rate of the Gamma prior.", if_unset="1 for whole counts"
    )
    solver: SolverName = option(
        "accelerated",
        get_args(SolverName),
        Topic.SOLVER,
        "Choose the solver. `mm` is the paper's iteration, and takes far more rounds.",
    )
    traffic_scale: float = option(
        1.0,
        float,
        Topic.TRAFFIC,
        "Multiply all traffic by this, as to turn shares of a total into counts.",
    )
    set_aside: bool = option(
        True,
        bool,
        Topic.TRAFFIC,
        "Leave out traffic that no edge can carry, such as departures from a dead end.",
    )
    balance: bool = option(
        True,
        bool,
        Topic.TRAFFIC,
        "Scale one side of the traffic, so that departures and arrivals have the same total.",
    )
    balance_to: Side | None = option(
        None,
        get_args(Side),
        Topic.TRAFFIC,
        "Keep this side's total, and scale the other.",
        if_unset="the counted side, or the larger of two; with `--by`, `departures`",
    )
    entry_share: float | None = option(
        None,
        float,
        Topic.TRAFFIC,
        "Say what share of all page views began a visit: the site's visits over its views.",
        value_name="SHARE",
    )
    missing_traffic: MissingTraffic | None = option(
        None,
        get_args(MissingTraffic),
        Topic.TRAFFIC,
        "Give nodes without a row or a count no traffic, or estimate it from their degree.",
        if_unset="`estimate`, unless the table evidently lists all that had traffic",
    )
    traffic_trust: float | Literal["auto"] | None = option(
        None,
        auto_or_number,
        Topic.TRAFFIC,
        "Hold the fit to the arrivals this firmly, from 0.01 to 1, which is the paper. `auto` "
        f"takes {SOFT_TRUST} where no estimate exists, and 1 elsewhere.",
        value_name="TRUST",
        if_unset=f"`auto`, or {SOFT_TRUST} with `--entry-share`",
    )
    cost_decay: float | None = option(
        None,
        float,
        Topic.COSTS,
        "Multiply each edge's weight by `exp(-K * cost)`. 0 turns distance off.",
        value_name="K",
        if_unset="chosen from the costs or the coordinates, if there are any",
    )
    mean_cost: float | None = option(
        None,
        float,
        Topic.COSTS,
        "Favour near nodes, so that the mean trip costs this much.",
        value_name="COST",
    )
    log_cost: bool = option(
        False,
        bool,
        Topic.COSTS,
        "Multiply each weight by `cost ^ -K`, in place of the exponential.",
    )
    structure: bool = option(
        False, bool, Topic.LEARNING, "Favour edges whose ends share neighbours or link back."
    )
    count_interval: float | None = option(
        None,
        float,
        Topic.RANGES,
        "Add a range for each true count, at a level such as 0.9.",
        value_name="LEVEL",
    )
    interval: float | None = option(
        None,
        float,
        Topic.RANGES,
        "Add credible intervals at a level such as 0.9. They leave out the model's own error.",
        value_name="LEVEL",
    )
    draws: int = option(
        1000, int, Topic.RANGES, "Base the credible intervals on this many posterior draws."
    )
    seed: int = option(
        0,
        int,
        Topic.RANGES,
        "Seed those draws, a drawn sample, and the choice of the transitions that are held out.",
    )

    def check(self) -> None:
        if self.has_prior:
            alone = "(or fit without a prior: --alpha 1 --beta 0)"
            low, high = 1 / MAX_PRIOR, MAX_PRIOR
            up_to = f"to {high:g} {alone}".replace("+", "")
            alpha, beta = self.prior
            require(1 < alpha <= high, "alpha", alpha, f"above 1, up {up_to}")
            require(low <= beta <= high, "beta", beta, f"from {low:g} {up_to}")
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
        trust = self.trust
        is_valid = trust == "auto" or (is_number(trust) and 0.01 <= float(trust) <= 1)
        require(is_valid, "traffic_trust", trust, "auto, or a number from 0.01 to 1")
        require((self.cost_decay or 0) >= 0, "cost_decay", self.cost_decay, "0 or more")
        if self.cost_decay is not None and self.mean_cost is not None:
            raise InputError("--mean-cost finds the decay: give it or --cost-decay, not both.")
        for name in ("interval", "count_interval"):
            level = getattr(self, name)
            require(level is None or 0.1 <= level <= 0.99, name, level, "from 0.1 to 0.99")
        require(self.draws >= 100, "draws", self.draws, "at least 100")
        require(self.seed >= 0, "seed", self.seed, "0 or more")
        if not self.has_prior and (self.interval or self.initial_trust < 1):
            raise InputError("--interval and --traffic-trust need a prior: use --alpha above 1.")

    @property
    def trust(self) -> float | Literal["auto"]:
        """Return `traffic_trust`, or its default, which is lower where the counts are rough."""
        if self.traffic_trust is not None:
            return self.traffic_trust
        return SOFT_TRUST if self.entry_share and self.has_prior else "auto"

    @property
    def initial_trust(self) -> float:
        """Return the trust in the arrivals with which a fit begins, from 0.01 to 1."""
        return 1.0 if self.trust == "auto" else float(self.trust)

    @property
    def parameters(self) -> Parameters:
        """Return the options by their keywords, as the summary has them."""
        return asdict(self) | {"traffic_trust": self.trust}

    @property
    def prior(self) -> tuple[float, float]:
        """Return α and β, with the paper's value for one that is not set."""
        return 2.0 if self.alpha is None else self.alpha, 1.0 if self.beta is None else self.beta

    @property
    def is_prior_given(self) -> bool:
        """Tell whether the prior is set, and so does not follow the traffic's unit."""
        return self.alpha is not None or self.beta is not None

    def with_prior_for(self, unit: float) -> Settings:
        """Set the prior. Unless one is given, it adds one transition of this size to each node."""
        alpha, beta = self.prior if self.is_prior_given else (1 + unit, (1 + unit) - 1)
        return replace(self, alpha=alpha, beta=beta)

    @property
    def has_prior(self) -> bool:
        """Tell whether the fit has a prior. Without one it finds the maximum likelihood."""
        return (self.alpha, self.beta) != (1, 0)

    @property
    def uses_costs(self) -> bool:
        """Tell whether a decay is given, or a mean cost from which to find it."""
        return self.cost_decay is not None or self.mean_cost is not None

    @property
    def round_limit(self) -> int:
        """Return `max_rounds`, or the solver's default."""
        return DEFAULT_MAX_ROUNDS[self.solver] if self.max_rounds is None else self.max_rounds
