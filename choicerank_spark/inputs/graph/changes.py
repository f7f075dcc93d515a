"""Read the changes that `predict` is given, and match them with the nodes of its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from choicerank_spark.core.columns import ENDS, NodeColumns
from choicerank_spark.core.traffic import page_views
from choicerank_spark.errors import MAX_EXAMPLES, InputError, amount, counted, listing
from choicerank_spark.inputs.edges import edge_table
from choicerank_spark.inputs.graph import schemas
from choicerank_spark.inputs.sources import ids, spellings, validation
from choicerank_spark.inputs.sources.number_parsing import is_missing
from choicerank_spark.inputs.sources.reader import Reader, report_found
from choicerank_spark.inputs.sources.schema import Field, Schema, key_fields, key_roles
from choicerank_spark.options.column_names import GraphColumns
from choicerank_spark.options.data import Pairs, Source
from choicerank_spark.options.settings import Settings
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col, formula, when
from choicerank_spark.relations.libraries import column_names, is_series, text_of, with_index
from choicerank_spark.relations.relation import Relation
from choicerank_spark.summary import Summary


@dataclass(frozen=True)
class ChangeReader:
    """Reads the tables of changes to one model."""

    reader: Reader
    names: GraphColumns
    nodes: Relation  # the model's `id`
    fit: Summary  # the model's

    def removed_edges(self, source: Source | Pairs, edges: Relation) -> Relation:
        """Return the listed pairs that are among the model's edges, and warn of any others."""
        pairs = ids.cast_to(self._pairs(source, "--remove-edges"), "string").distinct(*ENDS)
        found = self._with_model_ids(pairs).join(edges, ENDS, "semi")
        found = self.reader.backend.materialize(found, keep=True)
        others = pairs.join(ids.cast_to(found, "string"), ENDS, "anti")
        count, shown = found.count(), edge_table.some_pairs(others)
        if not count:
            raise InputError(
                f"None of the pairs of --remove-edges is an edge of the model (e.g. {shown}). "
                "Check which end is the source, and that they write ids as the model's edges do."
            )
        if shown:
            self.reader.notes.warn(
                f"Could not remove {counted(others.count(), 'pair')} that the model has no edge "
                f"for (e.g. {shown})."
            )
        message = f"Removed {counted(count, 'edge')} (e.g. {edge_table.some_pairs(found)})."
        self.reader.notes.adjusted("edges_removed", message, amount=count)
        return found

    def added_edges(self, source: Source | Pairs) -> Relation:
        """Return the edges to add, with any `weight` and `cost`. A blank one is null."""
        fields = schemas.weight_fields(self.names, costs=True)
        found = {"cost": schemas.PATTERNS["cost"]} if self.fit["costs"] else {}
        fields = tuple(replace(x, pattern=found.get(x.role, "")) for x in fields)
        rows = self._pairs(source, "--add-edges", fields)
        for role, (value, words) in edge_table.NO_EDGE.items():
            if role in rows.columns and (
                shown := edge_table.some_pairs(rows.where(col(role) == value))
            ):
                raise InputError(
                    f"--add-edges gives {shown} {words}, which means no edge. Leave those rows "
                    "out, or list them in --remove-edges."
                )
        if unknown := self._unknown(rows).first("id", MAX_EXAMPLES):
            raise InputError(
                f"--add-edges has nodes that the model lacks, such as {listing(unknown)}. Only "
                "traffic tells a node's strength: check the ids, or fit again with those nodes."
            )
        values = {}
        for role in (x.role for x in fields if x.role in rows.columns):
            if not (given := rows.where(~is_missing(rows, role))).is_empty():
                validation.verify(given, "--add-edges", ENDS, [role])
                values[role] = when(~is_missing(rows, role), col(role))
        rows = self._with_model_ids(rows.select(*ENDS, **values)).distinct(*ENDS, *values)
        repeated = rows.group_by(*ENDS, rows=aggregates.count()).where(col("rows") > 1)
        if shown := edge_table.some_pairs(repeated):
            raise InputError(f"--add-edges has rows with different values for {shown}. Keep one.")
        if "cost" in values and self.fit["parameters"].get("log_cost"):
            rows = edge_table.with_log_costs(rows)
        return self.reader.backend.materialize(rows, keep=True)

    def departures(self, source: Source | Mapping[Any, float], by: Sequence[str]) -> Relation:
        """Return new `departures` by `src`, and by the model's keys if the table has those."""
        schema = schemas.vertex_schema(self.names, Settings(), False, finds_columns=True)
        schema = replace(schema, fields=(*schema.fields, *key_fields(by, required=False)))
        rows = self._table(self._as_table(source), schema)
        report_found(self.reader, schema, rows, {"traffic_out": "departures", "exits": "exits"})
        role = next((x for x in ("traffic_out", "traffic") if x in rows.columns), None)
        if role is None:
            raise InputError(
                "--vertices has only arrivals, which a prediction finds. Name the departures with "
                "--traffic-out-column."
            )
        given = ["exits"] if role == "traffic" and "exits" in rows.columns else []
        rows = rows.where(~is_missing(rows, role))
        try:
            validation.verify_nodes(rows, "--vertices", [role, *given])
        except validation.RepeatedIds as error:
            raise InputError(f"{error.cause} Add them up, or keep one.") from None
        of_views = formula(lambda x: page_views.directions(given, NodeColumns(x))["traffic_out"])
        factor = _factor_of_fit(self.fit, are_views=role == "traffic" and not given)
        departures = (of_views if given else col(role)) * factor
        rows = rows.select("id", *key_roles(rows.columns), departures=departures)
        self._report_departures(rows, factor)
        known = self._with_model_ids(rows).join(self.nodes, ["id"], "semi")
        return self.reader.backend.materialize(known.rename(id="src"), keep=True)

    def _as_table(self, source: Any) -> Any:
        """Make a table of departures by node, and take its ids from a pandas index if need be."""
        (name,) = Field("id", self.names.id_column).names
        if isinstance(source, Mapping) or is_series(source):
            nodes, counts = zip(*source.items(), strict=True)
            departures = pa.array(counts, from_pandas=True)
            return pa.table({name: list(map(text_of, nodes)), "traffic_out": departures})
        has_ids = Schema("vertices", ()).position(name, column_names(source) or []) is not None
        return with_index(source, unnamed=None if has_ids else name)

    def _report_departures(self, rows: Relation, factor: float) -> None:
        unknown, count = self._unknown(rows), rows.distinct("id").count()
        lacking, examples = unknown.count(), unknown.first("id", MAX_EXAMPLES)
        if lacking == count:
            raise InputError(
                f"The model has none of the nodes of --vertices, such as {listing(examples)}. "
                "Check --id-column, and that both write ids the same way."
            )
        if lacking:
            left = ids.cast_to(rows, "string").join(unknown, ["id"], "semi")
            total = left.aggregate(x=aggregates.total("departures"))["x"]
            self.reader.notes.warn(
                f"Left out {amount(total)} departures at {counted(lacking, 'node')} that the model "
                f"lacks (e.g. {listing(examples)})."
            )
        scaled = "" if np.isclose(factor, 1) else f", times {factor:.4g} as the fit's were"
        self.reader.notes.adjusted(
            "new_departures",
            f"Took new departures for {counted(count - lacking, 'node')}{scaled}. Any other keeps "
            "the model's.",
            nodes=count - lacking,
            factor=factor,
        )

    def _pairs(self, source: Source | Pairs, name: str, values: tuple[Field, ...] = ()) -> Relation:
        ends = schemas.edge_fields(self.names)
        if isinstance(source, list | tuple):
            if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in source):
                raise InputError(f"{name} takes a table, or a list of pairs of ids.")
            columns = {x.names[0]: [text_of(p[k]) for p in source] for k, x in enumerate(ends)}
            source = pa.table(columns)
        widths = {2: ENDS, 3: (*ENDS, "weight")} if values else {2: ENDS}
        schema = Schema(name, (*ends, *values), roles_by_width=widths)
        rows = self._table(with_index(cast("Source", source)), schema)
        report_found(self.reader, schema, rows, {"cost": "costs"})
        validation.verify(rows, name, ENDS, [])
        return rows

    def _table(self, source: Source, schema: Schema) -> Relation:
        reader, name = self.reader, schema.name
        rows = reader.table(source, schema)
        for role in ids.id_roles(rows):
            ids.id_type(rows, role, name)
        return spellings.unify_spellings({name: rows}, reader.backend, reader.notes, self.nodes)[
            name
        ]

    def _unknown(self, rows: Relation) -> Relation:
        """Return the ids of a table that the model lacks, as text and in order."""
        known = ids.cast_to(self.nodes, "string")
        return ids.stacked(rows).distinct("id").join(known, ["id"], "anti").sort("id")

    def _with_model_ids(self, rows: Relation) -> Relation:
        return ids.cast_losslessly(rows, self.nodes.types["id"])


def _factor_of_fit(fit: Summary, are_views: bool) -> float:
    """Return what a fit multiplied its departures by, so that its own table changes nothing."""
    factor, made = (
        fit["parameters"].get("traffic_scale", 1.0),
        {x["kind"]: x for x in fit["adjustments"]},
    )
    if "departures_scaled" in made and (
        are_views or "departures" in fit.get("counted", ["departures"])
    ):
        return float(factor * made["departures_scaled"]["factor"])
    if are_views and (entries := made.get("entry_share")):
        views = entries["amount"] / (1 - entries["entry_share"])
        at_dead_ends = (
            made["departures_set_aside"]["amount"] if "departures_set_aside" in made else 0
        )
        return float(factor * fit["sizes"]["departures"] / (views - at_dead_ends))
    return float(factor)
