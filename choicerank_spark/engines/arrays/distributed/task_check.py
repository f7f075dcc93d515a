"""Find out whether a session's executors can run the tasks, by building one block there."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
from pyspark.sql import SparkSession

from choicerank_spark.engines.arrays.distributed import (
    block_rows,
    edge_tasks,
)
from choicerank_spark.engines.arrays.distributed.block_store import empty_rows
from choicerank_spark.errors import first_line
from choicerank_spark.spark.platforms import missing_arrow_dependency


def why_tasks_fail(spark: SparkSession) -> str | None:
    """Return what keeps the executors from running a task, or None if one has just run."""
    if lacking := missing_arrow_dependency():
        return lacking
    ranges, loop = block_rows.Ranges(1, 1), np.zeros(1, [("src", "int64"), ("dst", "int64")])
    as_columns = partial(block_rows.as_columns, ["repeats"])
    work = partial(block_rows.run_task, edge_tasks.build, (ranges, loop), ranges, as_columns)
    try:
        empty_rows(spark, 1).mapInArrow(work, "repeats bigint").collect()
    except Exception as error:
        causes = re.findall(r"\b\w*Error: .*", str(error)) or [first_line(error)]
        return (
            "the executors need NumPy, SciPy, pyarrow, pandas and this version of Python "
            f"({causes[-1].strip().rstrip('.')[:200]})"
        )
    return None
