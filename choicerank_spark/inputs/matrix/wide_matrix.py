"""Turn a matrix's cells into pairs, without its totals, and report all that is left out."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse import csr_matrix

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.inputs.matrix.matrix_cells import Cells
from choicerank_spark.inputs.matrix.matrix_sums import Labels, Sum, find_sums
from choicerank_spark.inputs.sources.schema import AS_WRITTEN
from choicerank_spark.inputs.sources.total_rows import CANDIDATE_LABEL, MARGIN, TOTAL
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col, element_at
from choicerank_spark.relations.relation import Relation

MAX_NAMED = 20  # of the totals


def pairs(cells: Cells, are_costs: bool, notes: Notes) -> Relation:
    """Return `src`, `dst` and `count`. Costs keep their zeros, and are never taken for sums."""
    sources, targets = cells.sources, cells.targets
    _require_numbers(cells)
    of_rows = _labels(sources, targets, len(sources))
    of_columns = _labels(targets, sources, cells.before_total)
    rows, columns = set(of_rows.margins), set(of_columns.margins)
    beyond = set(range(cells.before_total, len(targets)))
    if not are_costs:
        matrix = _sparse(cells)
        marks = cells.rows.where(col("count").without_nan().is_null())
        marked, transposed = marks.select("row", "column").to_arrow(), matrix.T.tocsr()
        column_sums = _sums(transposed, of_columns, set(), {*marked["row"].to_numpy()})
        for column, found in column_sums.items():
            beyond -= {column, *found.members} if found.is_sure else set()
        row_sums = _sums(matrix, of_rows, beyond, {*marked["column"].to_numpy()})
        named = (
            {sources[k]: x for k, x in row_sums.items()},
            {targets[k]: x for k, x in column_sums.items()},
        )
        rows |= _confirmed(row_sums, sources, of_rows, named[1], cells.where, notes)
        columns |= _confirmed(column_sums, targets, of_columns, named[0], cells.where, notes)
        _warn_of_likely_totals(matrix, sources, of_rows, rows, cells.where, notes)
        _warn_of_likely_totals(
            transposed, targets, of_columns, columns | beyond, cells.where, notes
        )
    if beyond := beyond - columns:
        notes.warn(
            f"Left out {counted(len(beyond), 'column')} of {cells.where} after its total "
            f"({_named(targets, beyond)}). If they are targets, remove that total."
        )
    labelled = cells.rows.with_columns(
        src=element_at(sources, col("row")), dst=element_at(targets, col("column"))
    ).drop("row", "column")
    is_total = col("src").is_in(sources[k] for k in rows) | col("dst").is_in(
        targets[k] for k in columns
    )
    if rows or columns:
        _report_totals(labelled.where(is_total), cells, rows, columns, notes)
    kept = labelled.where(~(is_total | col("dst").is_in(targets[k] for k in beyond)))
    _report_empty_cells(cells, are_costs, notes)
    return kept if are_costs else kept.where(~(col("count") == 0).is_true())


def _require_numbers(cells: Cells) -> None:
    """Refuse a matrix that is mostly words, since its axes must have been misread."""
    if AS_WRITTEN["count"] not in cells.rows.columns:
        return
    text = col(AS_WRITTEN["count"])
    is_word = col("count").without_nan().is_null() & text.matches(r"\p{L}{5}")
    words, size = cells.rows.aggregate(
        x=aggregates.count_if(is_word), n=aggregates.count()
    ).values()
    if 2 * words > size + cells.zeros:
        seen = listing(cells.rows.where(is_word).first(AS_WRITTEN["count"], MAX_EXAMPLES))
        raise InputError(
            f"{cells.where} is not a plain matrix: most of its cells are words, such as {seen}. "
            "Keep one row and one column of labels, and numbers in all other cells."
        )


def _labels(own: Sequence[str], other: Sequence[str], before_total: int) -> Labels:
    """Return what one axis's labels say. A total at either end needs no test of its numbers."""
    shared, ends = set(other), {0, before_total - 1, len(own) - 1} if own else ()
    unmatched = {k for k, x in enumerate(own) if x not in shared}
    return Labels(
        margins={k for k in ends if (MARGIN if k in unmatched else TOTAL).fullmatch(own[k])},
        like_totals={k for k, x in enumerate(own) if re.match(CANDIDATE_LABEL, x)},
        unmatched=unmatched,
        is_square=2 * len(unmatched) < len(own),
    )


def _sparse(cells: Cells) -> csr_matrix:
    is_number = col("count").between(-1e100, 1e100)
    table = cells.rows.where(is_number).select("count", "row", "column").to_arrow()
    counts, *ends = (np.asarray(x) for x in table.columns)
    return csr_matrix((counts, tuple(ends)), shape=(len(cells.sources), len(cells.targets)))


