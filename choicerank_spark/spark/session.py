"""Find the user's Spark session, or have a local one started."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

from choicerank_spark.errors import SetupError
from choicerank_spark.spark import platforms
from choicerank_spark.spark.embedded import start_embedded
from choicerank_spark.spark.logs import quiet_default_logging
from choicerank_spark.spark.session_kinds import is_classic

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def running_session() -> SparkSession | None:
    """Return the session of this notebook or program, if it has one."""
    from pyspark.sql import SparkSession

    try:
        spark = SparkSession.active()
    except Exception:
        return None
    return None if is_classic(spark) and spark.sparkContext._jsc is None else spark


def is_provided() -> bool:
    """Tell, without importing pyspark, whether a session exists or was set up for this program."""
    is_running = bool(sys.modules.get("pyspark")) and running_session() is not None
    return is_running or "PYSPARK_GATEWAY_PORT" in os.environ or "SPARK_REMOTE" in os.environ


def get_session(
    engine: str = "auto", jars: str | None = None, properties: Mapping[str, str] | None = None
) -> SparkSession:
    """Return the running session, spark-submit's, SPARK_REMOTE's, or a new local one."""
    platforms.require_pyspark()
    import pyspark
    from pyspark.sql import SparkSession

    spark = running_session()
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    can_start = platforms.can_start_spark()
    if not (is_provided() or (can_start and pyspark.SparkContext._active_spark_context)):
        if platforms.has_databricks_connect():
            raise SetupError(
                "databricks-connect cannot start a local Spark. In Python, pass "
                "spark=DatabricksSession.builder.getOrCreate(); for the command, set SPARK_REMOTE "
                "to the cluster's sc:// address."
            )
        if not can_start:
            raise SetupError(
                "pyspark-client cannot start a local Spark. Set SPARK_REMOTE to the sc:// address "
                "of a Spark Connect server, or replace that package with pyspark."
            )
        return start_embedded(engine, jars, properties or {})
    if jars or properties:
        raise SetupError(
            "--jars and --spark-conf configure a Spark that choicerank starts, and this one is "
            "started for it. Give them to spark-submit or the cluster instead."
        )
    if spark is None:
        if "SPARK_REMOTE" in os.environ:
            platforms.require_connect_client()
        if submitted and can_start:
            quiet_default_logging()
        spark = SparkSession.builder.getOrCreate()
    return spark
