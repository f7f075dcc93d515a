"""Read text files and workbooks of any mix of encodings and layouts, with every id as text."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from choicerank_spark.core.notes import Notes, log
from choicerank_spark.errors import InputError, NeedsSpark, counted, errors_naming_file, listing
from choicerank_spark.inputs.files.decoding import lines_of
from choicerank_spark.inputs.matrix import matrix_axes, matrix_cells
from choicerank_spark.inputs.sources import ids
from choicerank_spark.inputs.sources.number_parsing import Notation, parse_numbers
from choicerank_spark.inputs.sources.schema import ID_ROLES, ORIGIN, Schema
from choicerank_spark.inputs.text import arrow_parser
from choicerank_spark.inputs.text.dialect import is_comment
from choicerank_spark.inputs.text.file_selection import FileSelector, OpenedText
from choicerank_spark.inputs.text.layout import HEADER_SEARCH_LINES, TableLayout, detect
from choicerank_spark.inputs.text.line_classifier import LineClassifier, LineCount
from choicerank_spark.inputs.text.row_buffer import RowBuffer
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.relations.expression import lit
from choicerank_spark.relations.on_spark import SparkRelation, frame_of
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.spark.platforms import is_local
from choicerank_spark.storage.backends import ArrowBackend, Backend
from choicerank_spark.storage.typed_tables import FoundFiles

# Text beyond these sizes goes to Spark's parser. pyarrow outruns that on the same cores, so
# only a cluster gains early.
LARGE_BYTES = {"local": 4 << 30, "cluster": 256 << 20, "no scratch": 16 << 20}

_LEFT_OUT = {
    "above": "above the table",
    "notes": "of notes below the table",
    "tables": "of other tables",
}


@dataclass
class _TableSoFar:
    """The rows and the findings from the files of one table that have been read so far."""

    schema: Schema
    lenient: bool
    buffers: dict[tuple[TableLayout, str | None], RowBuffer] = field(default_factory=dict)
    has_blank_ids: bool = False
    has_rows: bool = False
    left_out: dict[str, list[tuple[str, LineCount]]] = field(
        default_factory=lambda: defaultdict(list)
    )


class TextReader:
    """Reads one run's text files."""

    def __init__(self, backend: Backend, options: TextOptions, notes: Notes) -> None:
        self._backend, self._options, self._notes = backend, options, notes
        self.selector = FileSelector(options, notes)

    def table(
        self, found: FoundFiles, schema: Schema, lenient: bool
    ) -> tuple[Relation, bool, list[TableLayout]]:
        """Return the schema's columns, whether some rows have no id, and the files' layouts.

        If `lenient`, bad rows are marked `malformed`.
        """
        so_far, is_large = _TableSoFar(schema, lenient), self._is_large(found)
        large, headers, has_integers, layouts = (
            defaultdict(list),
            {},
            False,
            dict[TableLayout, None](),
        )
        for text, layout in self.selector.texts(found, schema, lambda x: _layout(x, schema)):
            if not layout.named and layout.names not in headers:
                log.info(
                    "%s has no header; read as %s.", text.file, ", ".join(dict(layout.positions))
                )
            headers[layout.names] = text.file
            has_integers |= layout.has_integers
            layouts[layout] = None
            if is_large and len(layout.above) <= HEADER_SEARCH_LINES and self._is_for_spark(text):
                del text.lines  # there may be thousands of files
                large[layout].append((text, layout))
            else:
                self._on_driver(text, layout, so_far)
        with errors_naming_file(next(iter(headers.values()))):
            schema.require_given(list(headers))
            if not (large or so_far.has_rows):
                raise InputError(f"{schema.name} is empty: it has no rows. Check the export.")
        read = [(x, self._on_cluster(texts, found, so_far)) for x, texts in large.items()]
        for (layout, decimal), buffer in so_far.buffers.items():
            numeric = schema.numeric(list(dict(layout.positions)))
            read.append((layout, buffer.parsed(numeric, decimal, layout.dialect.delimiter)))
        self._report(so_far)
        rows = union([self._with_whole_ids(x, layout) if has_integers else x for layout, x in read])
        return rows if lenient else rows.drop("malformed"), so_far.has_blank_ids, list(layouts)

    def lines(self, found: FoundFiles, name: str) -> tuple[Relation, list[str]]:
        """Return every line as `value`, and the first file's first lines."""
        is_large, first, large = self._is_large(found), None, {}
        buffer, read = RowBuffer(self._backend, self._notes), list[Relation]()

        def small_or_irregular() -> Iterator[OpenedText]:
            nonlocal first
            for text, lines in self.selector.texts(found, Schema(name, ()), lambda x: x.lines):
                first = first or lines
                if is_large and self._is_for_spark(text):
                    large[text.file.path] = text
                else:
                    yield text
            if large:
                from choicerank_spark.inputs.text import spark_parser

                frame = spark_parser.lines(self._backend.workspace.spark, list(large), found.sizes)
                with spark_parser.naming_damage([text.file for text in large.values()]):
                    frame, irregular = spark_parser.without_irregular_files(frame, list(large))
                read.append(SparkRelation(frame))
                yield from (large[path] for path in irregular)

        for text in small_or_irregular():
            for block in text.blocks():
                buffer.add(pa.table({"value": pa.array(lines_of(block), pa.string())}), text)
        return union([*read, *([buffer.parsed()] if buffer.has_files else [])]), first or []

    def matrices(self, found: FoundFiles, are_costs: bool) -> list[matrix_cells.Cells]:
        """Return the cells of the wide matrix in each file."""
        return [
            matrix_cells.of_text(text, axes, are_costs, self._backend, self._notes)
            for text, axes in self.selector.texts(found, Schema("matrix", ()), matrix_axes.detect)
        ]

    def _is_large(self, found: FoundFiles) -> bool:
        size, workspace = sum(path.size() for path in found.files), self._backend.workspace
        if size <= min(LARGE_BYTES.values()):
            return False
        kind = "local" if is_local(workspace.session) else "cluster"
        return size > LARGE_BYTES[kind if workspace.is_shared else "no scratch"]

    def _is_for_spark(self, text: OpenedText) -> bool:
        """Tell whether Spark's parser can read one of the files of a large table."""
        is_direct = text.file.is_readable_by_spark and text.encoding == "utf-8"
        if is_direct and isinstance(self._backend, ArrowBackend):
            raise NeedsSpark(f"the text at {text.file} is large, and Spark parses it in parallel")
        return is_direct

    def _on_driver(self, text: OpenedText, layout: TableLayout, so_far: _TableSoFar) -> None:
        where, keys = str(text.file), [role for role, _ in layout.positions if role in ID_ROLES]
        buffer = so_far.buffers.setdefault(
            (layout, text.options.decimal), RowBuffer(self._backend, self._notes)
        )
        classifier = LineClassifier(layout, so_far.schema, so_far.lenient)
        for table in arrow_parser.tables(text.blocks(), classifier):
            so_far.has_blank_ids |= any(table[k].null_count for k in keys) and not so_far.lenient
            buffer.add(table, text)
            so_far.has_rows |= len(table) > 0
        for kind in ("quote", "width"):
            if kind in classifier.line_counts:
                raise _malformed(where, layout, kind, classifier.line_counts[kind])
        for kind, line_count in {**classifier.line_counts, "above": _above(layout)}.items():
            if line_count.lines:
                so_far.left_out[kind].append((where, line_count))

    def _on_cluster(
        self, texts: list[tuple[OpenedText, TableLayout]], found: FoundFiles, so_far: _TableSoFar
    ) -> Relation:
        from choicerank_spark.inputs.text import spark_parser

        (first, layout), paths = texts[0], [text.file.path for text, _ in texts]
        above = list({line for _, own in texts for line in own.above})
        lines = spark_parser.lines(self._backend.workspace.spark, paths, found.sizes)
        parsed = SparkRelation(spark_parser.rows(lines, layout, above, so_far.lenient))
        with spark_parser.naming_damage([text.file for text, _ in texts]):
            stored = frame_of(self._backend.materialize(parsed, keep=True))
            frame, irregular = spark_parser.without_irregular_files(stored, paths)
        for text, own in texts:
            if text.file.path in irregular:
                log.info("%s is more than plain rows, so the driver reads it.", text.file)
                self._on_driver(text, own, so_far)
            elif (line_count := _above(own)).lines:
                so_far.left_out["above"].append((str(text.file), line_count))
        rows = SparkRelation(frame).with_columns(malformed=lit(False))
        notation = Notation(
            str(first.file), self._options.decimal, layout.dialect.delimiter, first.quoted_numbers
        )
        return parse_numbers(rows, so_far.schema.numeric(rows.columns), notation, self._notes)

    def _with_whole_ids(self, rows: Relation, layout: TableLayout) -> Relation:
        """Read `11.0` as `11` in files that pandas wrote so, beside files or columns with `11`."""
        for role in layout.point_zero_roles:
            for file in rows.first(ORIGIN, 1):
                rows = ids.without_point_zero(rows, role, file, self._notes)
        return rows

    def _report(self, so_far: _TableSoFar) -> None:
        for kind, found in so_far.left_out.items():
            where, lines = found[0][0], sum(line_count.lines for _, line_count in found)
            if len(found) > 1:
                where += f" and {counted(len(found) - 1, 'other file')}"
            if kind == "parts":
                self._notes.warn(
                    f"{where} has several tables with the same columns, which were read as one. "
                    "If they are for different periods or segments, keep only the one you want."
                )
                continue
            message = f"Left out {counted(lines, 'line')} {_LEFT_OUT[kind]} in {where}"
            self._notes.adjusted("lines_left_out", f"{message}.", amount=lines, place=kind)


