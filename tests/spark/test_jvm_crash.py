"""A JVM that dies is reported as that. Each test ends a JVM that its own program started."""

import sys

import pytest

from tests.platforms import tools

PROGRAM = """
import psutil
from choicerank_spark.cli import main
from choicerank_spark.inputs.sources.reader import Reader

def read(reader, *_, **__):
    spark = reader.backend.workspace.spark
    {fatal}
    spark.range(1).collect()

Reader.table = read
main(["check", "--edges=e", "--vertices=v", "--quiet", "--spark-conf=spark.driver.memory=600m"])
"""
KILL = "psutil.Process(spark.sparkContext._gateway.proc.pid).kill()"
FILL = "spark.range(1).selectExpr('size(collect_list(repeat(string(id), 2000000000)))').collect()"


@pytest.mark.parametrize(
    ("fatal", "cause"),
    [
        pytest.param(KILL, "killed (SIGKILL)", marks=pytest.mark.distributed),
        pytest.param(FILL, "OutOfMemoryError", marks=pytest.mark.slow),
    ],
)
def test_the_cause_is_named(fatal, cause):
    said = tools.run(sys.executable, "-c", PROGRAM.format(fatal=fatal), code=1).stderr
    (line,) = (x for x in said.splitlines() if "JAVA_TOOL_OPTIONS" not in x)
    assert line.startswith("error: Spark's Java process died") and cause in line
