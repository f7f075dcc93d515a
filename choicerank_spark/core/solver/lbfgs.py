"""L-BFGS whose vectors stay in the engine (after Chen, Wang and Zhou, NIPS 2014).

Pair k is the columns `s<k>` (a change of θ) and `y<k>` (the fall of the gradient over it). Each
loop of the two-loop recursion runs on inner products that are taken in one pass over the nodes.
Those of the first come with the round's tests. Between the loops stands the `preconditioner`.
"""

from __future__ import annotations

from collections.abc import Mapping

from choicerank_spark.core.columns import Floats, NodeColumns, Values
from choicerank_spark.core.engine import Engine
from choicerank_spark.core.solver import preconditioner

MAX_PAIRS = 8
# On a large graph the pairs are much of a step's work, and only a long fit gains by more of them.
LARGE_GRAPH_NODES = 250_000
FIRST_PAIRS = 2
FIRST_STEPS = 30


class LbfgsHistory:
    """The last few steps of L-BFGS. The vectors are columns, and their inner products are here."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._steps = engine, 0
        self._slots: list[int] = []  # oldest first
        self._s_y: dict[tuple[int, int], float] = {}  # s_i · y_j, for i no newer than j
        self._s_g: dict[int, float] = {}  # s_i · gradient

    def clear(self) -> None:
        """Drop every stored step."""
        self._engine.drop(*(f"{kind}{slot}" for slot in range(MAX_PAIRS) for kind in "sy"))
        self._slots = []

    def products(self, v: NodeColumns, step: Values) -> dict[str, Values]:
        """Return each node's terms of the inner products that `add_step` needs."""
        return {
            **{f"s_g{slot}": v[f"s{slot}"] * v.trial_gradient for slot in self._slots},
            "s_g": step * v.trial_gradient,
            "s_y": step * (v.gradient - v.trial_gradient),
        }

    def add_step(self, sums: Mapping[str, float]) -> None:
        """Store the step from `theta` to `trial_theta`, given the totals of `products`."""
        s_g, self._s_g = self._s_g, {slot: sums[f"s_g{slot}"] for slot in self._slots}
        if not sums["s_y"] > 0:  # the objective is concave, so this is rounding noise
            return
        self._steps += 1
        is_short = sums["nodes"] > LARGE_GRAPH_NODES and self._steps <= FIRST_STEPS
        free = sorted(set(range(FIRST_PAIRS if is_short else MAX_PAIRS)) - set(self._slots))
        new = free[0] if free else self._slots.pop(0)
        for slot in self._slots:
            self._s_y[slot, new] = s_g[slot] - self._s_g[slot]
        self._s_y[new, new], self._s_g[new] = sums["s_y"], sums["s_g"]
        self._slots.append(new)
        self._engine.assign(
            lambda v: {f"s{new}": v.trial_theta - v.theta, f"y{new}": v.gradient - v.trial_gradient}
        )

    def assign_direction(self) -> None:
        """Assign `direction`, the quasi-Newton step from `gradient`."""
        engine, slots, s_y = self._engine, self._slots, self._s_y
        first: dict[int, float] = {}
        for i in reversed(slots):
            first[i] = (self._s_g[i] - sum(a * s_y[i, j] for j, a in first.items())) / s_y[i, i]
        engine.assign(lambda v: {"direction": _combine(v, v.gradient, "y", first, -1)})
        preconditioner.solve(engine)
        if not slots:
            return
        products = engine.node_totals(lambda v: {f"y{i}": v[f"y{i}"] * v.direction for i in slots})
        second: dict[int, float] = {}
        for i in slots:
            product = products[f"y{i}"] + sum(b * s_y[j, i] for j, b in second.items())
            second[i] = first[i] - product / s_y[i, i]
        engine.assign(lambda v: {"direction": _combine(v, v.direction, "s", second, 1)})


def _combine(
    v: NodeColumns, base: Floats, kind: str, factors: dict[int, float], sign: int
) -> Floats:
    for slot, factor in factors.items():
        base = base + (sign * factor) * v[f"{kind}{slot}"]
    return base
