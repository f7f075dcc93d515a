"""Hand rows that the driver parsed to Spark, through scratch Parquet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from choicerank_spark.inputs import decimals
from choicerank_spark.inputs.schema import ORIGIN
from choicerank_spark.spark.arrow import from_arrow
from choicerank_spark.storage.parquet import Stored, is_at_hand, write_parquet
from choicerank_spark.storage.place import Place
from choicerank_spark.storage.workspace import Workspace

PART_BYTES = 32 << 20
MOST_SENT_BYTES = 512 << 20  # without scratch, rows travel in the query


class Stage:
    """Tables with the same columns of text, of which those in `numeric` hold numbers."""

    def __init__(
        self, workspace: Workspace, numeric: Sequence[str] = (), decimal: str | None = None
    ) -> None:
        self._workspace, self._decimal = workspace, decimal
        self._numbers = {role: decimals.Plain(decimal) for role in numeric}
        self._origins: dict[str, int] = {}
        self._waiting: list[pa.Table] = []
        self._bytes = 0
        self._place: Place | None = None

    def add(self, table: pa.Table, origin: str) -> None:
        """Take some rows of a file."""
        for role, numbers in self._numbers.items():
            table = table.append_column(f"{role}_plain", numbers.parse(table[role]))
        number = self._origins.setdefault(origin, len(self._origins))
        table = table.append_column("file", pa.array(np.full(len(table), number, np.int32)))
        if self._bytes > PART_BYTES and (
            self._workspace.is_shared or self._bytes > MOST_SENT_BYTES
        ):
            self._write()
        self._waiting.append(table)
        self._bytes += table.nbytes

    def frame(self, delimiter: str = ",") -> DataFrame:
        """Return all rows with their `ORIGIN`, and numbers as `decimals.parse_numbers` has them."""
        spark = self._workspace.spark
        if self._workspace.is_shared:
            kinds = from_arrow_schema(self._waiting[0].schema)
            frame = spark.read.schema(kinds).parquet(self._write().pattern)
        else:
            frame = from_arrow(spark, pa.concat_tables(self._waiting))
        origins = F.split(F.lit("\0".join(self._origins)), "\0")
        frame = frame.withColumn(ORIGIN, F.element_at(origins, F.col("file") + 1)).drop("file")
        roles, where = list(self._numbers), next(iter(self._origins))
        if all(numbers.is_settled for numbers in self._numbers.values()):
            frame = decimals.with_numbers(frame, {role: F.col(f"{role}_plain") for role in roles})
        else:
            frame = decimals.parse_numbers(frame, roles, where, self._decimal, delimiter)
        return frame.drop(*(f"{role}_plain" for role in roles))

    def stored(self, roles: Sequence[str]) -> Stored | None:
        """Return the files behind `frame`, if it only renames their columns."""
        place, is_settled = self._place, all(x.is_settled for x in self._numbers.values())
        if place is None or not is_settled or not is_at_hand(self._workspace.spark, place):
            return None
        names = {role: f"{role}_plain" if role in self._numbers else role for role in roles}
        return Stored(list(place.data_files()), names)

    def _write(self) -> Place:
        self._place = self._place or self._workspace.new_place("rows", keep=True)
        write_parquet(pa.concat_tables(self._waiting), self._place, compact=False)
        self._waiting, self._bytes = [], 0
        return self._place


def matching(cells: pa.ChunkedArray, pattern: str) -> list[str]:
    """Return the distinct values that a pattern matches."""
    return list(pc.unique(cells.filter(pc.match_substring_regex(cells, pattern))).to_pylist())
