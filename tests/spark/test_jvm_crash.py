"""A JVM that dies is reported as that. Each test ends a JVM that its own program started."""

import sys

import pytest

from tests.platforms import tools


@pytest.mark.parametrize(
    ("fatal", "cause"),
    [
        pytest.param("kill", "killed (SIGKILL)", marks=pytest.mark.distributed),
        pytest.param("fill", "OutOfMemoryError", marks=pytest.mark.slow),
    ],
)
def test_the_cause_is_named(fatal, cause):
    said = tools.run(sys.executable, tools.program("lose_the_jvm"), fatal, code=1).stderr
    (line,) = (x for x in said.splitlines() if "JAVA_TOOL_OPTIONS" not in x)
    assert line.startswith("error: Spark's Java process died") and cause in line
