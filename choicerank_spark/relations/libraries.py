"""Convert tables of pandas, Polars and Arrow, importing no library that the caller has not used."""

from __future__ import annotations

import importlib
from typing import Any

import pyarrow as pa


def library_of(value: object) -> str:
    """Return `pandas`, `polars` or `pyarrow` for a value from that library, or else ""."""
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((x for x in roots if x in ("pandas", "polars", "pyarrow")), "")


def column_names(value: Any) -> list[str] | None:
    """Return the columns of a table, or None for anything else."""
    if library_of(value) == "pyarrow":
        return getattr(value, "column_names", None)
    is_table = library_of(value) and hasattr(type(value), "columns")
    return [str(name) for name in value.columns] if is_table else None


def is_series(value: object) -> bool:
    """Tell whether a value is a pandas Series."""
    return (
        library_of(value) == "pandas"
        and hasattr(type(value), "to_frame")
        and hasattr(value, "index")
    )


def is_default_index(index: Any) -> bool:
    """Tell whether a pandas index is the default one, which counts from 0 and labels nothing."""
    return index.names == [None] and list(index) == list(range(len(index)))


def with_index(table: Any, unnamed: str | None = None) -> Any:
    """Turn a pandas index into columns if it has names, or if it has labels and is `unnamed`.

    `unnamed` is the column name to give to an index that has none.
    """
    if library_of(table) != "pandas":
        return table
    if None not in table.index.names:
        return table if set(table.index.names) & set(table.columns) else table.reset_index()
    is_label = unnamed and table.index.nlevels == 1 and not is_default_index(table.index)
    return table.rename_axis(unnamed).reset_index() if is_label else table


def column_of(table: Any, at: int) -> pa.ChunkedArray:
    """Return a column as Arrow, with NaN as null, and mixed values as text."""
    if library_of(table) == "pandas":
        column = table.iloc[:, at]
        if column.dtype.kind == "O" and len(set(map(type, column.dropna()))) > 1:
            column = column.astype(object).map(text_of, na_action="ignore")
        values = pa.array(column, from_pandas=True)
        if "extension<pandas." in str(values.type):  # periods and intervals, which Spark lacks
            values = pa.array(column.astype(object).map(str, na_action="ignore"), from_pandas=True)
    else:
        values = table.to_series(at).to_arrow() if library_of(table) == "polars" else table[at]
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def to_library(library: str, table: pa.Table, given: Any = None) -> Any:
    """Convert a table to the caller's library. In pandas it gets the index of `given`."""
    if library != "pandas":
        return importlib.import_module("polars").from_arrow(table) if library == "polars" else table
    frame = table.to_pandas()
    if library_of(given) == "pandas":
        # pandas refuses to merge or sort by a name that is both a column's and the index's.
        frame.index = given.index.set_names([None if x in frame else x for x in given.index.names])
    return frame


def text_of(value: object) -> str:
    """Return an id as text. A whole float has no point, since pandas makes 11.0 of 11."""
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value)
