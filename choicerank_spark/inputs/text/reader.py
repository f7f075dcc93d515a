"""Read text files and workbooks of any mix of encodings and layouts, with every id as text."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes, log
from choicerank_spark.errors import InputError, counted, listing, naming
from choicerank_spark.inputs import totals
from choicerank_spark.inputs.decimals import parse_numbers
from choicerank_spark.inputs.lakes import Found
from choicerank_spark.inputs.schema import KEYS, ORIGIN, Schema
from choicerank_spark.inputs.stacking import together
from choicerank_spark.inputs.text import axes, cluster, matrix, parser
from choicerank_spark.inputs.text.choosing import Chooser, Text
from choicerank_spark.inputs.text.decoding import lines_of
from choicerank_spark.inputs.text.grammar import is_comment
from choicerank_spark.inputs.text.layout import HEADER_WITHIN, Layout, detect
from choicerank_spark.inputs.text.sifting import Sifter, Tally
from choicerank_spark.inputs.text.staging import Stage, matching
from choicerank_spark.options.groups import TextOptions
from choicerank_spark.storage.parquet import Stored
from choicerank_spark.storage.workspace import Workspace

_LEFT_OUT = {
    "above": "above the table",
    "notes": "of notes below the table",
    "tables": "of other tables",
}


@dataclass
class _Reading:
    """What the files of one table have given so far."""

    schema: Schema
    lenient: bool
    stages: dict[tuple[Layout, str | None], Stage] = field(default_factory=dict)
    suspects: totals.Suspects = field(default_factory=totals.Suspects)
    has_rows: bool = False
    left_out: dict[str, list[tuple[str, Tally]]] = field(default_factory=lambda: defaultdict(list))


class TextReader:
    """Reads one run's text files."""

    def __init__(self, workspace: Workspace, options: TextOptions, notes: Notes) -> None:
        self._workspace, self._options, self._notes = workspace, options, notes
        self.chooser = Chooser(options, notes)
        self._has_integers = False  # whether some column of ids so far was written as `11`

    def table(
        self, found: Found, schema: Schema, lenient: bool
    ) -> tuple[DataFrame, totals.Suspects, Stored | None]:
        """Return the schema's columns, the rows that may be totals, and any files just like them.

        If `lenient`, bad rows are marked `malformed`.
        """
        reading, is_large = _Reading(schema, lenient), cluster.is_large(found, self._workspace)
        large, headers = defaultdict(list), {}
        for text, layout in self.chooser.texts(found, schema, lambda x: _layout(x, schema)):
            if not layout.named and layout.names not in headers:
                log.info(
                    "%s has no header; read as %s.", text.file, ", ".join(dict(layout.positions))
                )
            headers[layout.names] = text.file
            self._has_integers |= layout.has_integers
            if is_large and _is_direct(text) and len(layout.above) <= HEADER_WITHIN:
                del text.lines  # there may be thousands of files
                large[layout].append((text, layout))
            else:
                self._on_driver(text, layout, reading)
        with naming(next(iter(headers.values()))):
            schema.require_given(list(headers))
            if not (large or reading.has_rows):
                raise InputError(f"{schema.name} is empty: it has no rows. Check the export.")
        frames = [(x, self._on_cluster(texts, found, reading)) for x, texts in large.items()]
        frames += [
            (x, stage.frame(x.grammar.delimiter)) for (x, _), stage in reading.stages.items()
        ]
        self._report(reading)
        rows = together([self._with_whole_ids(frame, layout) for layout, frame in frames])
        stored, layout = None, frames[0][0]
        if len(frames) == 1 and not large and not (layout.floated and self._has_integers):
            stored = next(iter(reading.stages.values())).stored(list(dict(layout.positions)))
        return rows if lenient else rows.drop("malformed"), reading.suspects, stored

    def lines(self, found: Found, name: str) -> tuple[DataFrame, list[str]]:
        """Return every line as `value`, and the first file's first lines."""
        is_large, first, large, frames = cluster.is_large(found, self._workspace), None, {}, []
        stage, is_staged = Stage(self._workspace), False

        def small_or_odd() -> Iterator[Text]:
            nonlocal first
            for text, lines in self.chooser.texts(found, Schema(name, ()), lambda x: x.lines):
                first = first or lines
                if is_large and _is_direct(text):
                    large[text.file.place] = text
                else:
                    yield text
            if large:
                read = cluster.lines(self._workspace.spark, list(large), found.sizes)
                with cluster.naming_damage([text.file for text in large.values()]):
                    read, odd = cluster.without_odd_files(read, list(large))
                frames.append(read)
                yield from (large[place] for place in odd)

        for text in small_or_odd():
            for block in text.blocks():
                stage.add(pa.table({"value": lines_of(block)}), str(text.file))
                is_staged = True
        return together([*frames, *([stage.frame()] if is_staged else [])]), first or []

    def matrix(self, found: Found) -> tuple[DataFrame, totals.Suspects]:
        """Return the cells of wide matrices, with the row as `src`, and the labels at the rim."""
        frames, suspects = [], totals.Suspects()
        for text, where in self.chooser.texts(found, Schema("matrix", ()), axes.detect):
            stage = Stage(self._workspace, ["count"], text.options.decimal)
            for table in matrix.cells(text, where, suspects, self._notes):
                stage.add(table, str(text.file))
            frames.append(stage.frame(where.grammar.delimiter))
        return together(frames), suspects

    def _on_driver(self, text: Text, layout: Layout, reading: _Reading) -> None:
        where, decimal, roles = str(text.file), text.options.decimal, list(dict(layout.positions))
        numeric = reading.schema.numeric(roles)
        stage = reading.stages.setdefault(
            (layout, decimal), Stage(self._workspace, numeric, decimal)
        )
        sifter = Sifter(layout, reading.schema, reading.lenient)
        for table in parser.tables(text.blocks(), sifter):
            for role in set(roles) & set(KEYS):
                reading.suspects.blank |= table[role].null_count > 0 and not reading.lenient
                if totals.amounts(roles):
                    reading.suspects.add(matching(table[role], totals.LABEL))
            stage.add(table, where)
            reading.has_rows |= len(table) > 0
        for kind in ("quote", "width"):
            if kind in sifter.tallies:
                raise _malformed(where, layout, kind, sifter.tallies[kind])
        for kind, tally in {**sifter.tallies, "above": _above(layout)}.items():
            if tally.lines:
                reading.left_out[kind].append((where, tally))

    def _on_cluster(
        self, texts: list[tuple[Text, Layout]], found: Found, reading: _Reading
    ) -> DataFrame:
        places, layout = [text.file.place for text, _ in texts], texts[0][1]
        above = list({line for _, own in texts for line in own.above})
        lines = cluster.lines(self._workspace.spark, places, found.sizes)
        rows = cluster.rows(lines, layout, above, reading.lenient)
        with cluster.naming_damage([text.file for text, _ in texts]):
            rows = self._workspace.stage_if_shared(rows, "rows", keep=True)
            rows, odd = cluster.without_odd_files(rows, places)
        for text, own in texts:
            if text.file.place in odd:
                log.info("%s is more than plain rows, so the driver reads it.", text.file)
                self._on_driver(text, own, reading)
            elif (tally := _above(own)).lines:
                reading.left_out["above"].append((str(text.file), tally))
        reading.suspects.add(totals.labels_in(rows))
        numeric, where = reading.schema.numeric(rows.columns), str(texts[0][0].file)
        rows = rows.withColumn("malformed", F.lit(False))
        return parse_numbers(rows, numeric, where, self._options.decimal, layout.grammar.delimiter)

    def _with_whole_ids(self, rows: DataFrame, layout: Layout) -> DataFrame:
        """Read `11.0` as `11` where other columns show that pandas made floats of one."""
        for role in layout.floated if self._has_integers else ():
            where = rows.select(ORIGIN).take(1)
            message = (
                f"Read ids such as 11.0 as 11, in {role} of {where[0][0] if where else 'none'}."
            )
            self._notes.adjusted("whole_ids", message, column=role)
            rows = rows.withColumn(role, F.regexp_replace(role, r"^(\d+)\.0$", "$1"))
        return rows

    def _report(self, reading: _Reading) -> None:
        for kind, found in reading.left_out.items():
            (where, first), lines = found[0], sum(tally.lines for _, tally in found)
            if len(found) > 1:
                where += f" and {counted(len(found) - 1, 'other file')}"
            if kind == "parts":
                self._notes.warn(
                    f"{where} has several tables with the same columns, which were read as one. "
                    "If they are for different periods or segments, keep only the one you want."
                )
                continue
            message = f"Left out {counted(lines, 'line')} {_LEFT_OUT[kind]} in {where}"
            self._notes.adjusted(
                "lines_left_out", f"{message}, e.g. {first.example!r}.", amount=lines, place=kind
            )


