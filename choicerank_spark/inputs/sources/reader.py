"""Read any source as a table whose columns are named by role, without any rows of totals.

Only the rows that `--vertices-where` and its like ask for are kept. Their values are text, never
SQL.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from choicerank_spark.core.notes import Notes
from choicerank_spark.core.traffic.adjustments import plain_spelling
from choicerank_spark.errors import InputError, counted, errors_naming_file, listing
from choicerank_spark.inputs.files import workbooks
from choicerank_spark.inputs.matrix import matrix_axes, matrix_cells
from choicerank_spark.inputs.sources import blank_ids, ids, node_columns, total_rows
from choicerank_spark.inputs.sources.number_parsing import Notation, parse_numbers
from choicerank_spark.inputs.sources.schema import (
    ID_ROLES,
    ORIGIN,
    Field,
    Schema,
    key_fields,
    normalised_name,
)
from choicerank_spark.inputs.sources.total_rows import Findings
from choicerank_spark.inputs.sources.verdicts import Verdict, find_in_matrix
from choicerank_spark.inputs.text.text_reader import TextReader
from choicerank_spark.options.data import Source, is_table
from choicerank_spark.options.declare import Condition
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, all_of, coalesce, col, lit
from choicerank_spark.relations.libraries import with_index
from choicerank_spark.relations.relation import Relation, union
from choicerank_spark.relations.types import is_number, is_text
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.found_files import FoundFiles, find, is_parquet
from choicerank_spark.storage.parquet import TypedTable
from choicerank_spark.storage.typed_tables import is_frame, is_path, open_files, open_table

MAX_UNUSED_COLUMNS = 50
MAX_SHOWN = 12
MAX_COMPARED = 1000
_FILTERS = {
    "edges": "--edges-where",
    **dict.fromkeys(("vertices", "departures", "arrivals"), "--vertices-where"),
}


class Reader:
    """Reads one run's inputs."""

    def __init__(self, backend: Backend, options: TextOptions, notes: Notes) -> None:
        self.backend, self.decimal, self.notes = backend, options.decimal, notes
        self.unused: dict[str, list[str]] = {}  # the other columns of each table that was read
        self.used: dict[str, dict[str, str]] = {}  # the name of each role's column there
        self.notations: dict[str, Notation] = {}  # how each table writes its numbers
        self.options = options
        self._text = TextReader(backend, options, notes)
        self._findings: dict[str, Findings] = {}  # the totals that tables may still have

    def table(
        self, source: Source, schema: Schema, lenient: bool = False, keeps_totals: bool = False
    ) -> Relation:
        """Return the schema's columns, with numbers as doubles and, for files, `ORIGIN`.

        If `lenient`, bad rows of text files are marked `malformed` and not refused. If it
        `keeps_totals`, it must go to `without_totals` with the run's other tables.
        """
        name, where = schema.name, _named(source, schema)
        whole, may_lack_ids = self._rows(source, with_filter_fields(schema), lenient)
        rows = self._without_cell_errors(filter_rows(whole, schema, where, self.notes))
        if may_lack_ids and lenient and not schema.has_mixed_files:
            blank_ids.refuse_merged_cells(rows, name)
        elif may_lack_ids and not lenient:
            rows = blank_ids.leave_out(rows, name, self.notes)
        totals = total_rows.find(rows)
        if schema.where:  # a filter may take away some of the rows that a total sums
            wanted = {x for condition in schema.where for x in condition.wanted}
            for role, found in total_rows.find(whole).items():
                sure = {x: y for x, y in found.items() if y == Verdict.TOTAL and x not in wanted}
                totals[role] = totals.get(role, {}) | sure
        self._findings[name] = Findings(totals, where, _FILTERS.get(name, ""), self.used[name])
        return rows if keeps_totals else self.without_totals({name: rows})[name]

    def node_columns(
        self, source: Source, schema: Schema, role: str, fill: node_columns.Fill
    ) -> Relation:
        """Return `id` and `role` from a column for each node, as a `table` that keeps its totals.

        The schema names only the columns that are no nodes.
        """
        name, where = schema.name, _named(source, schema)
        rows = self._rows(
            source, with_filter_fields(replace(schema, has_other_columns=True)), False
        )[0]
        rows = filter_rows(self._without_cell_errors(rows), schema, where, self.notes)
        rows, self.unused[name] = node_columns.cells(
            self.backend.materialize(rows, keep=True),
            role,
            bool(schema.where),
            self.notations[name],
            fill,
            self.notes,
        )
        rows = self.backend.materialize(rows, keep=True)
        self._findings[name] = Findings(
            total_rows.find(rows), where, _FILTERS[name], self.used[name]
        )
        return rows

    def without_totals(self, tables: Mapping[str, Relation]) -> dict[str, Relation]:
        """Leave the totals out of tables that have kept them, by name."""
        findings = {name: self._findings.pop(name) for name in tables if name in self._findings}
        return total_rows.leave_out(tables, findings, self.notes)

    def totals_of(self, name: str, role: str) -> list[str]:
        """Return the labels in a column that are totals, for a table that has kept them."""
        found = self._findings[name].totals.get(role, {})
        return [label for label, verdict in found.items() if verdict == Verdict.TOTAL]

    def notation_of(self, role: str) -> Notation:
        """Return the notation of the first table that has a column for a role."""
        return next(self.notations[name] for name, used in self.used.items() if role in used)

    def found(self, role: str) -> str:
        """Return the name of the column that was last read for a role."""
        return next(x[role] for x in reversed(self.used.values()) if role in x)

    def unused_columns(self, source: Source, name: str) -> tuple[Relation | None, dict[str, str]]:
        """Read the columns that were not read from a table. Also return their names by role."""
        unused = self.unused[name][:MAX_UNUSED_COLUMNS]
        fields = key_fields([x for x in unused if not x.isdecimal()])
        rows = self._rows(source, Schema(name, fields), lenient=True)[0] if fields else None
        return rows, {x.role: str(x.given) for x in fields}

    def matrix(self, source: Source, are_costs: bool = False, name: str = "") -> Relation:
        """Return the cells of a wide matrix as `src`, `dst` and `count`.

        Unless they `are_costs`, cells of 0 are left out. With a `name`, it keeps its totals.
        """
        found, schema = self._find(source, "matrix"), Schema("matrix", ())
        notation = self.notations[name] = Notation(_named(source, schema), self.decimal)
        if found and not found.delta and not is_parquet(found.files[0]):
            matrices = [
                matrix_cells.of_grid(axes, are_costs, self.decimal, self.backend, self.notes)
                for axes in self._text.selector.tables(found, schema, matrix_axes.find)
            ]
        else:
            table = self._typed(with_index(source, unnamed="src"), found, schema)[0]
            matrices = [matrix_cells.of_table(table, notation, self.backend)]
        rows = self._without_cell_errors(union([x.pairs(are_costs) for x in matrices]))
        totals: dict[str, Verdict] = {}
        for x in matrices:
            totals |= find_in_matrix(None if are_costs else x.counts(), x.sources, x.targets)
        ends = {end: end for end in ("src", "dst")}
        self._findings[name] = Findings(
            {"id": totals}, matrices[0].where, _FILTERS.get(name, ""), ends
        )
        rows = rows if name else self.without_totals({name: rows})[name]
        for x in matrices:
            x.report_empty_cells(are_costs, self.notes)
        return rows

    def require_sheet(self) -> None:
        """Refuse a `--sheet` that none of the workbooks read so far has."""
        self._text.selector.require_sheet()

    def lines(self, source: Source, name: str) -> tuple[Relation, list[str]]:
        """Return the lines of text files as `value`, and the first few of them."""
        if (found := self._find(source, name)) is None:
            lines = open_table(self.backend, source, name).select({"value": 0})
            lines = lines.select(value=col("value").cast("string"))
            return lines, [line or "" for line in lines.first("value", 1000)]
        if found.delta:
            raise InputError(f"{name}: {source} is a Delta table, not text. Give table:<name>.")
        return self._text.lines(found)

    def _without_cell_errors(self, rows: Relation) -> Relation:
        if self._text.selector.has_read_workbooks and ORIGIN in rows.columns:
            workbooks.refuse_cell_errors(rows)
        return rows

    def _rows(self, source: Source, schema: Schema, lenient: bool) -> tuple[Relation, bool]:
        """Return the schema's columns from all of a source, and whether ids may be blank."""
        found, may_lack_ids = self._find(source, schema.name), False
        self.notations[schema.name] = Notation(_named(source, schema), self.decimal)
        self.unused[schema.name], self.used[schema.name] = [], {}
        with errors_naming_file(source if is_path(source) else ""):
            typed = self._typed(source, found, schema)
            tables = [_with_origin(self._select(x, schema, source), source) for x in typed]
        if (
            is_frame(source) and not lenient
        ):  # whose query may be costly, or give other rows next time
            tables = [self.backend.materialize(x, keep=True) for x in tables]
        if found and found.files and len(typed) == len(found.delta):
            text, alike = self._text.table(found, schema, lenient)
            tables.append(text)
            may_lack_ids, self.notations[schema.name] = True, alike[0].notation
            for files in alike:
                self._record_names(schema, files.layout.names, files.layout.positions)
        rows = union([ids.with_parts_joined(x) for x in tables])
        may_lack_ids = may_lack_ids or any(map(ids.lacks_a_part, tables))
        return ids.checked_keys(rows, schema.name), may_lack_ids and bool(ids.id_roles(rows))

    def _record_names(
        self, schema: Schema, names: Sequence[str], positions: dict[str, int]
    ) -> None:
        others = (x for at, x in enumerate(names) if x and at not in positions.values())
        self.unused[schema.name] = list(dict.fromkeys([*self.unused[schema.name], *others]))
        self.used[schema.name] |= {role: names[at] for role, at in positions.items()}

    def _find(self, source: Source, name: str) -> FoundFiles | None:
        """Return what lies at a path; None for any other source."""
        if is_path(source):
            self.notes.read(name, os.fspath(source))
        if not is_path(source) or is_table(source):
            return None
        path, sheet = workbooks.without_sheet(os.fspath(source))
        found = find(self.backend.session, path, name)
        self.notes.paths |= {path, *map(str, found.files)}
        return replace(found, sheet=sheet)

    def _typed(self, source: Source, found: FoundFiles | None, schema: Schema) -> list[TypedTable]:
        """Open all parts of a source that are not text files."""
        if found is None:
            return [open_table(self.backend, source, schema.name)]
        return open_files(
            self.backend, found, schema.name, ORIGIN if schema.has_mixed_files else None
        )

    def _select(self, table: TypedTable, schema: Schema, source: Source) -> Relation:
        """Return the schema's columns from a table that has types."""
        schema.require_given([table.names])
        try:
            positions = schema.resolve(table.names)
        except InputError as error:
            if schema.may_be_matrix:
                matrix_cells.refuse_table(table, _named(source, schema), error)
            raise
        self._record_names(schema, table.names, positions)
        rows, texts = table.select(positions), []
        for role in (role for role in positions if role in (*ID_ROLES, "trip")):
            if schema.has_mixed_files:  # its files may differ in their types
                rows = rows.with_columns(**{role: ids.as_text(rows, role)})
            rows = ids.without_floats(rows, role)
        for role in schema.numeric(list(positions)):
            if is_text(kind := rows.types[role]):
                texts.append(role)
            elif is_number(kind):
                rows = rows.with_columns(**{role: col(role).cast("double")})
            else:
                raise InputError(
                    f"{schema.name}: {role} must hold numbers, and is {kind}. "
                    "Convert it, or name another column."
                )
        return parse_numbers(rows, texts, self.notations[schema.name])


