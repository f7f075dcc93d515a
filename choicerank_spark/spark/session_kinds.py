"""Tell the kinds of session apart: classic or Connect, local or on a cluster, ours or not."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

EMBEDDED = "spark.choicerank.embedded"


def is_classic(spark: SparkSession | None) -> bool:
    """Tell whether this is a session with a JVM, and neither Spark Connect nor None."""
    return spark is not None and "connect" not in type(spark).__module__


def is_local(spark: SparkSession | None) -> bool:
    """Tell whether all work is done on this machine: with no session, or by a JVM's threads."""
    if spark is None:
        return True
    return is_classic(spark) and bool(
        re.fullmatch(r"local(\[.*\])?", str(spark.sparkContext.master))
    )


def is_embedded(spark: SparkSession) -> bool:
    """Tell whether this package started the session."""
    return is_classic(spark) and spark.sparkContext.getConf().get(EMBEDDED) == "true"


def jvm(spark: SparkSession) -> Any:
    """Return py4j's view of a classic session's JVM."""
    return spark._jvm