def _layout(text: Text, schema: Schema) -> Layout:
    """Detect the layout, unless the file is a matrix that would pass for a list of pairs."""
    has_pairs = any(wanted.role == "src" for wanted in schema.fields)
    try:
        layout = detect(text, schema)
    except InputError as error:
        if has_pairs:
            axes.refuse(text, error)
        raise
    by_position = any(str(wanted.given).isdecimal() for wanted in schema.fields)
    if has_pairs and (by_position or not layout.named or layout.names[0] == ""):
        axes.refuse(text, None)
    return layout


def _is_direct(text: Text) -> bool:
    return text.file.direct and text.encoding == "utf-8"


def _above(layout: Layout) -> Tally:
    """Count the lines above the header that say something, showing one with a total if any has."""
    lines = layout.above[: len(layout.above) - layout.named]
    said = [
        x for x in lines if not (is_comment(x) or layout.grammar.is_blank(x) or x[:4] == "sep=")
    ]
    sums = (x for x in said if any(map(totals.TOTAL.fullmatch, layout.grammar.values(x))))
    return Tally(len(said), next(sums, said[0] if said else "")[:200])


def _malformed(where: str, layout: Layout, kind: str, found: Tally) -> InputError:
    mark = re.sub("^ $", "space", layout.grammar.delimiter)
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
