"""Check that the installed Spark is supported, with advice for each vendor where it is not."""

from __future__ import annotations

import os
from importlib import metadata

from choicerank_spark.errors import SetupError, first_line
from choicerank_spark.spark import jar


def on_databricks() -> bool:
    """Tell whether this process runs on Databricks compute."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def has_databricks_connect() -> bool:
    """Tell whether `pyspark` is Databricks' client, which installing pyspark would overwrite."""
    return any(metadata.distributions(name="databricks-connect"))


def require_pyspark(alternative: str = "") -> None:
    """Fail with the fix, and with any alternative, unless a supported pyspark is installed."""
    try:
        import pyspark
    except ImportError:
        raise SetupError(
            "pyspark is not installed. Run: pip install pyspark 'pandas<3' (the [spark] extra of "
            f"this package), or start the job with spark-submit. {alternative}".rstrip()
        ) from None
    require_supported(pyspark.__version__)


def can_start_spark() -> bool:
    """Tell whether pyspark can start a JVM, which a client such as pyspark-client cannot."""
    import pyspark

    return hasattr(pyspark, "SparkContext")


def require_connect_client() -> None:
    """Fail with the fix unless pyspark has the libraries that it needs for Spark Connect."""
    try:
        import pyspark.sql.connect.session  # noqa: F401
    except ImportError as error:
        raise SetupError(
            f"This pyspark cannot use Spark Connect: {first_line(error).rstrip('.')}. "
            "Run: pip install 'pyspark[connect]' (the [connect] extra of this package)."
        ) from None


def require_supported(version: str) -> None:
    """Refuse a Spark that lacks the functions we use, or that gives wrong results."""
    # 3.5.0 computes wrong joins over cached frames (SPARK-45592). Databricks numbers its own
    # patched builds 3.5.0, and our loops turn the adaptive planner off where they cache.
    databricks = on_databricks() or has_databricks_connect()
    if jar.version_of(version) >= ((3, 5, 0) if databricks else (3, 5, 1)):
        return
    if databricks:
        fix = "Use Databricks Runtime 14.3 or later, and a databricks-connect that matches it."
    elif "amzn" in version:
        fix = "On EMR, use release 7.2 or later."
    elif "PYSPARK_GATEWAY_PORT" in os.environ or "SPARK_REMOTE" in os.environ:
        fix = "Upgrade the Spark that runs this job."
    else:
        fix = "Run: pip install -U pyspark"
    raise SetupError(f"Spark {version} is not supported: use 3.5.1 or later. {fix}")
