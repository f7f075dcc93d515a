"""Find out whether a session can run GraphFrames, by passing one real message."""

from __future__ import annotations

from pyspark.sql import SparkSession

from choicerank_spark.engines.frames.graphframes import AggregateMessages
from choicerank_spark.errors import SetupError
from choicerank_spark.spark import jar
from choicerank_spark.spark.session_kinds import is_classic, is_embedded, jvm


def require_graphframes(spark: SparkSession) -> None:
    """Pass one message with GraphFrames, and if that fails, raise an error with the fix."""
    if not is_classic(spark):
        raise SetupError(
            "GraphFrames does not run over Spark Connect (Databricks serverless and standard "
            "compute). Use --engine sql, which is also faster."
        )
    scala = jvm(spark).scala.util.Properties.versionNumberString()
    wanted = jar.coordinate(spark.version, scala, jar.wrapper_version())
    failure = _try_message(spark)
    if failure and is_embedded(spark) and "ClassNotFound" in str(failure):
        # An earlier call started this session for another engine, and so without the jar.
        try:
            spark.sql(f"ADD JAR 'ivy://{wanted}'")
        except Exception:
            raise jar.explain_failure(failure, wanted) from None
        failure = _try_message(spark)
    if failure:
        raise jar.explain_failure(failure, wanted)


def _try_message(spark: SparkSession) -> Exception | None:
    phases = AggregateMessages()
    one = spark.range(1, numPartitions=1)
    try:
        loop = one.selectExpr("id AS src", "id AS dst")
        phases.gamma_phase(one.selectExpr("id", "1D AS strength"), loop)
    except Exception as error:
        return error
    finally:
        phases.release()
    return None
