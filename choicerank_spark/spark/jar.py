"""The GraphFrames jar: which one a session needs, and what to say when it is missing or wrong."""

from __future__ import annotations

import os
import re
from importlib import metadata
from pathlib import Path

from choicerank_spark.errors import SetupError, first_line

OLDEST_WRAPPER = (0, 11)
# The build for Spark 3 that is tested, under the oldest and the newest wrapper.
SPARK3_JAR = "0.11.0"
_REINSTALL = "pip uninstall -y graphframes graphframes-latest && pip install 'graphframes-py>=0.11'"


def version_of(text: str) -> tuple[int, ...]:
    """Parse the leading numbers of a version."""
    return tuple(int(part) for part in re.findall(r"\d+", text)[:3])


def spark_jars() -> list[str]:
    """Return the file names of the jars of the Spark that this process would start."""
    from pyspark.find_spark_home import _find_spark_home

    folder = Path(os.environ.get("SPARK_HOME") or _find_spark_home()) / "jars"
    return sorted(path.name for path in folder.glob("*.jar"))


def coordinate(spark_version: str, scala_version: str, wrapper_version: str) -> str:
    """Return the Maven coordinate for this Spark, Scala and `graphframes-py`."""
    spark, scala = version_of(spark_version), ".".join(scala_version.split(".")[:2])
    if version_of(wrapper_version) < OLDEST_WRAPPER:
        raise SetupError(f"graphframes-py {wrapper_version} is too old. Run: {_REINSTALL}")
    if spark[0] == 4 and scala == "2.13":
        return f"io.graphframes:graphframes-spark4_2.13:{wrapper_version}"
    if spark[:2] == (3, 5) and scala in ("2.12", "2.13"):
        return f"io.graphframes:graphframes-spark3_{scala}:{SPARK3_JAR}"
    raise SetupError(
        f"GraphFrames has no jar for Spark {spark_version} with Scala {scala}. "
        "Use Spark 3.5 or 4, or --engine sql, which needs no jar."
    )


def wrapper_version() -> str:
    """Return the version of the installed `graphframes-py`."""
    try:
        return metadata.version("graphframes-py")
    except metadata.PackageNotFoundError:
        raise SetupError(
            f"The graphframes engine needs graphframes-py. Run: {_REINSTALL}"
        ) from None


def installed_coordinate() -> str:
    """Return the coordinate for the Spark that this process would start."""
    import pyspark

    scala = [name for name in spark_jars() if name.startswith("scala-library-")]
    if not scala:
        raise SetupError(
            "Spark's jars are not where SPARK_HOME or pyspark says. "
            "Unset SPARK_HOME, or run: pip install --force-reinstall pyspark"
        )
    scala_version = scala[0].removeprefix("scala-library-")
    return coordinate(pyspark.__version__, scala_version, wrapper_version())


def maven_command(wanted: str) -> list[str]:
    """Return the command that puts the jar in the local Maven repository, which Spark reads."""
    # Older versions of the plugin also fetch all of Spark, which the jar only compiles against.
    plugin = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1"
    return ["mvn", "-q", f"{plugin}:get", f"-Dartifact={wanted}"]


def how_to_add(wanted: str) -> str:
    """Return the sentences that tell a user how to give a session this jar."""
    _, artifact, version = wanted.split(":")
    companion = artifact.replace("graphframes-", "graphframes-graphx-")
    return (
        f"Start Spark with --packages {wanted} (on Databricks, install it as a Maven library). "
        f"Offline, pass --jars {artifact}-{version}.jar,{companion}-{version}.jar. "
        "Or use --engine sql, which needs no jar."
    )


def explain_failure(error: Exception, wanted: str) -> SetupError:
    """Turn the failure of a first `aggregateMessages` into its cause and fix."""
    cause = first_line(error)
    if "ClassNotFoundException" in cause and "GraphFramePythonAPI" in cause:
        return SetupError(f"This Spark session has no GraphFrames jar. {how_to_add(wanted)}")
    return SetupError(
        f"This session's GraphFrames jar does not match its Spark or the Python wrapper "
        f"({cause[:200]}). Remove that jar. {how_to_add(wanted)}"
    )
