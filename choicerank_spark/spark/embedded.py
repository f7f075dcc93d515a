"""Start a quiet local Spark, sized to the machine, or say why it does not start."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from choicerank_spark.errors import SetupError
from choicerank_spark.spark import jar, jvm_crash, machine
from choicerank_spark.spark.logs import output_to
from choicerank_spark.spark.session_kinds import EMBEDDED

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

MIN_HEAP_MIB = 512  # Spark does not start with much less


def embedded_properties() -> dict[str, str]:
    """Return the properties of a local Spark that leaves most of the memory to Python."""
    huge_pages = " -XX:+UseTransparentHugePages" if sys.platform == "linux" else ""
    return {
        EMBEDDED: "true",
        "spark.app.name": "choicerank",
        "spark.master": f"local[{machine.core_count()}]",
        "spark.driver.memory": f"{max(MIN_HEAP_MIB, machine.total_memory() // 3 >> 20)}m",
        "spark.driver.maxResultSize": "0",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC" + huge_pages,
        "spark.sql.shuffle.partitions": str(4 * machine.core_count()),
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
    at_hand = [jars or "", arguments, *given.values(), *jar.spark_jars()]
    wanted = None
    if engine == "graphframes" and not jars and "graphframes" not in " ".join(at_hand):
        wanted = jar.installed_coordinate()
        packages = filter(None, [given.get("spark.jars.packages"), wanted])
        properties["spark.jars.packages"] = ",".join(packages)
    machine.limit_arrow_threads()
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
        f"Spark did not start: {causes[0].strip().rstrip('.')[:300]}. "
        "Check --spark-conf, or set CHOICERANK_DEBUG=1 to see its log."
    )
