"""Read text tables in parallel, with every id as text."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes, log
from choicerank_spark.errors import InputError, counted, listing
from choicerank_spark.inputs.decimals import parse_numbers
from choicerank_spark.inputs.lakes import Found
from choicerank_spark.inputs.schema import Schema
from choicerank_spark.inputs.stacking import together
from choicerank_spark.inputs.text import files
from choicerank_spark.inputs.text.grammar import PADDING, QUOTED, Grammar
from choicerank_spark.inputs.text.layout import Layout, detect
from choicerank_spark.options.groups import TextOptions
from choicerank_spark.storage.place import Place
from choicerank_spark.storage.workspace import Workspace


@dataclass
class _Source:
    """A file, and what is known so far of how to read it."""

    file: files.TextFile
    encoding: str
    lines: list[str]
    in_folder: int | None  # how many files and folders its folder has, if that was listed
    rejoin: Grammar | None = None  # set once a value is known to span lines
    readable: Place | None = None


class TextReader:
    """Reads files of any mix of encodings and layouts into one DataFrame."""

    def __init__(self, workspace: Workspace, options: TextOptions, notes: Notes) -> None:
        self._workspace, self._options, self._notes = workspace, options, notes

    def table(self, found: Found, schema: Schema, lenient: bool) -> DataFrame:
        """Return the schema's columns. If `lenient`, bad rows are marked `malformed`."""
        groups = defaultdict(list)
        for source in self._sources(found, schema.name):
            groups[detect(source.lines, schema, self._options, str(source.file))].append(source)
        frames = [
            self._rows(sources, layout, schema, lenient) for layout, sources in groups.items()
        ]
        return together(frames)

    def lines(self, found: Found, name: str) -> tuple[DataFrame, list[str]]:
        """Return every line as `value`, and the first file's first lines."""
        sources = self._sources(found, name)
        self._mend_encodings(sources)
        return self._lines(sources), sources[0].lines

    def _sources(self, found: Found, name: str) -> list[_Source]:
        sources = []
        for file, head in (start for place in found.files for start in files.heads(place)):
            encoding = files.detect_encoding(file, head, self._options.encoding, self._notes)
            lines = files.sample_lines(file, head, encoding)
            if any(line.strip(PADDING) for line in lines):
                sources.append(_Source(file, encoding, lines, found.sizes.get(file.place.parent)))
        if not sources:
            raise InputError(f"{name} is empty: {found.files[0]} has no rows. Check the export.")
        return sources

    def _lines(self, sources: list[_Source]) -> DataFrame:
        for source in sources:
            if source.file.direct and source.encoding == "utf-8" and not source.rejoin:
                source.readable = source.file.place
            elif source.readable in (None, source.file.place):
                source.readable = self._workspace.new_place("text", keep=True)
                mend = source.rejoin.join_broken if source.rejoin else None
                files.copy_as_utf8(source.file, source.encoding, source.readable, mend)
        # Recursive only so that a folder's name such as `day=1` is not taken for a column.
        lines = self._workspace.spark.read.text(_patterns(sources), recursiveFileLookup=True)
        # Some writers repeat the byte-order mark, and joined files have one inside.
        unmarked = F.when(F.col("value").startswith("\ufeff"), F.expr("substring(value, 2)"))
        return lines.select(unmarked.otherwise(F.col("value")).alias("value"))

    def _rows(
        self, sources: list[_Source], layout: Layout, schema: Schema, lenient: bool
    ) -> DataFrame:
        where, grammar = str(sources[0].file), layout.grammar
        if not layout.named:
            log.info("%s has no header; read as %s.", where, ", ".join(dict(layout.positions)))
        rows, faults = self._parse(sources, layout)
        if "encoding" in faults:
            self._mend_encodings(sources)
            rows, faults = self._parse(sources, layout)
        if "quote" in faults:
            for source in sources:
                source.rejoin, source.readable = grammar, None
            rows, faults = self._parse(sources, layout)
        if faults and not lenient:
            raise _malformed(where, layout, faults)
        roles = [role for role, _ in layout.positions]
        marks = [F.col("fault").isNotNull().alias("malformed")] if lenient else []
        numeric, decimal = schema.numeric(roles), self._options.decimal
        return parse_numbers(
            rows.select(*roles, *marks), numeric, where, decimal, grammar.delimiter
        )

    def _parse(self, sources: list[_Source], layout: Layout) -> tuple[DataFrame, dict[str, Row]]:
        rows = _split(self._lines(sources), layout)
        if self._workspace.is_shared:  # later passes then skip the parsing
            rows = self._workspace.stage(rows, "rows", keep=True)
        faulty = rows.where("fault IS NOT NULL").groupBy("fault")
        found = faulty.agg(F.count("*").alias("rows"), F.min("line").alias("line")).collect()
        return rows, {row.fault: row for row in found}

    def _mend_encodings(self, sources: list[_Source]) -> None:
        """Look again at files that began as UTF-8 and may go on as something else."""
        for source in sources:
            if source.encoding != "utf-8" or not source.file.direct:
                continue
            invalid = self._lines([source]).where(_is_not_utf8(F.col("value")))
            found = invalid.select(F.col("value").cast("binary")).take(200)
            if found:
                sample = b"\n".join(bytes(row[0]) for row in found)
                source.encoding = files.detect_encoding(
                    source.file, sample, self._options.encoding, self._notes
                )
                files.sample_lines(source.file, sample, source.encoding)


