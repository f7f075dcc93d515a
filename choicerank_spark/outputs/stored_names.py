"""The names that format 1 gives to columns in saved state, where the code now uses others."""

from __future__ import annotations

import pyarrow as pa

from choicerank_spark.relations.relation import Relation
from choicerank_spark.storage.parquet import Rows

STORED_NAMES = {
    "next_strength": "next",
    "normaliser": "offer",
    "max_log_weight": "top",
    "sample_count": "seen",
    "held_out_count": "held",
}


def stored_names(columns: list[str]) -> list[str]:
    """Return the stored name of each column."""
    return [STORED_NAMES.get(name, name) for name in columns]


def to_stored(rows: Rows) -> Rows:
    """Give a table's columns their stored names."""
    if isinstance(rows, pa.Table):
        return rows.rename_columns(stored_names(rows.column_names))
    return rows.toDF(*stored_names(rows.columns))


def from_stored(rows: Relation) -> Relation:
    """Give a stored table's columns the names that the code uses."""
    return rows.rename(**{stored: name for name, stored in STORED_NAMES.items()})
