"""Parse a file with pyarrow. A block that has more than plain rows goes to the `LineClassifier`."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from choicerank_spark.inputs.files.decoding import lines_of
from choicerank_spark.inputs.sources.schema import ID_ROLES, REMARK
from choicerank_spark.inputs.sources.total_rows import TOTAL
from choicerank_spark.inputs.text.dialect import NUMBER, PADDING, TextRow
from choicerank_spark.inputs.text.layout import TableLayout
from choicerank_spark.inputs.text.line_classifier import LineClassifier

MAX_THREADS = 4
# Between blanks: a doubled quote, or a word that starts with a quote and has an odd number.
_MAY_ENCLOSE = r'""|(^|\s)[^\s"]{0,3}"[^\s"]*("[^\s"]*"[^\s"]*)*(\s|$)'


def tables(blocks: Iterable[bytes], classifier: LineClassifier) -> Iterator[pa.Table]:
    """Yield the rows as text, with a column for each role, `malformed` and `REMARK`."""
    layout = classifier.layout
    below = _parsed_ahead(_without(blocks, len(layout.above)), classifier)
    for block, table in below:
        if table is None or not classifier.is_idle:
            rows = layout.dialect.rows(lines_of(block), (lines_of(more) for more, _ in below))
            for batch in _batches(rows):
                yield _table(list(classifier.table_rows(batch)), layout)
        else:
            yield table
    yield _table(list(classifier.finish()), layout)


def _parsed_ahead(
    blocks: Iterable[bytes], classifier: LineClassifier
) -> Iterator[tuple[bytes, pa.Table | None]]:
    """Yield each block with its rows as `_parsed` has them, parsing the next few on threads."""
    threads = min(pa.cpu_count(), MAX_THREADS)
    waiting: deque[tuple[bytes, Future[pa.Table | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            waiting.append((block, pool.submit(_parsed, block, classifier)))
            if len(waiting) > threads:
                block, rows = waiting.popleft()
                yield block, rows.result()
        yield from ((block, rows.result()) for block, rows in waiting)


def _without(blocks: Iterable[bytes], lines: int) -> Iterator[bytes]:
    for block in blocks:
        if lines:
            *skipped, block = block.split(b"\n", lines)
            lines -= len(skipped)
        if block:
            yield block


def _batches(rows: Iterator[TextRow]) -> Iterator[list[TextRow]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += len(row.text) + 100
        if size > 16 << 20:
            yield batch
            batch, size = [], 0
    yield batch


def _parsed(block: bytes, classifier: LineClassifier) -> pa.Table | None:
    """Return a block's rows, or None if any of its lines needs a closer look."""
    layout, dialect = classifier.layout, classifier.layout.dialect
    has_quotes = dialect.quoted and b'"' in block
    if has_quotes and dialect.quotes_only_where_needed:
        has_quotes = _matches(block, _MAY_ENCLOSE)
    if layout.named and layout.above[-1].encode() + b"\n" in block:
        return None
    if has_quotes and (dialect.delimiter == " " or not _matches(block, dialect.standard())):
        return None
    if dialect.delimiter == " " and any(x in b"\n" + block for x in (b"\t", b"  ", b" \n", b"\n ")):
        block = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", block))
    names = [str(k) for k in range(layout.width)]
    wanted = sorted({names[at] for _, at in layout.positions})
    try:
        cells = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
            ),
        )
    except ValueError:  # a row of another width, or a delimiter that is not ASCII
        return None
    columns = {role: _cleaned(cells[names[at]], has_quotes) for role, at in layout.positions}
    if not _are_rows(columns, classifier):
        return None
    size = cells.num_rows
    extra = {"malformed": pa.repeat(False, size), REMARK: pa.nulls(size, pa.string())}
    return pa.table({**columns, **extra})


def _matches(block: bytes, pattern: str) -> bool:
    return bool(pc.match_substring_regex(pa.array([block]), pattern)[0].as_py())


def _cleaned(cells: pa.ChunkedArray, has_quotes: bool) -> pa.ChunkedArray:
    if has_quotes:
        cells = pc.replace_substring(cells, "\n", " ")
    cells = pc.utf8_trim(cells, PADDING)
    is_empty = pc.equal(pc.binary_length(cells), 0)
    return pc.if_else(is_empty, None, cells) if pc.any(is_empty).as_py() else cells


def _are_rows(columns: dict[str, pa.ChunkedArray], classifier: LineClassifier) -> bool:
    """Tell whether a parsed block has no blank line, no missing id and no note at its end."""
    keys = [x for role, x in columns.items() if role in ID_ROLES]
    numbers = [columns[role][-1].as_py() for role in classifier.schema.numeric(list(columns))]
    if numbers and not any(NUMBER.fullmatch(text or "") for text in numbers):
        return False
    if not any(x.null_count for x in keys):
        return True
    is_blank = pa.scalar(True)
    for column in columns.values():
        is_blank = pc.and_(is_blank, pc.is_null(column))
    ends_well = all(x[-1].is_valid for x in keys)
    return classifier.lenient and ends_well and not pc.any(is_blank).as_py()


def _table(rows: list[tuple[TextRow, str | None]], layout: TableLayout) -> pa.Table:
    columns = {
        role: pa.array(["".join(row.cells[at : at + 1]) or None for row, _ in rows], pa.string())
        for role, at in layout.positions
    }
    remarks: list[str | None] = [None] * len(rows)
    for role in columns.keys() & ID_ROLES:
        for at in pc.indices_nonzero(pc.is_null(columns[role])).to_pylist():
            remarks[at] = next(filter(TOTAL.fullmatch, rows[at][0].cells), None)
    malformed = pa.array([fault is not None for _, fault in rows], pa.bool_())
    return pa.table({**columns, "malformed": malformed, REMARK: pa.array(remarks, pa.string())})
