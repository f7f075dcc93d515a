"""The two ways in which DataFrames pass a message along every edge.

Both take senders (`id` and value columns), edges (`src`, `dst` and edge columns), and named
messages. They return one row for each `dst` that got any, keyed by `node`.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import functions as F

from choicerank_spark.errors import SetupError
from choicerank_spark.spark import jar
from choicerank_spark.spark.session import is_classic, is_embedded


@dataclass(frozen=True)
class Message:
    """A sender's column, times some columns of the edge, and how receivers combine them."""

    value: str
    factors: tuple[str, ...] = ()
    combine: str = "sum"

    def text(self, sender: str, edge: str) -> str:
        """Write the message in SQL, given the prefixes of the two sides."""
        return " * ".join([sender + self.value, *(edge + name for name in self.factors)])


class AggregateMessages:
    """GraphFrames' `aggregateMessages`. It joins `src` first, so only `dst` needs a shuffle."""

    def __init__(self) -> None:
        self._cached: list[Any] = []

    def send(self, senders: Any, edges: Any, messages: Mapping[str, Message]) -> Any:
        """Pass the messages now. The result stays cached until `release`."""
        from graphframes import GraphFrame

        parts = {name: m.text("src.", "edge.") for name, m in messages.items()}
        if len(parts) == 1:  # a bare number travels faster than a struct
            sent, fields = next(iter(parts.values())), dict.fromkeys(parts, "MSG")
        else:
            sent = f"struct({', '.join(f'{text} AS {name}' for name, text in parts.items())})"
            fields = {name: f"MSG.{name}" for name in parts}
        combined = [F.expr(f"{m.combine}({fields[k]})").alias(k) for k, m in messages.items()]
        vertices = senders.hint("shuffle_hash")
        self._cached.append(vertices)  # the call caches them, and leaves them so if it fails
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            received = GraphFrame(vertices, edges).aggregateMessages(
                combined,
                sendToDst=[F.expr(sent)],
                intermediate_storage_level=StorageLevel.MEMORY_AND_DISK_DESER,
            )
        self._cached[-1] = received
        # graphframes-py 0.12 passes the first of several aggregates twice.
        spare = [f"spare{k}" for k in range(len(received.columns) - len(messages) - 1)]
        return received.toDF("node", *spare, *messages).drop(*spare)

    def release(self) -> None:
        """Free the results so far."""
        while self._cached:
            self._cached.pop().unpersist()


class Join:
    """One join and one aggregation. Needs no jar, no JVM access and no cache."""

    def send(self, senders: Any, edges: Any, messages: Mapping[str, Message]) -> Any:
        """Return the plan that passes the messages."""
        keyed = senders.withColumnRenamed("id", "src").hint("shuffle_hash")
        combined = [F.expr(f"{m.combine}({m.text('', '')})").alias(k) for k, m in messages.items()]
        offers = edges.join(keyed, on="src", how="inner")
        return offers.groupBy(F.col("dst").alias("node")).agg(*combined)

    def release(self) -> None:
        """Do nothing, since nothing is held."""


def require_graphframes(spark: Any) -> None:
    """Pass one real message, or say what the session lacks."""
    if not is_classic(spark):
        raise SetupError(
            "GraphFrames does not run over Spark Connect (Databricks serverless and standard "
            "compute). Use --engine sql, the same engine with a join in its place."
        )
    scala = spark._jvm.scala.util.Properties.versionNumberString()
    wanted = jar.coordinate(spark.version, scala, jar.wrapper_version())
    failure = _try_message(spark)
    if failure and is_embedded(spark) and "ClassNotFound" in str(failure):
        # `auto` learns that it needs the jar only after the session has started.
        try:
            spark.sql(f"ADD JAR 'ivy://{wanted}'")
        except Exception:
            raise jar.explain_failure(failure, wanted) from None
        failure = _try_message(spark)
    if failure:
        raise jar.explain_failure(failure, wanted)


def _try_message(spark: Any) -> Exception | None:
    messenger = AggregateMessages()
    one = spark.range(1, numPartitions=1)
    try:
        loop = one.selectExpr("id AS src", "id AS dst")
        messenger.send(one.selectExpr("id", "1D AS x"), loop, {"x": Message("x")})
    except Exception as error:
        return error
    finally:
        messenger.release()
    return None