def _sums(matrix: csr_matrix, labels: Labels, aside: set[int], marked: set[int]) -> dict[int, Sum]:
    """Find the rows that are sums, with and without the columns in which a count is withheld."""
    columns = {*range(matrix.shape[1])} - aside
    found = find_sums(matrix[:, sorted(columns)], labels)
    if len(columns) > len(known := columns - marked) >= max(len(columns) / 2, 2):
        more = find_sums(matrix[:, sorted(known)], labels)
        found |= {row: x for row, x in more.items() if x.is_sure}
    return found


def _confirmed(
    sums: dict[int, Sum],
    names: Sequence[str],
    labels: Labels,
    on_other_axis: dict[str, Sum],
    where: str,
    notes: Notes,
) -> set[int]:
    """Return the sums to leave out, and warn of the rest. A label of both axes must sum on both."""

    def is_confirmed(at: int, own: Sum) -> bool:
        if at in labels.unmatched or at in labels.like_totals:
            return own.is_sure
        return names[at] in on_other_axis and (own.is_sure or on_other_axis[names[at]].is_sure)

    confirmed = {at for at, found in sums.items() if is_confirmed(at, found)}
    if doubtful := sorted(sums.keys() - confirmed):
        first = doubtful[0]
        notes.warn(
            f"In {where}, {names[first]!r} has the sums of {_named(names, sums[first].members)}"
            f"{f', and the like holds for {_named(names, doubtful[1:])}' if doubtful[1:] else ''}. "
            "That may be chance, so all were kept. Remove any that is a total."
        )
    return confirmed


def _warn_of_likely_totals(
    matrix: csr_matrix,
    names: Sequence[str],
    labels: Labels,
    left_out: set[int],
    where: str,
    notes: Notes,
) -> None:
    """Warn of a row that adds up to no others and still looks like a total."""
    kept = np.array([k for k in range(len(names)) if k not in left_out], int)
    sizes = np.asarray(abs(matrix).sum(axis=1)).ravel()[kept]
    likely = {int(k) for k in kept if TOTAL.fullmatch(names[k])}
    likely |= {k for k in labels.like_totals if k in labels.unmatched and k not in left_out}
    if len(kept) > 2 and (largest := int(kept[sizes.argmax()])) in labels.unmatched:
        likely |= {largest} if labels.is_square and 2.5 * sizes.max() > sizes.sum() else set()
    if left_out - set(labels.margins):  # among subtotals, a repeated row may be that of one row
        for k in np.flatnonzero((np.diff(sizes) == 0) & (sizes[1:] > 0)):
            a, b = matrix[kept[k]], matrix[kept[k + 1]]
            likely |= (
                {int(kept[k]), int(kept[k + 1])}
                if len(set(a.data)) > 1 and not (a != b).nnz
                else set()
            )
    if likely:
        notes.warn(
            f"Kept {_named(names, likely)} in {where}, though there may be a total among them. "
            "Remove any that is."
        )


def _report_totals(
    totals: Relation, cells: Cells, rows: set[int], columns: set[int], notes: Notes
) -> None:
    sums = {"cells": aggregates.count(), "size": aggregates.total(col("count").without_nan())}
    count, size = totals.aggregate(**sums).values()
    axes = ("row", cells.sources, rows), ("column", cells.targets, columns)
    said = (
        f"{counted(len(at), noun)} ({_named(names, at, MAX_NAMED)})"
        for noun, names, at in axes
        if at
    )
    notes.adjusted(
        "total_rows",
        f"Left out the totals in {cells.where}: {' and '.join(said)}, "
        f"with {amount(size or 0.0)} in all.",
        rows=count,
        amount=size or 0.0,
        examples=sorted({names[k] for _, names, at in axes for k in at})[:MAX_NAMED],
    )


def _report_empty_cells(cells: Cells, are_costs: bool, notes: Notes) -> None:
    counts = {"filled": aggregates.count(), "zeros": aggregates.count_if(col("count") == 0)}
    filled, zeros = cells.rows.aggregate(**counts).values()
    size = len(cells.sources) * len(cells.targets)
    if (blanks := size - filled - cells.zeros) > 0:
        message = (
            f"Left out {counted(blanks, 'blank cell')} of {cells.where}: those pairs have no edge."
        )
        notes.adjusted("blank_cells", message, amount=blanks)
    if (zeros := zeros + cells.zeros) and not are_costs:
        message = (
            f"Left out {counted(zeros, 'cell')} of 0 in {cells.where}: those pairs have no edge."
        )
        notes.adjusted("zero_cells", message, amount=zeros)


def _named(names: Sequence[str], positions: Collection[int], most: int = MAX_EXAMPLES) -> str:
    more = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    return listing(names[k] for k in sorted(positions)[:most]) + more