def _patterns(sources: list[_Source]) -> list[str]:
    """Name a folder in place of all its files, or Spark would ask the store about each again."""
    by_folder = defaultdict(list)
    for source in sources:
        place = source.readable or source.file.place
        by_folder[place.parent, source.in_folder if place is source.file.place else None].append(
            place
        )
    chosen = []
    for (folder, size), places in by_folder.items():
        is_whole = len(set(places)) == size and not folder.is_hidden() and not folder.is_root
        chosen += [folder] if is_whole else places
    return [place.pattern for place in chosen]


def _split(lines: DataFrame, layout: Layout) -> DataFrame:
    """Return a column for each role, and the `fault` and `line` of rows that are not right."""
    grammar, line = layout.grammar, F.col("value")
    data = lines.where(~line.isin(list(layout.skipped)) & ~line.rlike(grammar.blank))
    text = _trimmed(line) if grammar.delimiter == " " else line
    parts = F.split(text, grammar.separator)
    has_quote = line.contains('"') & F.lit(grammar.quoted)
    with_quotes = F.regexp_extract_all(
        F.concat(F.lit(grammar.delimiter), text), F.lit(grammar.value), 1
    )
    split = data.select("value", F.when(has_quote, with_quotes).otherwise(parts).alias("parts"))
    # Below the header `#` may begin an id, so only a line that is no row is a comment.
    split = split.where(~(line.rlike("^ *#") & (F.size("parts") != layout.width)))
    extra = F.array_join(F.slice("parts", layout.width + 1, 1 << 20), "")
    fault = (
        F.when(_is_not_utf8(line), "encoding")
        .when(has_quote & line.rlike(grammar.unclosed), "quote")
        .when((F.size("parts") > layout.width) & (_trimmed(extra) != ""), "width")
    )
    values = [_value(F.get("parts", at), grammar).alias(role) for role, at in layout.positions]
    marked = split.select(*values, fault.alias("fault"), "value")
    shown = F.when(F.col("fault").isin("quote", "width"), F.substring(line, 1, 200))
    return marked.withColumn("line", shown).drop("value")


def _value(part: Column, grammar: Grammar) -> Column:
    value = _trimmed(part)
    if grammar.quoted:
        inner = F.replace(F.regexp_replace(value, '^=?"|"$', ""), F.lit('""'), F.lit('"'))
        value = F.when(value.endswith('"') & value.rlike(f"^{QUOTED}$"), _trimmed(inner)).otherwise(
            value
        )
    return F.when(value != "", value)


def _trimmed(text: Column) -> Column:
    return F.btrim(text, F.lit(PADDING))


def _is_not_utf8(line: Column) -> Column:
    # Java reads invalid bytes as U+FFFD, so they do not survive a pass through a pattern.
    rewritten = F.regexp_replace(line, "\ufffd", "\ufffd")
    return line.rlike("\ufffd") & (rewritten.cast("binary") != line.cast("binary"))


def _malformed(where: str, layout: Layout, faults: dict[str, Row]) -> InputError:
    kind, found = min(faults.items())
    mark = re.sub("^ $", "space", layout.grammar.delimiter)
    cause, fix = {
        "encoding": ("bytes that are not UTF-8", "Name the --encoding."),
        "quote": (
            "a quote that is never closed",
            "If quotes are part of the ids, pass --no-quoted.",
        ),
        "width": (
            f"more than {layout.width} values",
            f"Put quotes around values that hold a {mark!r}, or name the --delimiter.",
        ),
    }[kind]
    example = f", e.g. {listing([found.line])}" if found.line else ""
    return InputError(f"{where} has {counted(found.rows, 'row')} with {cause}{example}. {fix}")
