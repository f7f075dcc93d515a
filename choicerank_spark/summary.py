"""The type of a summary, which is what `summary.json` and every result's `summary` hold.

docs/outputs.md#the-summary explains each key. A summary that another version wrote may lack some,
and may have others.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, TypedDict

__all__ = ["Summary"]

Parameters = dict[str, Any]
"""The values of options, by their keywords. `options` declares each one's type."""


class Summary(TypedDict, total=False):
    """The record of one run. Which keys it has depends on its `command`."""

    # Every command. `fit_in_memory` has no Spark version and no timings.
    format_version: int
    tool: str
    version: str
    command: str
    created: str
    inputs: dict[str, str]
    spark_version: str | None
    seconds: float
    stage_seconds: dict[str, float]
    warnings: list[str]

    # Several commands.
    parameters: Parameters
    sizes: Sizes
    adjustments: list[Adjustment]
    engine: str

    # `fit` and `invert`.
    engine_reason: str
    resumed_after: int
    converged: bool
    rounds: int
    l1_change: float
    residual: float
    doubt: float | None  # the solver's `error_bound`
    solver: str
    traffic_trust: float
    counted: list[str]
    count_unit: float
    weighted: bool
    traffic_changed: dict[str, float]  # also in `check`
    arrivals_missed: float
    costs: Costs | None
    structure: Structure | None
    sample: Sample | None
    strongest: list[NodeStrength]
    history: list[Round]
    count_intervals: CountIntervals
    intervals: CredibleIntervals
    warm_start: bool
    coordinates: bool
    parts: PartsSummary  # with `--by`, also in `check`
    loads: Loads  # with a network or a route
    removed_tables: list[str]  # those of the output that was replaced, which this one lacks

    # `predict`, which also has `sizes`, `parts` and `loads`.
    model: Summary  # the main keys of the fit's
    moved: float

    # `check`.
    groups: Groups
    flow: FlowExistence
    maximum_likelihood: EstimateExistence

    # `prepare`.
    format: str
    least_count: float
    dropped: list[DroppedRows]

    # `evaluate`. The outer keys are methods.
    scored: ScoredSources
    metrics: dict[str, dict[str, dict[str, float]]]  # then the error, then the statistic
    kl_by_degree: list[DegreeBand]
    common_part: dict[str, float]
    expected_over_true: dict[str, float]
    coverage: dict[str, Coverage]
    load_error: dict[str, float]
    fits: dict[str, Summary]


class Sizes(TypedDict, total=False):
    """The size of a graph. A fit adds its traffic, and `prepare` the keys from `rows` on."""

    nodes: int
    edges: int
    arrivals: float
    departures: float
    rows: int
    rows_used: int
    transitions: float
    views: float
    entries: float
    zero_cells: int  # of a matrix, which are no edges
    blank_cells: int


class AdjustmentDetails(TypedDict, total=False):
    """The figures and examples of an adjustment. Which of them it has depends on its kind."""

    amount: float
    share: float  # of the given traffic
    nodes: int
    rows: int
    pairs: int
    parts: int
    examples: list[Any]  # ids, or pairs of ids
    sources: list[Any]
    arrivals: float
    factor: float
    most: float | None
    limit: int
    entry_share: float
    traffic_trust: float
    column: str
    host: str
    place: str
    unit: str


class Adjustment(AdjustmentDetails):
    """A change that a run made to its input."""

    kind: str
    message: str


class Round(TypedDict, total=False):
    """One round of the solver. A stored summary may have no `doubt`."""

    round: int
    l1_change: float
    residual: float
    worst_residual: float
    doubt: float
    gain: float | None
    accepted: bool
    seconds: float


class NodeStrength(TypedDict):
    """A node and its estimated strength."""

    id: Hashable
    strength: float


class Costs(TypedDict):
    """The decay of the weights with cost, and the mean cost of a transition that results."""

    decay: float
    mean_cost: float


class Structure(TypedDict):
    """How far the search for shared neighbours was limited."""

    bounded_edges: int
    neighbour_limit: int


class HeldOutScores(TypedDict):
    """The log loss of each method on the transitions that were held out of a sample."""

    transitions: float
    log_loss: dict[str, float]


class Sample(TypedDict, total=False):
    """The size of a sample of transitions, and what the fit learnt from it."""

    pairs: int
    transitions: float
    pairs_off_graph: int
    transitions_off_graph: float
    coefficients: dict[str, float | None]
    scatter: float | None
    held_out: HeldOutScores | None


class CountIntervals(TypedDict):
    """How the intervals of `--count-interval` were made."""

    level: float
    scatter: float
    from_sample: bool


class CredibleIntervals(TypedDict):
    """How the intervals of `--interval` were made, and how well the sampler mixed."""

    level: float
    draws: int
    least_effective_draws: float
    median_effective_draws: float
    slow_share: float


class PartFit(TypedDict):
    """A part of `--by`, and the share of its arrivals that its flows miss."""

    key: dict[str, str]  # the text of each key column
    arrivals: float
    arrivals_missed: float


class PartsSummary(TypedDict, total=False):
    """The parts of `--by`, and how well they fit. `check` has only the first three keys."""

    by: list[str]
    count: int
    edges: int  # the rows of `edges_by`
    batches: int
    rounds: int  # the most that a batch took
    softened: int
    arrivals_missed: float
    worst: list[PartFit]
    not_converged: int
    not_converged_keys: list[dict[str, str]]


class Loads(TypedDict):
    """What the table `loads` is of, which is a `network` or `routes`, and its number of rows."""

    of: str
    rows: int


class GroupSize(TypedDict):
    """A group of nodes, named by its smallest id."""

    group: Hashable
    nodes: int


class Groups(TypedDict):
    """The groups of nodes within which strengths are comparable."""

    count: int
    single_nodes: int
    largest: list[GroupSize]
    message: str


class Existence(TypedDict):
    """A finding of `check`. `exists` is None if the graph was too large to find out."""

    exists: bool | None
    message: str


class FlowExistence(Existence, total=False):
    """Whether some flow along the edges reproduces the traffic, and which nodes prevent it."""

    unplaced: float
    blocked_sources: list[Hashable]
    blocked_targets: list[Hashable]
    starved_targets: list[Hashable]


class EstimateExistence(Existence, total=False):
    """Whether the maximum-likelihood estimate exists, and which nodes prevent it."""

    exists_within_groups: bool
    examples: list[Hashable]


class DroppedRows(TypedDict):
    """The rows that `prepare` dropped for one reason."""

    reason: str
    rows: int
    amount: float
    example: list[Hashable]
    message: str


class ScoredSources(TypedDict):
    """The sources that `evaluate` scored, and their departures."""

    sources: int
    departures: float


# The mean KL by method of the sources in a band of out-degrees. `from` is a keyword of Python's.
DegreeBand = TypedDict(
    "DegreeBand",
    {"from": int, "to": int, "sources": int, "departures": float, "kl": dict[str, float]},
)


class Coverage(TypedDict):
    """How often a method's count intervals held the true count, and how wide they were."""

    edges: int
    covered: float | None
    median_width: float | None
