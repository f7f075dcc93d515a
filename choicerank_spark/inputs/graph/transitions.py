"""Read and sum tables of transitions, which have `src`, `dst` and a true `count`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from choicerank_spark.inputs.graph.schemas import edge_fields
from choicerank_spark.inputs.sources import ids, validation
from choicerank_spark.inputs.sources.schema import AS_WRITTEN, Field, Schema, key_roles
from choicerank_spark.options.column_names import EdgeColumns
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col
from choicerank_spark.relations.hashing import xxhash64
from choicerank_spark.relations.on_spark import SparkRelation
from choicerank_spark.relations.relation import Relation
from choicerank_spark.spark.resources import Resources, max_collect_bytes

MIN_HASHED_ROWS = 250_000


def schema(ends: EdgeColumns, count_column: str | None, extra: tuple[Field, ...] = ()) -> Schema:
    """Return the columns of a table of transitions, with any `extra` ones."""
    fields = (*edge_fields(ends), Field("count", count_column, numeric=True), *extra)
    return Schema("transitions", fields, roles_by_width={3: ("src", "dst", "count")})


def marginals(transitions: Relation) -> Relation:
    """Sum edge counts into each node's `traffic_in` and `traffic_out`, in each part if any."""
    count, none = col("count"), col("count") - col("count")
    keys = {key: col(key) for key in key_roles(transitions.columns)}
    ends = transitions.stack(
        {"id": col("src"), "arrives": none, "leaves": count, **keys},
        {"id": col("dst"), "arrives": count, "leaves": none, **keys},
    )
    return ends.group_by(
        "id", *keys, traffic_in=aggregates.total("arrives"), traffic_out=aggregates.total("leaves")
    )


def partition_by_source(rows: Relation) -> Relation:
    """Shuffle rows that are mostly of different pairs. Summing them first would only cost time."""
    return rows.repartition("src")


def has_each_pair_once(rows: Relation) -> bool:
    """Tell whether no pair has two rows, if hashing can show that faster than summing would."""
    if AS_WRITTEN["count"] in rows.columns:  # each pass would parse the numbers again
        return False
    spark = rows.frame.sparkSession if isinstance(rows, SparkRelation) else None
    spare_bytes = Resources.of(spark).memory / 3
    if (
        not MIN_HASHED_ROWS
        < rows.count()
        <= (min(max_collect_bytes(spark), spare_bytes) if spark else spare_bytes) / 8
    ):
        return False
    hashes = rows.select(hash=xxhash64(col("src"), col("dst"))).to_arrow()["hash"]
    return bool(np.diff(np.sort(hashes.to_numpy())).all())


def by_edge(rows: Relation, own_features: Iterable[str]) -> Relation:
    """Check the rows, and return one for each edge. The counts of repeated rows are added."""
    rows = ids.with_one_type(rows, "transitions")
    validation.verify(
        rows, "transitions", ["src", "dst", *key_roles(rows.columns)], ["count", "weight", "cost"]
    )
    rest = [name for name in ("weight", "cost", *own_features) if name in rows.columns]
    if has_each_pair_once(rows):
        return rows.select("src", "dst", "count", *rest)
    means = {name: aggregates.mean(name) for name in rest}
    return partition_by_source(rows).group_by(
        "src", "dst", count=aggregates.total("count"), **means
    )
