"""The `local` engine, which keeps the edges and the node table on the driver and uses threads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from choicerank_spark.core import model
from choicerank_spark.core.columns import Floats, Ints, Values, value_columns
from choicerank_spark.core.engine import (
    EdgeArrays,
    EdgeFold,
    EdgeFormula,
    End,
    GatherMode,
    LogWeight,
)
from choicerank_spark.core.weights.structure import NeighbourLimit
from choicerank_spark.engines.arrays import edge_blocks, neighbours
from choicerank_spark.engines.arrays.node_table import ArrayNodeTable, Ids, chunks

if TYPE_CHECKING:
    from choicerank_spark.core.uncertainty.moments import RunningMoments


class LocalEngine(ArrayNodeTable):
    """A `DriverEngine` that needs no Spark. It empties `pieces`, to hold the edges only once."""

    def __init__(
        self,
        ids: Ids,
        columns: Mapping[str, Values],
        pieces: list[EdgeArrays],
        threads: int | None = None,
        structure: bool = False,
    ) -> None:
        degrees = {
            name: sum(np.bincount(piece[end], minlength=len(ids)) for piece in pieces)
            for name, end in (("out_degree", "src"), ("in_degree", "dst"))
        }
        super().__init__(ids, {**columns, **degrees, "max_log_weight": 0.0}, threads)
        self.neighbour_limit: NeighbourLimit | None = None
        if structure:
            self.neighbour_limit = neighbours.add_features(pieces, self.size, self.in_parallel)
        self.edge_columns = value_columns(pieces[0])
        edges = sum(len(piece["src"]) for piece in pieces)
        # Threads cost more than they save on a small graph.
        shares = self.threads if edges > edge_blocks.BLOCK_EDGES / 20 else 1
        count = edge_blocks.block_count(self.size, edges, shares)
        cuts = edge_blocks.cut_points(self.array("out_degree"), count)
        by_block = defaultdict(list)
        while pieces:
            for number, piece in edge_blocks.split(pieces.pop(), cuts):
                by_block[number].append(piece)
        # One at a time: sorting a block takes several times its memory.
        self.blocks = [
            edge_blocks.build(by_block.pop(k), int(cuts[k]), int(cuts[k + 1]), self.size)
            for k in sorted(by_block)
        ]
        self.repeats = sum(block["repeats"] for block in self.blocks)
        per_tile = np.sum([np.diff(block["tiles"]) for block in self.blocks], axis=0)
        self._tile_ranges = list(pairwise(edge_blocks.cut_points(per_tile, shares)))
        self._folded: list[RunningMoments] = []
        if "weight" in self.edge_columns:
            self.set_weights(partial(model.log_weight, {}))

    def run_phases(self, with_hessian: bool = False) -> None:
        """Run γ on threads by block, and λ by range of targets, so that no two share a sum."""
        self.drop("normaliser", "gamma_sum")
        normaliser, strength = np.zeros(self.size), self.array("strength")
        sent, sums = {"gamma": np.empty(self.size)}, {"gamma_sum": np.empty(self.size)}
        if with_hessian:
            sent |= {name: np.empty(self.size) for name in ("gamma_over_z", "owner_gamma")}
            sums |= {name: np.empty(self.size) for name in ("hessian_term", "owner_gamma")}
            sums["owner"] = np.empty(self.size, np.int32)

        def gamma_phase(block: edge_blocks.Block) -> None:
            edge_blocks.gather(block, strength, out=normaliser[_sources(block)])
            for rows in chunks(block["first"], block["last"]):
                v = self.view(rows)
                degrees = v.out_degree if with_hessian else None
                messages = model.gamma_messages(v.departures, normaliser[rows], degrees)
                for name, x in messages.items():
                    sent[name][rows] = x

        def lambda_phase(tiles: tuple[int, int]) -> None:
            targets = slice(*(tile << edge_blocks.tile_bits(self.size) for tile in tiles))
            for values in sums.values():
                values[targets] = 0
            for block in self.blocks:
                edge_blocks.scatter(
                    block, {k: x[_sources(block)] for k, x in sent.items()}, sums, tiles
                )

        self.in_parallel(gamma_phase, self.blocks)
        self.in_parallel(lambda_phase, self._tile_ranges)
        self.columns.update(sums, normaliser=normaliser)
        if with_hessian:
            self._assign_owner_term()

    def gather(self, name: str, into: str, how: GatherMode) -> None:
        values = self.array(name)
        self.columns[into] = self._by_source(lambda block: edge_blocks.gather(block, values, how))

    def set_weights(self, log_weight: LogWeight) -> None:
        for k, block in enumerate(self.blocks):
            self.blocks[k] = edge_blocks.with_weights(block, log_weight, self.columns)
        self.columns["max_log_weight"] = self._by_source(lambda block: block["max_log_weight"])

    def edge_totals(self, formula: EdgeFormula) -> dict[str, float]:
        work = partial(edge_blocks.formula_totals, formula=formula, nodes=self.columns)
        parts = self.in_parallel(work, self.blocks)
        return {name: sum(part[name] for part in parts) for name in parts[0]}

    def sum_edges(self, formula: EdgeFormula, end: End) -> None:
        sums = {name: np.zeros(self.size) for name in self._probe_edges(formula)[0]}
        add = partial(
            edge_blocks.add_to_node_sums, formula=formula, nodes=self.columns, end=end, sums=sums
        )
        if end == "src":
            self.in_parallel(add, self.blocks)
        else:
            self.in_parallel(lambda at: [add(x, tiles=at) for x in self.blocks], self._tile_ranges)
        self.columns.update(sums)

    def export_edges(self, formula: EdgeFormula) -> pa.Table:
        work = partial(edge_blocks.formula_values, formula=formula, nodes=self.columns)
        parts = zip(self.blocks, self.in_parallel(work, self.blocks), strict=True)
        return pa.concat_tables(pa.table({**edge_blocks.ends(block), **x}) for block, x in parts)

    def edge_parts(
        self, formula: EdgeFormula | None, exported: list[pa.Table]
    ) -> list[Callable[[], EdgeArrays]]:
        """Return a function for each block that gives its edges' ends and output columns.

        The columns are those of the `exported` tables and of the formula.
        """
        firsts = np.cumsum([0, *(len(block["src"]) for block in self.blocks)])

        def part(k: int) -> EdgeArrays:
            own = [table.slice(firsts[k], firsts[k + 1] - firsts[k]) for table in exported]
            edges = {
                name: x[name].to_numpy() for x in own for name in value_columns(x.column_names)
            }
            edges |= (
                edge_blocks.formula_values(self.blocks[k], formula, self.columns) if formula else {}
            )
            return {**edge_blocks.ends(self.blocks[k]), **edges}

        return [partial(part, k) for k in range(len(self.blocks))]

    def fold_edges(self, step: EdgeFold, shared: list[Floats]) -> None:
        self._folded = self.in_parallel(
            lambda k: edge_blocks.fold(
                self.blocks[k], self._folded[k] if self._folded else None, step, shared
            ),
            range(len(self.blocks)),
        )

    def export_folded(
        self, finish: Callable[[RunningMoments], EdgeArrays], names: list[str]
    ) -> pa.Table:
        pairs = zip(self.blocks, self._folded, strict=True)
        table = pa.concat_tables(pa.table(edge_blocks.finish_fold(*pair, finish)) for pair in pairs)
        return table.select(["src", "dst", *names])

    def edge_list(self) -> tuple[Ints, Ints, Values]:
        return edge_blocks.edge_list(self.blocks)

    def _lowest_in_group(self, traffic: Floats | None = None) -> Ints:
        groups = np.arange(self.size, dtype=np.int32)
        for block in self.blocks:
            groups = edge_blocks.merge_target_groups(block, groups, traffic)
        return groups

    def _by_source(self, work: Callable[[edge_blocks.Block], Floats]) -> Floats:
        result = np.zeros(self.size)
        for block, part in zip(self.blocks, self.in_parallel(work, self.blocks), strict=True):
            result[_sources(block)] = part
        return result


def _sources(block: edge_blocks.Block) -> slice:
    return slice(block["first"], block["last"])
