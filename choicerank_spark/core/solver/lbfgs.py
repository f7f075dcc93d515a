"""L-BFGS whose vectors stay in the engine (after Chen, Wang and Zhou, NIPS 2014).

The two-loop recursion runs on inner products alone. Pair k is the columns `s<k>` (a change of θ)
and `y<k>` (the fall of the gradient over it). The first guess at the Hessian is the diagonal P, in
`preconditioner`. All the products that a step needs are taken in one pass, with the round's tests.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import combinations_with_replacement

from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine

MAX_PAIRS = 8
# On a large graph the pairs are most of a step's work, and only a long fit gains by more of them.
LARGE_GRAPH_NODES = 250_000
FIRST_PAIRS = 4
FIRST_STEPS = 50


class LbfgsHistory:
    """The last few steps of L-BFGS. The vectors are columns, and their inner products are here."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._steps = engine, 0
        self._slots: list[int] = []  # oldest first
        self._s_y: dict[tuple[int, int], float] = {}  # s_i · y_j, for i no newer than j
        self._s_g: dict[int, float] = {}  # s_i · gradient
        self._y_y: dict[tuple[int, int], float] = {}  # y_i · y_j / P, for i no newer than j
        self._y_g: dict[int, float] = {}  # y_i · gradient / P

    def __len__(self) -> int:
        return len(self._slots)

    def clear(self) -> None:
        """Drop every stored step."""
        self._engine.drop(*(f"{kind}{slot}" for slot in range(MAX_PAIRS) for kind in "sy"))
        self._slots = []

    def products(self, v: NodeColumns, step: Values, is_renewed: bool) -> dict[str, Values]:
        """Return each node's terms of the inner products that `add_step` needs.

        If `is_renewed`, they are for `trial_preconditioner`, and those from before are taken again.
        """
        diagonal = v.trial_preconditioner if is_renewed else v.preconditioner
        fall, scaled = v.gradient - v.trial_gradient, v.trial_gradient / diagonal
        terms: dict[str, Values] = {
            **{f"s_g{slot}": v[f"s{slot}"] * v.trial_gradient for slot in self._slots},
            **{f"y_g{slot}": v[f"y{slot}"] * scaled for slot in self._slots},
            "s_g": step * v.trial_gradient,
            "y_g": fall * scaled,
            "s_y": step * fall,
            "y_y": fall * (fall / diagonal),
        }
        if is_renewed:
            ys = {slot: v[f"y{slot}"] / diagonal for slot in self._slots}
            terms |= {f"earlier_y_g{slot}": y * v.gradient for slot, y in ys.items()}
            terms |= {f"y_y{i}{j}": ys[i] * v[f"y{j}"] for i, j in self._pairs()}
        return terms

    def add_step(self, sums: Mapping[str, float], is_renewed: bool) -> None:
        """Store the step from `theta` to `trial_theta`, given the totals of `products`."""
        if is_renewed:
            self._y_g = {slot: sums[f"earlier_y_g{slot}"] for slot in self._slots}
            self._y_y = {(i, j): sums[f"y_y{i}{j}"] for i, j in self._pairs()}
        s_g, self._s_g = self._s_g, {slot: sums[f"s_g{slot}"] for slot in self._slots}
        y_g, self._y_g = self._y_g, {slot: sums[f"y_g{slot}"] for slot in self._slots}
        if not sums["s_y"] > 0:  # the objective is concave, so this is rounding noise
            return
        self._steps += 1
        is_short = sums["nodes"] > LARGE_GRAPH_NODES and self._steps <= FIRST_STEPS
        free = sorted(set(range(FIRST_PAIRS if is_short else MAX_PAIRS)) - set(self._slots))
        new = free[0] if free else self._slots.pop(0)
        for slot in self._slots:
            self._s_y[slot, new] = s_g[slot] - self._s_g[slot]
            self._y_y[slot, new] = y_g[slot] - self._y_g[slot]
        self._s_y[new, new], self._s_g[new] = sums["s_y"], sums["s_g"]
        self._y_y[new, new], self._y_g[new] = sums["y_y"], sums["y_g"]
        self._slots.append(new)
        self._engine.assign(
            lambda v: {f"s{new}": v.trial_theta - v.theta, f"y{new}": v.gradient - v.trial_gradient}
        )

    def assign_direction(self) -> None:
        """Assign `direction`, the quasi-Newton step from `gradient`."""
        slots, s_y = self._slots, self._s_y
        y_y = {pair: self._y_y[pair] for pair in self._pairs()}
        y_y |= {(j, i): product for (i, j), product in y_y.items()}
        first: dict[int, float] = {}
        for i in reversed(slots):
            first[i] = (self._s_g[i] - sum(a * s_y[i, j] for j, a in first.items())) / s_y[i, i]
        second: dict[int, float] = {}
        for i in slots:
            product = self._y_g[i] - sum(a * y_y[i, j] for j, a in first.items())
            product += sum(b * s_y[j, i] for j, b in second.items())
            second[i] = first[i] - product / s_y[i, i]

        def direction(v: NodeColumns) -> dict[str, Floats]:
            scaled = _combine(v, v.gradient, "y", first, -1) / v.preconditioner
            return {"direction": _combine(v, scaled, "s", second, 1)}

        self._engine.assign(direction)

    def _pairs(self) -> Iterable[tuple[int, int]]:
        return combinations_with_replacement(self._slots, 2)


def _combine(
    v: NodeColumns, base: Floats, kind: str, factors: dict[int, float], sign: int
) -> Floats:
    for slot, factor in factors.items():
        base = base + (sign * factor) * v[f"{kind}{slot}"]
    return base