def _layout(text: OpenedText, schema: Schema) -> TableLayout:
    """Detect the layout, unless the file is a matrix that would pass for a list of pairs."""
    has_pairs = any(wanted.role == "src" for wanted in schema.fields)
    try:
        layout = detect(text, schema)
    except InputError as error:
        if has_pairs:
            matrix_axes.refuse_matrix(text, error)
        raise
    by_position = any(wanted.is_by_position for wanted in schema.fields)
    if has_pairs and (by_position or not layout.named or layout.names[0] == ""):
        matrix_axes.refuse_matrix(text, None)
    return layout


def _above(layout: TableLayout) -> LineCount:
    """Count the lines above the header, except blanks and comments."""
    lines = layout.above[: len(layout.above) - layout.header_rows]
    said = [
        x for x in lines if not (is_comment(x) or layout.dialect.is_blank(x) or x[:4] == "sep=")
    ]
    return LineCount(len(said))


def _malformed(where: str, layout: TableLayout, kind: str, found: LineCount) -> InputError:
    mark = re.sub("^ $", "space", layout.dialect.delimiter)
    cause, fix = {
        "quote": (
            "a quote that is never closed",
            "Close it; or if no value in the file is enclosed in quotes, pass --no-quoted.",
        ),
        "width": (
            f"more than {layout.width} values",
            f"Put quotes around values that hold a {mark!r}, or name the --delimiter.",
        ),
    }[kind]
    example = listing([found.example])
    return InputError(
        f"{where} has {counted(found.lines, 'row')} with {cause}, e.g. {example}. {fix}"
    )