def _named(source: Source, schema: Schema) -> str:
    return str(source) if is_path(source) else f"the {schema.name}"


def _with_origin(rows: Relation, source: Source) -> Relation:
    has_none = is_path(source) and ORIGIN not in rows.columns
    return rows.with_columns(**{ORIGIN: lit(str(source))}) if has_none else rows


def with_filter_fields(schema: Schema) -> Schema:
    """Return the schema with a field for each column that its `where` tests."""
    tested = (
        Field(f"where{k}", x.column, named_by=x.flag, may_be_elsewhere=schema.is_joined)
        for k, x in enumerate(schema.where)
    )
    return replace(schema, fields=(*schema.fields, *tested))


def _meets(text: Expression, condition: Condition) -> Expression:
    """Test a column's text."""
    is_allowed = ~text.is_in(condition.unwanted)
    return text.is_in(condition.wanted) & is_allowed if condition.wanted else is_allowed


def in_words(conditions: Iterable[Condition]) -> str:
    """Word the conditions, to follow "whose" in a message."""
    return " and ".join(map(str, conditions))


def filter_rows(rows: Relation, schema: Schema, where: str, notes: Notes) -> Relation:
    """Keep the rows that meet each of the schema's conditions."""
    tested = {f"where{k}": x for k, x in enumerate(schema.where) if f"where{k}" in rows.columns}
    if not tested:
        return rows
    texts = {role: coalesce(ids.as_text(rows, role), "") for role in tested}
    passes = all_of(_meets(texts[role], condition) for role, condition in tested.items())
    unwanted = [(role, value) for role, x in tested.items() for value in x.unwanted]
    having = {
        f"has{k}": aggregates.count_if(texts[role] == x) for k, (role, x) in enumerate(unwanted)
    }
    used, size, *left_out = rows.aggregate(
        used=aggregates.count_if(passes), size=aggregates.count(), **having
    ).values()
    asked = in_words(tested.values())
    if size and not used:
        raise InputError(
            f"{where} has no row whose {asked}. Choose among: {_commonest(rows, texts)}."
        )
    for (role, value), count in zip(unwanted, left_out, strict=True):
        if size and not count and not schema.is_joined:
            notes.warn(
                f"{where} has no row whose {tested[role].column} is {value!r}, so leaving those "
                f"out changes nothing. It has: {_commonest(rows, {role: texts[role]})}."
            )
    for role, condition in tested.items() if "id" in rows.columns else ():
        _refuse_other_spellings(rows.select(text=texts[role]), condition, where)
    notes.adjusted(
        "rows_selected",
        f"Kept {used:,} of the {counted(size, 'row')} of {where}: those whose {asked}.",
        amount=size - used,
    )
    return rows.where(passes).drop(*tested)


