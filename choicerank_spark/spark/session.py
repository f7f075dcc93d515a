"""Find the user's Spark session, or start a quiet local one sized to the machine."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from typing import IO, Any

from choicerank_spark.errors import SetupError
from choicerank_spark.spark import jar, machine
from choicerank_spark.spark.platforms import has_databricks_connect, require_pyspark

EMBEDDED = "spark.choicerank.embedded"
CANCEL_SECONDS = 5


def is_classic(spark: Any) -> bool:
    """Tell a session with a JVM at hand from a Spark Connect one."""
    return "connect" not in type(spark).__module__


def is_local(spark: Any) -> bool:
    """Tell whether the executors are threads of a JVM on this machine."""
    return is_classic(spark) and bool(re.fullmatch(r"local(\[.*\])?", spark.sparkContext.master))


def is_embedded(spark: Any) -> bool:
    """Tell whether this package started the session."""
    return is_classic(spark) and spark.sparkContext.getConf().get(EMBEDDED) == "true"


def running_session() -> Any:
    """Return the session of this notebook or program, if it has one."""
    from pyspark.sql import SparkSession

    try:
        spark = SparkSession.active()
    except Exception:
        return None
    return None if is_classic(spark) and spark.sparkContext._jsc is None else spark


def get_session(
    engine: str = "auto", jars: str | None = None, properties: Mapping[str, str] | None = None
) -> Any:
    """Return the running session, spark-submit's, SPARK_REMOTE's, or a new local one."""
    require_pyspark()
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    spark = running_session()
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    if spark is None and not (
        submitted or "SPARK_REMOTE" in os.environ or SparkContext._active_spark_context
    ):
        if has_databricks_connect():
            raise SetupError(
                "databricks-connect cannot start a local Spark. In Python, pass "
                "spark=DatabricksSession.builder.getOrCreate(); for the command, set SPARK_REMOTE "
                "to the cluster's sc:// address."
            )
        return _start_embedded(engine, jars, properties or {})
    if jars or properties:
        raise SetupError(
            "--jars and --spark-conf configure a Spark that choicerank starts, and this one is "
            "started for it. Give them to spark-submit or the cluster instead."
        )
    if spark is None:
        if submitted:
            _quiet_default_logging()
        spark = SparkSession.builder.getOrCreate()
    return spark


def embedded_properties() -> dict[str, str]:
    """Size a local Spark to this machine, leaving the larger share of memory to Python."""
    huge_pages = " -XX:+UseTransparentHugePages" if sys.platform == "linux" else ""
    return {
        EMBEDDED: "true",
        "spark.app.name": "choicerank",
        "spark.master": f"local[{machine.core_count()}]",
        "spark.driver.memory": f"{max(1024, machine.total_memory() // 3 >> 20)}m",
        "spark.driver.maxResultSize": "0",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC" + huge_pages,
        "spark.sql.shuffle.partitions": str(4 * machine.core_count()),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }


def _start_embedded(engine: str, jars: str | None, given: Mapping[str, str]) -> Any:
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
    at_hand = [jars or "", arguments, *given.values(), *jar.spark_jars()]
    wanted = None
    if engine == "graphframes" and not jars and "graphframes" not in " ".join(at_hand):
        wanted = jar.installed_coordinate()
        packages = filter(None, [given.get("spark.jars.packages"), wanted])
        properties["spark.jars.packages"] = ",".join(packages)
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    with tempfile.TemporaryFile() as log:
        try:
            with _output_to(log), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                spark = SparkSession.builder.config(map=dict(properties)).getOrCreate()
        except Exception as error:
            log.seek(0)
            raise _explain_start(log.read().decode(errors="replace"), error, wanted) from None
    spark.sparkContext.setLogLevel("ERROR")
    return spark


@contextlib.contextmanager
def _output_to(log: IO[bytes]) -> Iterator[None]:
    # The JVM inherits these descriptors, and so keeps its noise out of the terminal for good.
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
            f"{' '.join(jar.maven_command(wanted))}\n{jar.how_to_add(wanted)}"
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
        f"Spark did not start: {causes[0].strip()[:300]}. "
        "Check --spark-conf, or set CHOICERANK_DEBUG=1 to see its log."
    )


def _quiet_default_logging() -> None:
    # Only where spark-submit's user chose no level: Spark's default prints pages a round.
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    jvm: Any = SparkContext._jvm
    log4j = jvm.org.apache.logging.log4j
    with contextlib.suppress(Exception):  # a vendor's build may log by other means
        # Spark sets its logging up at first use, which would undo a level set before.
        getattr(getattr(jvm.org.apache.spark.util, "Utils$"), "MODULE$").initializeLogIfNecessary(
            False
        )
        source = log4j.LogManager.getContext(False).getConfiguration().getConfigurationSource()
        if "log4j2-defaults" in str(source.getLocation()) and not SparkConf().get(
            "spark.log.level"
        ):
            log4j.core.config.Configurator.setRootLevel(log4j.Level.ERROR)


@contextlib.contextmanager
def cancelling(spark: Any) -> Iterator[None]:
    """Stop the block's Spark jobs if it is interrupted, or they would go on writing files."""
    if not is_classic(spark):
        yield
        return
    context, tag = spark.sparkContext, f"choicerank-{uuid.uuid4().hex}"
    context.addJobTag(tag)
    try:
        with keeping_interrupts():
            yield
    except KeyboardInterrupt:
        _cancel(context, tag)
        raise
    finally:
        with contextlib.suppress(Exception):  # the JVM may be gone
            context.removeJobTag(tag)


@contextlib.contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` again where a call cut in half made the clean-up after it fail."""
    earlier = sys.exc_info()[1]
    try:
        yield
    except Exception as error:
        cause = error.__context__
        while cause is not None and cause is not earlier:
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from error
            cause = cause.__context__
        raise


def _cancel(context: Any, tag: str) -> None:
    quiet, deadline = 0, time.monotonic() + CANCEL_SECONDS
    # The JVM may still be planning a job, and cancelled tasks take a moment to end.
    while quiet < 5 and time.monotonic() < deadline:
        time.sleep(0.1)
        # After an interrupt py4j has the JVM close its sockets, which can hit the next one too.
        with contextlib.suppress(Exception):
            context.cancelJobsWithTag(tag)
            executors = context._jsc.sc().statusTracker().getExecutorInfos()
            quiet = 0 if any(executor.numRunningTasks() for executor in executors) else quiet + 1


@contextlib.contextmanager
def muted(spark: Any, *loggers: str) -> Iterator[None]:
    """Hold back JVM loggers that would print a warning every round."""
    levels = {}
    if is_classic(spark):
        log4j = spark._jvm.org.apache.logging.log4j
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
