"""What the mathematics and its callers need from an engine.

An engine holds the *node table*, which has one row for each node and the columns that `columns`
lists, and it passes messages along the edges. Callers work on the table through *formulas*, which
are functions from columns to new columns.

A formula is written in NumPy. The `local` and `blocks` engines run it on chunks of arrays, and the
other two translate it to SQL. So a formula must treat each row alone, and may use only:

- numbers, the operators `+`, `-`, `*`, `/` and `**`, and the one comparison `>`;
- `np.where`, `np.maximum`, `np.minimum`, `np.abs` and `np.floor`;
- `np.exp`, `np.expm1`, `np.log`, `np.log1p` and `np.sqrt`;
- `np.radians`, `np.sin`, `np.cos` and `np.arcsin`.

It may not index, reduce or branch on a column. Both sides of a `np.where` are computed, and a
division by zero gives NaN on arrays and null in SQL, so divide with `model.safe_divide`.
`relations/formula_sql` has the translation, to which a function can be added.

Formulas on the edges are sent to executors that may lack this package. They may refer only to
NumPy, to plain data and to the modules that `engines/arrays/blocks` sends by value.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

from numpy.typing import NDArray

from choicerank_spark.core.columns import Floats, Ints, NodeColumns, Values

if TYPE_CHECKING:
    from choicerank_spark.core.uncertainty.moments import RunningMoments
    from choicerank_spark.core.weights.structure import NeighbourLimit

EdgeArrays = dict[str, NDArray[Any]]
"""Columns of some edges: `src` and `dst` as node numbers, and perhaps `Engine.edge_columns`."""

EdgeView = Callable[[str], Floats]
"""Gives a formula a column of the edges by its name.

That may be one of `Engine.edge_columns`, or `w` (the weight that messages use), or a column `x` of
the node table as `src_x` or `dst_x`. `weight` and `w` are 1 where the edges have none. Only the
argument of `Engine.set_weights` may read `weight`, which may lack a factor for each source if the
edges have no other column.
"""

Exported: TypeAlias = Any
"""A table that an engine hands out: an Arrow table, or from the executors a Spark DataFrame."""


@dataclass(frozen=True)
class Maximum:
    """Asks `Engine.node_totals` for the maximum of these values in place of their sum."""

    values: Values


NodeFormula = Callable[[NodeColumns], Mapping[str, Values]]
NodeTerms = Callable[[NodeColumns], Mapping[str, Values | Maximum]]
EdgeFormula = Callable[[EdgeView], Mapping[str, Values]]
LogWeight = Callable[[EdgeView], Values]
EdgeFold = Callable[["RunningMoments | None", list[Floats], Ints, Ints, Values], "RunningMoments"]
"""Adds some draws of the strengths to the moments of a block's edges, given `src`, `dst`, `w`."""
End = Literal["src", "dst"]
GatherMode = Literal["weighted", "max"]


class Engine(Protocol):
    """The node table and the edges of one graph, and a way to pass messages along the edges."""

    edge_columns: list[str]
    """The edges' columns: `weight`, `cost`, features, sampled counts, and `--by`'s numbers."""

    repeats: int
    """How many edges repeat an earlier one. The caller must merge those and lay out again."""

    neighbour_limit: NeighbourLimit | None
    """How the search for shared neighbours was limited, or None if it was not asked for."""

    def assign(self, formula: NodeFormula) -> None:
        """Add or replace columns of the node table. The formula reads the table as it was."""

    def has(self, name: str) -> bool:
        """Tell whether the node table has a column."""

    def rename(self, old: str, new: str) -> None:
        """Rename a column of the node table, replacing `new` if it exists."""

    def drop(self, *names: str) -> None:
        """Remove those of the columns that the node table has."""

    def node_totals(self, formula: NodeTerms) -> dict[str, float]:
        """Return the sum of each of the formula's values over all nodes."""

    def group_totals(self, formula: NodeFormula) -> None:
        """Assign to each node the sums over its group, or before `find_groups` over all nodes."""

    def owner_totals(self, formula: NodeFormula) -> None:
        """Assign to each node the sums over the nodes that have its `owner`.

        Only nodes with a positive `coupling` take part. The others get 0.
        """

    def histogram(self, formula: NodeFormula) -> dict[int, float]:
        """Return the sum of the formula's `mass` for each value of its whole-numbered `bin`."""

    def top_nodes(
        self, score: Callable[[NodeColumns], Values], count: int
    ) -> list[tuple[Hashable, float]]:
        """Return the ids and scores of the nodes with the largest positive scores."""

    def find_groups(self) -> None:
        """Assign `group`, which numbers the components of the paper's comparison hypergraph.

        An edge whose `w` is 0 joins nothing.
        """

    def run_phases(self, with_hessian: bool = False) -> None:
        """Run the γ phase and the λ phase from the columns `strength` and `departures`.

        This assigns `normaliser` (Σ_j w_ij λ_j), `gamma_sum` (Σ_i w_ij γ_i) and, if asked,
        `hessian_term` (Σ_i w_ij² γ_i / z_i), `owner` and `owner_term`. The owner is the source with
        the largest positive w_ij times the `owner_gamma` of `model.gamma_messages`.
        """

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        """Assign the weighted sum or the maximum of a column over each node's targets, or 0."""

    def set_weights(self, log_weight: LogWeight) -> None:
        """Set each edge's `w` by `model.edge_weight`, and assign `max_log_weight`."""

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        """Return the sum of each of the formula's values over all edges."""

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        """Assign to each node the sums over the edges that have the node at this end."""

    def export(self, names: Iterable[str]) -> Exported:
        """Return a table of each node's `id`, its number as `node`, and these columns."""

    def export_edges(self, formula: EdgeFormula) -> Exported:
        """Return a table of each edge's `src` and `dst` numbers, and the formula's values."""

    def on_driver(self) -> DriverEngine | None:
        """Return this engine if its node table is arrays on the driver, and otherwise None."""

    def close(self) -> None:
        """Release the engine's threads, caches and broadcasts."""

    # The rest bring the graph to the driver, where it must fit. Nodes go by their place in `array`.

    def array(self, name: str) -> Floats:
        """Return a column of the node table."""

    def set_columns(self, **columns: Floats) -> None:
        """Add or replace columns of the node table, without copying them."""

    def ids_at(self, rows: Iterable[int]) -> list[Hashable]:
        """Return the ids of a few nodes, given their numbers."""

    def edge_list(self) -> tuple[Ints, Ints, Values]:
        """Return every edge's source, target and `w`."""


class DriverEngine(Engine, Protocol):
    """An engine whose node table is arrays on the driver, as `gibbs` and `newton` need."""

    def groups_with_traffic(self) -> Ints:
        """Return each node's group, numbered from 0, leaving out sources with no departures."""

    def spare_bytes(self) -> int:
        """Return the memory that the driver has beyond the engine's own."""

    def fold_edges(self, step: EdgeFold, shared: list[Floats]) -> None:
        """Update the running moments of each block of edges, which are at first None."""

    def export_folded(
        self, finish: Callable[[RunningMoments], EdgeArrays], names: list[str]
    ) -> Exported:
        """Return a table of the `src` and `dst` numbers, and what `finish` makes of the moments."""
