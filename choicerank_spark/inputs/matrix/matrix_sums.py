"""Find the rows of a matrix that are sums of other rows, by their numbers and not their labels.

Small counts add up by chance, so a match is weighed by its evidence: the bits in which the row
agrees with the sum, against the bits that it takes to say which rows were tried.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from choicerank_spark.core.columns import Floats, Ints
from choicerank_spark.inputs.sources.total_rows import SUM_TOLERANCE

SURE_BITS = 7  # beyond those of the search, so that under 1% of matrices match by chance
MIN_BITS = 4
PROJECTIONS = 16  # rows are first compared by so many random sums of their cells
MAX_SUBSET_SEARCH = 600, 5000  # the rows and columns up to which any subset of the rows is found


@dataclass(frozen=True)
class Sum:
    """The rows that another row adds up, and whether chance is ruled out."""

    members: frozenset[int]
    is_sure: bool


@dataclass(frozen=True)
class Labels:
    """What the labels say of the rows, by their positions."""

    margins: Collection[int]  # these are totals, whatever their numbers
    like_totals: Collection[int]  # these are, if they nearly add up
    unmatched: Collection[int]  # no column has the label of these
    is_square: bool  # whether most labels are on both axes


def find_sums(matrix: csr_matrix, labels: Labels) -> dict[int, Sum]:
    """Return the rows that are sums of rows which are not sums themselves."""
    search = _Search(matrix, labels)
    # The smallest first, since a total is a run of rows only once the subtotals in it are known.
    order = [int(x) for x in np.argsort(search.sizes, kind="stable") if search.sizes[x]]
    count = -1
    while count < len(search.found):
        count = len(search.found)
        for row in (row for row in order if search.is_member[row]):
            for members, bits in search.runs(row):
                if search.weigh(row, members, bits):
                    break
        if not (search.found and (matrix.data < 0).any()):  # or a total may be the smaller
            break
    if all(np.less_equal(matrix.shape, MAX_SUBSET_SEARCH)):
        for row, members in _subsets(matrix, [x for x in order if search.is_member[x]]):
            bits = min(len(order), len(members) * math.log2(len(order)))
            search.weigh(row, members, bits, must_be_sure=True)
    found = search.found
    # A total that adds up only without a subtotal confirms it.
    totals = [x.members for x in found.values() if x.is_sure]
    return {k: Sum(x.members, any(x.members <= y for y in totals)) for k, x in found.items()}


class _Search:
    def __init__(self, matrix: csr_matrix, labels: Labels) -> None:
        self._matrix, self._labels = matrix, labels
        self.found: dict[int, Sum] = {}
        self.sizes = np.asarray(abs(matrix).sum(axis=1)).ravel()
        self.is_member = self.sizes > 0
        self.is_member[list(labels.margins)] = False
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[1], PROJECTIONS))
        signs[:, 0] = 1
        self._projected = matrix @ signs
        self._prefixes: tuple[int, Floats, Ints] | None = None
        self._norms = np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel())
        steps = np.diff(np.unique(np.r_[0, np.abs(matrix.data[:100_000])]))
        self._resolution = float(steps.min(initial=np.inf))  # to which the numbers are rounded

    def runs(self, row: int) -> Iterator[tuple[Ints, float]]:
        """Yield the likeliest runs of other rows, each with the bits that the search took."""
        size, own = len(self.sizes), self._projected[row]
        prefixes, by_total = self._prefix_sums()
        others = self.is_member & (np.arange(size) != row)
        is_outermost = row in (0, size - 1)  # whose corner may be blank
        if is_outermost or self._is_near(prefixes[-1:] - 2 * own, row).any():
            yield np.flatnonzero(others), math.log2(size)
        totals = prefixes[by_total, 0]
        starts = np.tile(np.arange(size), 4)
        # A run's end is on either side of where its total would be met, with or without this row.
        wanted = prefixes[starts, 0] + own[0] * np.repeat([1, 1, 2, 2], size)
        ends = by_total[
            np.clip(np.searchsorted(totals, wanted) - np.repeat([0, 1] * 2, size), 0, size)
        ]
        times = 1 + ((starts <= row) & (row < ends))
        gaps = np.abs(prefixes[ends, 0] - prefixes[starts, 0] - own[0] * times)
        kept = (gaps <= SUM_TOLERANCE * self.sizes[row]) & (starts < ends)
        starts, ends = starts[kept], ends[kept]
        errors = prefixes[ends] - prefixes[starts] - np.outer(times[kept], own)
        if (near := np.flatnonzero(self._is_near(errors, row))).size:
            best = near[np.square(errors[near]).sum(axis=1).argmin()]
            yield (
                starts[best] + np.flatnonzero(others[starts[best] : ends[best]]),
                math.log2(size**3 / 6),
            )

    def weigh(
        self, row: int, members: Ints, search_bits: float, must_be_sure: bool = False
    ) -> bool:
        """Record the row as the sum of these if the evidence allows, and tell whether it did."""
        labels, is_last = self._labels, row in (0, len(self.sizes) - 1)
        if len(members) < (1 if row in labels.like_totals else 2):
            return False
        parts, own = self._matrix[members], self._matrix[row].toarray().ravel()
        errors = np.abs(np.asarray(parts.sum(axis=0)).ravel() - own)
        corners = np.array([0, len(own) - 1])
        errors[corners[(own[corners] == 0) & is_last & (len(own) > 2)]] = 0
        if errors.sum() > SUM_TOLERANCE * self.sizes[row]:
            return False
        is_all = len(members) == self.is_member.sum() - 1
        is_sure = row in labels.like_totals or (is_all and is_last and row in labels.unmatched)
        if not is_sure:
            may_be_off = labels.is_square and row in labels.unmatched  # as where cells are withheld
            rounding = self._resolution * (len(members) + 1) / 2 + 1e-6 * np.abs(own)
            beside_largest = self.sizes[members].sum() - self.sizes[members].max()
            if errors.sum() > SUM_TOLERANCE * beside_largest / 2 or not (
                may_be_off or (errors <= rounding).all()
            ):
                return False
            bits = np.log2(np.maximum(np.abs(own) / np.maximum(errors, self._resolution), 1)).sum()
            differ = may_be_off or self._differ_in_shape(parts, own, errors)
            is_sure = differ and bits >= search_bits + SURE_BITS
            between = self.is_member[min(row, members.min()) : max(row, members.max()) + 1]
            is_beside = between.sum() == len(members) + 1
            is_worth_a_warning = bits >= MIN_BITS and is_beside and (differ or is_all)
            if not is_sure and (must_be_sure or not is_worth_a_warning):
                return False
        self.found[row] = Sum(frozenset(members.tolist()), bool(is_sure))
        self.is_member[row] = False
        return True

    def _prefix_sums(self) -> tuple[Floats, Ints]:
        """Return the sums of the first k rows' projections, and their order by the first one."""
        if self._prefixes is None or self._prefixes[0] != len(self.found):
            terms = np.r_[np.zeros((1, PROJECTIONS)), self._projected * self.is_member[:, None]]
            sums = np.cumsum(terms, axis=0)
            self._prefixes = len(self.found), sums, np.argsort(sums[:, 0], kind="stable")
        return self._prefixes[1:]

    def _is_near(self, errors: Floats, row: int) -> NDArray[np.bool_]:
        """Test each row of projected errors. Their mean square estimates that of the cells."""
        distances: Floats = np.sqrt(np.square(errors[:, 1:]).mean(axis=1))
        return distances <= 5 * SUM_TOLERANCE * float(self._norms[row])

    @staticmethod
    def _differ_in_shape(parts: csr_matrix, own: Floats, errors: Floats) -> bool:
        """Tell whether the rows are no multiples of one another, as which they could add up."""
        squares = parts.multiply(parts).sum()
        apart = squares - np.square(parts @ own).sum() / (own @ own)
        return bool(apart > 9 * (errors @ errors) + 1e-12 * squares)


def _subsets(matrix: csr_matrix, order: list[int]) -> Iterator[tuple[int, Ints]]:
    """Yield each row that is exactly the sum of some before it, by Gram and Schmidt's method."""
    rows, size = matrix[order].toarray(), min(len(order), matrix.shape[1])
    basis, inverse = np.zeros((size, matrix.shape[1])), np.zeros((size, size))
    independent: list[int] = []
    for row, cells in zip(order, rows, strict=True):
        known, rest, coordinates = len(independent), cells, 0.0
        for _ in range(2):  # the second time removes the rounding of the first
            step = basis[:known] @ rest
            rest, coordinates = rest - step @ basis[:known], coordinates + step
        factors, length = coordinates @ inverse[:known, :known], np.linalg.norm(rest)
        if length > 1e-9 * np.linalg.norm(cells) and known < size:
            basis[known], inverse[known, : known + 1] = rest / length, np.r_[-factors, 1] / length
            independent.append(row)
        elif (np.minimum(np.abs(factors), np.abs(factors - 1)) < 1e-4).all():
            yield row, np.sort(np.array(independent)[factors > 0.5])
