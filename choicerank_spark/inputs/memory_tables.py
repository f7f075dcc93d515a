"""Tables of edges and of vertices that are in memory, read by the rules of `fit`'s."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from choicerank_spark.core.columns import Floats
from choicerank_spark.core.geography import COORDINATES, kilometres
from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import EXAMPLES, InputError, counted, listing
from choicerank_spark.inputs import columns
from choicerank_spark.inputs.at_hand import column_of, library_of, names_of, with_index
from choicerank_spark.inputs.labels import Labelled
from choicerank_spark.inputs.matrices import checked, from_pairs
from choicerank_spark.inputs.schema import KEYS, Field, Schema
from choicerank_spark.options.groups import EdgeColumns, GraphColumns
from choicerank_spark.options.settings import Settings


@dataclass(frozen=True)
class Vertices:
    """A table of vertices."""

    ids: pa.ChunkedArray
    values: dict[str, Floats]

    def by_id(self, roles: Sequence[str]) -> dict[str, Mapping[Any, float]]:
        """Return those of these columns that it has, as mappings."""
        keys = self.ids.to_pylist()
        return {
            k: dict(zip(keys, x.tolist(), strict=True))
            for k, x in self.values.items()
            if k in roles
        }


def is_edge_table(graph: Any, names: GraphColumns, or_plain: bool = False) -> bool:
    """Tell a table of edges, whose ends have these names, from a matrix or a table of vertices."""
    found = names_of(graph) and names_of(with_index(graph))
    if not found or (library_of(graph) == "pandas" and set(graph.index) == set(graph.columns)):
        return False
    spellings = [names, EdgeColumns()] if or_plain else [names]
    return any(len(Schema("edges", columns.edge_fields(x)).find(found)) == 2 for x in spellings)


def read_vertices(table: Any, names: GraphColumns, settings: Settings, located: bool) -> Vertices:
    """Read the ids, the traffic, and any other columns that are named."""
    schema = columns.vertex_schema(names, settings, located)
    if "id" not in schema.find(names_of(table) or []):
        table = with_index(table, unnamed=names.id_column or "id")
    found = _read(table, schema)
    ids = found.pop("id")
    counts = pc.value_counts(ids)
    twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    if len(twice):
        raise InputError(
            f"vertices has more than one row for {counted(len(twice), 'id')}, e.g. "
            f"{listing(twice[:EXAMPLES].to_pylist())}. If they are parts of its traffic, sum them."
        )
    return Vertices(ids, found)


def read_edges(
    table: Any,
    vertices: Vertices | None,
    names: GraphColumns,
    weight: str | None,
    values: Mapping[str, object],
    notes: Notes,
) -> Labelled:
    """Number the nodes, the vertices first. `values` names the columns of a cost and features.

    A cost without a name is the column `cost`, or else the distance between the vertices.
    """
    named = {k: x for k, x in {"weight": weight, **values}.items() if isinstance(x, str | None)}
    own = (Field(k, x, numeric=True, required=False, flagged=False) for k, x in named.items())
    found = _read(with_index(table), Schema("edges", (*columns.edge_fields(names), *own)))
    given = _of_one_type(
        [*([vertices.ids] if vertices else []), found.pop("src"), found.pop("dst")]
    )
    unique = pc.unique(pa.chunked_array([x for part in given for x in part.chunks], given[0].type))
    src, dst = (np.asarray(pc.index_in(end, value_set=unique)) for end in given[-2:])
    ids, weights = unique.to_pylist(), found.pop("weight", np.ones(len(src)))
    places = {}
    if "cost" in named and ("cost" not in found or names.latitude_column):
        places = _places(vertices, ids, np.unique(np.r_[src, dst]))
        y, x = places.values()
        found["cost"] = kilometres(y[src], x[src], y[dst], x[dst])
    graph = from_pairs(ids, src, dst, weights, found)._replace(places=places)
    if repeats := len(src) - graph.matrix.nnz:
        message = f"Merged {counted(repeats, 'repeated edge')}, adding their weights."
        notes.adjusted("repeated_edges", message, amount=repeats)
    return graph


def read_sample(table: Any, names: GraphColumns) -> dict[tuple[Any, Any], float]:
    """Sum a table of observed transitions by pair."""
    ends = (Field(x.role, aliases=x.names, flagged=False) for x in columns.edge_fields(names))
    count = Field("count", numeric=True, required=False)
    found = _read(with_index(table), Schema("sample", (*ends, count)))
    pairs = list(zip(found["src"].to_pylist(), found["dst"].to_pylist(), strict=True))
    counts = found.get("count", np.ones(len(pairs)))
    sums = dict.fromkeys(pairs, 0.0)
    for pair, seen in zip(
        pairs, checked("sample", counts, pairs, np.arange(len(pairs))), strict=True
    ):
        sums[pair] += seen
    return sums


def _read(table: Any, schema: Schema) -> dict[str, Any]:
    """Return ids as Arrow, and numbers as NumPy."""
    found = {}
    for role, at in schema.resolve(names_of(table) or []).items():
        values = column_of(table, at)
        if not len(values):
            raise InputError(f"{schema.name} is empty: it has no rows. Check any filter.")
        try:
            found[role] = (
                _ids(values, f"{schema.name}: {role}")
                if role in KEYS
                else np.asarray(values.cast(pa.float64(), safe=False))
            )
        except pa.ArrowException as error:
            raise InputError(
                f"{schema.name}: the column {(names_of(table) or [])[at]!r} cannot serve as {role} "
                f"({error}). Convert it; a category goes in as features of 0 or 1."
            ) from None
    return found


def _ids(values: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    if absent := pc.sum(pc.is_null(values, nan_is_null=True)).as_py():
        raise InputError(
            f"{name} is null or empty in {counted(absent, 'row')}. Remove or fill in those rows."
        )
    if pa.types.is_floating(values.type):
        floats = np.asarray(values)
        if not (floats % 1).any() and np.abs(floats).max() <= 2 ** (
            np.finfo(floats.dtype).nmant + 1
        ):
            return values.cast(pa.int64())
    elif pa.types.is_integer(values.type):
        return values
    elif "string" in str(values.type):
        return values.cast(pa.large_string())
    raise InputError(f"{name} is {values.type}, and ids must be integers or strings. Cast it.")


def _of_one_type(ids: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    kinds = {x.type for x in ids}
    if len(kinds) == 1:
        return ids
    common = pa.uint64() if pa.uint64() in kinds else pa.int64()
    return [x.cast(pa.large_string() if pa.large_string() in kinds else common) for x in ids]


def _places(vertices: Vertices | None, ids: list[Any], ends: Any) -> dict[str, Floats]:
    if vertices is None or not set(COORDINATES) <= vertices.values.keys():
        raise InputError(
            "Costs need a cost column on the edges (cost_column), or latitude and longitude on the "
            "vertices (latitude_column, longitude_column); neither was found."
        )
    places = {}
    for role in COORDINATES:
        known = vertices.values[role]
        places[role] = np.r_[known, np.full(len(ids) - len(known), np.nan)]
        checked(role, places[role][ends], ids, ends)
    return places