def _refuse_other_spellings(texts: Relation, condition: Condition, where: str) -> None:
    """Refuse a filter that misses traffic only because its value is spelt in another way."""
    named = {*condition.wanted, *condition.unwanted}
    found = set(texts.distinct("text").first("text", MAX_COMPARED)) - named
    plain = set(map(plain_spelling, named)) - {""}
    if alike := sorted(x for x in found if plain_spelling(x) in plain):
        raise InputError(
            f"In {where}, {condition.column} is also spelt {listing(alike[:MAX_SHOWN])}, which "
            f"{condition.flag} does not match. Repeat the flag with each spelling: after = to keep "
            "its rows, or after != to leave them out."
        )


def _commonest(rows: Relation, texts: dict[str, Expression]) -> str:
    tally = rows.select(**texts).group_by(*texts, rows=aggregates.count())
    common = tally.sort(*texts, descending="rows").select(*texts).take(MAX_SHOWN)
    return listing(
        tuple(row.values()) if len(row) > 1 else row[next(iter(texts))] for row in common
    )


def report_found(reader: Reader, schema: Schema, rows: Relation, words: Mapping[str, str]) -> None:
    """Report the columns that were taken for these roles by their names alone."""
    for wanted in schema.fields:
        if wanted.pattern and not wanted.given and wanted.role in words.keys() & rows.columns:
            name = reader.used[schema.name].get(wanted.role)
            if name and (wanted.unless or normalised_name(name) != normalised_name(wanted.role)):
                message = f"Took the column {name!r} as the {words[wanted.role]}."
                reader.notes.adjusted("column_found", message, column=name)
