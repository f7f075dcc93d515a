"""What the mathematics needs from an engine.

An engine holds a table with one row a node, and passes messages along the edges. The solver
works on that table through *formulas*: functions from the table's columns to new columns, written
in plain NumPy. One family of engines evaluates them on arrays; the other translates them to SQL.
`columns` lists them all.

Formulas on the edges travel to executors that may lack this package. They may use NumPy, plain
data, and the modules that `blocks` sends by value.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, runtime_checkable

from numpy.typing import NDArray

from choicerank_spark.core.columns import Floats, Ints, NodeColumns, Values

if TYPE_CHECKING:
    from choicerank_spark.core.uncertainty.moments import RunningMoments
    from choicerank_spark.core.weights.structure import NeighbourLimit

EdgeArrays = dict[str, NDArray[Any]]
"""`src` and `dst` as the nodes' numbers, and perhaps the `Engine.edge_columns`."""

EdgeView = Callable[[str], Floats]
"""The edges as a formula sees them: their own columns, `w` (the weight that messages use), and a
column `x` of the node table as `src_x` and `dst_x`. `weight` and `w` are 1 where there is none.
Only `Engine.weigh` can count on `weight`, and only if the edges have another column too."""
EdgeFormula = Callable[[EdgeView], Mapping[str, Values]]
LogWeight = Callable[[EdgeView], Values]
End = Literal["src", "dst"]

NodeFormula = Callable[[NodeColumns], Mapping[str, Values]]
EdgeFold = Callable[["RunningMoments | None", list[Floats], Ints, Ints, Values], "RunningMoments"]
"""From a running value, some strengths and a block's `src`, `dst` and `w`, the next value."""
GatherMode = Literal["weighted", "max"]


@dataclass(frozen=True)
class Maximum:
    """Asks `Engine.totals` for the maximum of these values in place of their sum."""

    values: Values


NodeTerms = Callable[[NodeColumns], Mapping[str, Values | Maximum]]


class Engine(Protocol):
    """A node table and a way to pass messages."""

    rounds_before_grouping: int
    """Rounds after which finding the groups costs less than going on without them."""

    edge_columns: list[str]
    """Those of `weight`, `cost`, the features and the sample's counts that the edges have."""

    neighbour_limit: NeighbourLimit | None
    """How the features of `structure` were found, if the edges have them."""

    def assign(self, formula: NodeFormula) -> None:
        """Add or replace columns. The formula reads the table as it was before."""

    def has(self, name: str) -> bool:
        """Tell whether the table has a column."""

    def rename(self, old: str, new: str) -> None:
        """Move a column, replacing `new` if it exists."""

    def drop(self, *names: str) -> None:
        """Remove those of the columns that exist."""

    def node_totals(self, formula: NodeTerms) -> dict[str, float]:
        """Sum each of the formula's values over all nodes."""

    def group_totals(self, formula: NodeFormula) -> None:
        """Assign to each node the sums over its group; over all nodes before `find_groups`."""

    def histogram(self, formula: NodeFormula) -> dict[int, float]:
        """Sum the formula's `mass` by its whole-numbered `bin`."""

    def top_nodes(
        self, score: Callable[[NodeColumns], Values], count: int
    ) -> list[tuple[Hashable, float]]:
        """Return the ids and scores of the nodes with the largest positive scores."""

    def find_groups(self) -> None:
        """Assign `group`: the same number for nodes joined in the comparison hypergraph."""

    def run_phases(self, with_hessian: bool = False) -> None:
        """Run one round from the columns `strength`, `departures` and `exit`.

        Assigns `normaliser` (Σ_j w_ij λ_j), `gamma_sum` (Σ_i w_ij γ_i) and, if asked, `hessian_term`
        (Σ_i w_ij² γ_i / z_i).
        """

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        """Combine a column over each node's targets: Σ w x, or max x; else 0."""

    def set_weights(self, log_weight: LogWeight) -> None:
        """Set `w` by `model.edge_weight`, and assign the `max_log_weight` that it takes."""

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        """Sum each of the formula's values over all edges."""

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        """Assign to each node the sums over the edges that have it at this end."""


@runtime_checkable
class DriverEngine(Engine, Protocol):
    """An engine whose node table is arrays on the driver, as the sampler and `factor` need."""

    def array(self, name: str) -> Floats:
        """Return a column."""

    def set_columns(self, **columns: Floats) -> None:
        """Add or replace columns, without copying them."""

    def groups_with_traffic(self) -> Ints:
        """Return each node's group, counted from 0, if only sources with departures joined them."""

    def ids_at(self, rows: Iterable[int]) -> list[Hashable]:
        """Return the ids of a few nodes."""

    def spare_bytes(self) -> int:
        """Return the memory that the driver has beyond the engine's own."""

    def edge_list(self) -> tuple[Ints, Ints, Values]:
        """Return every edge's source, target and `w`. Only for a graph that fits the driver."""

    def fold_edges(self, step: EdgeFold, shared: list[Floats]) -> None:
        """Replace the running value of each block of edges, at first None, by `step`'s."""

    def export_folded(
        self, finish: Callable[[RunningMoments], EdgeArrays], names: list[str]
    ) -> object:
        """Return a table of the `src` and `dst` numbers, and what `finish` makes of the values."""
