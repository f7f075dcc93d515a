"""Find the user's Spark session, or start a quiet local one that is sized to the machine."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any

from choicerank_spark.errors import SetupError
from choicerank_spark.spark import jvm_crash, platforms, resources
from choicerank_spark.spark.platforms import EMBEDDED, is_classic, jvm

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

MIN_HEAP_MIB = 512  # Spark does not start with much less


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


def embedded_properties() -> dict[str, str]:
    """Return the properties of a local Spark that leaves most of the memory to Python."""
    huge_pages = " -XX:+UseTransparentHugePages" if sys.platform == "linux" else ""
    return {
        EMBEDDED: "true",
        "spark.app.name": "choicerank",
        "spark.master": f"local[{resources.core_count()}]",
        "spark.driver.memory": f"{max(MIN_HEAP_MIB, resources.total_memory() // 3 >> 20)}m",
        "spark.driver.maxResultSize": "0",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC" + huge_pages,
        "spark.sql.shuffle.partitions": str(4 * resources.core_count()),
        # A round of the DataFrame engines generates nearly as many classes as are kept by default.
        "spark.sql.codegen.cache.maxEntries": "1000",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }


def start_embedded(engine: str, jars: str | None, given: Mapping[str, str]) -> SparkSession:
    """Start a local Spark with these properties, and with GraphFrames if the engine needs it."""
    from pyspark.sql import SparkSession

    _require_java()
    arguments = os.environ.get("PYSPARK_SUBMIT_ARGS", "")
    properties = {
        name: value
        for name, value in embedded_properties().items()
        if not re.search(rf"{name}=|--{name[6:].replace('.', '-')}\b", arguments)
    }
    if not given.get("spark.master", "local").startswith("local") or "--master" in arguments:
        properties = {EMBEDDED: "true"}  # a cluster has its own sizes and must reach the driver
    properties.update(given)
    if jars:
        missing = [path for path in jars.split(",") if ":" not in path and not os.path.isfile(path)]
        if missing:
            raise SetupError(f"--jars: there is no file {missing[0]}. Separate jars by commas.")
        properties["spark.jars"] = jars
    at_hand = [jars or "", arguments, *given.values(), *platforms.spark_jars()]
    wanted = None
    if engine == "graphframes" and not jars and "graphframes" not in " ".join(at_hand):
        wanted = platforms.installed_jar_coordinate()
        packages = filter(None, [given.get("spark.jars.packages"), wanted])
        properties["spark.jars.packages"] = ",".join(packages)
    resources.limit_arrow_threads()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    log = tempfile.TemporaryFile("a+b")  # noqa: SIM115, for as long as the JVM writes to it
    try:
        with output_to(log), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spark = SparkSession.builder.config(map=dict(properties)).getOrCreate()
    except Exception as error:
        with log:
            log.seek(0)
            raise _explain_start(log.read().decode(errors="replace"), error, wanted) from None
    jvm_crash.keep_log(log)
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        where = (
            f"JAVA_HOME is {home}, which has no bin/java" if home else "there is no java on PATH"
        )
        raise SetupError(
            f"Spark needs Java 17, and {where}. Install it (apt install openjdk-17-jre-headless, "
            "or brew install openjdk@17) and point JAVA_HOME to it."
        )


def _explain_start(log: str, error: Exception, wanted: str | None) -> SetupError:
    if wanted and re.search("unresolved dependency|download failed", log):
        return SetupError(
            f"Spark could not download the GraphFrames jar. If Maven can, run this and try again: "
            f"{' '.join(platforms.maven_command(wanted))}\n{platforms.how_to_add_jar(wanted)}"
        )
    if re.search("UnsupportedClassVersionError|getSubject", log + str(error)):
        home = os.environ.get("JAVA_HOME")
        command = [os.path.join(home, "bin", "java") if home else "java", "-version"]
        found = subprocess.run(command, capture_output=True, text=True, check=False).stderr
        return SetupError(
            f"This Spark does not run on {found.splitlines()[0]}. Point JAVA_HOME to Java 17."
        )
    causes = re.findall(r".*(?:Error|Exception|Invalid).*", log) or str(error).splitlines()
    return SetupError(
        f"Spark did not start: {causes[0].strip().rstrip('.')[:300]}. "
        "Check --spark-conf, or set CHOICERANK_DEBUG=1 to see its log."
    )


@contextlib.contextmanager
def output_to(log: IO[bytes]) -> Iterator[None]:
    """Send standard output and error to a file, also for a JVM that starts in the block."""
    sys.stdout.flush()
    sys.stderr.flush()
    noisy = () if os.environ.get("CHOICERANK_DEBUG") else (1, 2)
    saved = {number: os.dup(number) for number in noisy}
    try:
        for number in saved:
            os.dup2(log.fileno(), number)
        yield
    finally:
        for number, copy in saved.items():
            os.dup2(copy, number)
            os.close(copy)


def quiet_default_logging() -> None:
    """Have the JVM log errors only, unless the user of spark-submit has chosen a level."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    java: Any = SparkContext._jvm
    log4j = java.org.apache.logging.log4j
    with contextlib.suppress(Exception):  # a vendor's build may log by other means
        # Spark sets its logging up at first use, which would undo a level set before.
        getattr(getattr(java.org.apache.spark.util, "Utils$"), "MODULE$").initializeLogIfNecessary(
            False
        )
        source = log4j.LogManager.getContext(False).getConfiguration().getConfigurationSource()
        if "log4j2-defaults" in str(source.getLocation()) and not SparkConf().get(
            "spark.log.level"
        ):
            log4j.core.config.Configurator.setRootLevel(log4j.Level.ERROR)


@contextlib.contextmanager
def muted(spark: SparkSession, *loggers: str) -> Iterator[None]:
    """Set these JVM loggers to errors only for a block. They would warn in every round."""
    levels = {}
    if is_classic(spark):
        log4j = jvm(spark).org.apache.logging.log4j
        with contextlib.suppress(Exception):  # a vendor's build may log by other means
            for name in loggers:
                level = log4j.LogManager.getLogger(name).getLevel()
                log4j.core.config.Configurator.setLevel(name, log4j.Level.ERROR)
                levels[name] = level
    try:
        yield
    finally:
        for name, level in levels.items():
            log4j.core.config.Configurator.setLevel(name, level)
