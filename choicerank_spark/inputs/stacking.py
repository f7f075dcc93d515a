"""Put the rows of several tables under one another."""

from __future__ import annotations

from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T


def together(frames: list[DataFrame]) -> DataFrame:
    """Match columns by name, without turning a text id into a number."""
    if len(frames) == 1:
        return frames[0]
    for role in {role for frame in frames for role in frame.columns}:
        kinds = {frame.schema[role].dataType for frame in frames if role in frame.columns}
        if len(kinds) > 1 and T.StringType() in kinds:
            as_text = F.col(role).cast("string")
            frames = [x.withColumn(role, as_text) if role in x.columns else x for x in frames]
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
