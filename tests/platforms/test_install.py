"""Fresh installs outside the checkout, other versions, and a missing or wrong jar."""

import json
import sys
import zipfile
from pathlib import Path

import pyspark
import pytest

from choicerank_spark.spark import platforms
from tests import reference as ref
from tests.platforms import tools

pytestmark = pytest.mark.slow
OLDEST = tools.ROOT / ".venv-oldest" / "bin" / "python"
CASE = ref.planted(1, nodes=6)
QUICK = ("--max-rounds=2", "--accept-unconverged", "--json")
ALONE = {"SPARK_HOME": None, "PYSPARK_PYTHON": None}


def cached_jars(coordinate):
    """Return the two GraphFrames jars that `make` had Spark fetch."""
    _, artifact, version = coordinate.split(":")
    pattern = f".ivy2*/jars/io.graphframes_graphframes-*{artifact.split('-')[1]}-{version}.jar"
    found = {path.name: str(path) for path in Path.home().glob(pattern)}
    assert len(found) == 2
    return ",".join(found.values())


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_fresh_install_runs_the_demo(tmp_path, origin):
    source = f"git+file://localhost{tools.ROOT}"  # older pips want a host
    if origin == "wheel":
        tools.run(sys.executable, "-m", "build", "--outdir", tmp_path, tools.ROOT)
        (wheel,) = tmp_path.glob("*.whl")
        assert "choicerank_spark/py.typed" in zipfile.ZipFile(wheel).namelist()
        source = wheel.as_uri()
    tools.run(sys.executable, "-m", "venv", tmp_path / "env")
    commands = tmp_path / "env" / "bin"
    # The wheel goes beside a Spark that is there already, as on a cluster: no pyspark, no pandas.
    extra = "[spark]" if origin == "git" else ""
    pinned = [f"pyspark=={pyspark.__version__}"] if extra else []
    tools.run(
        commands / "pip",
        "install",
        "-q",
        "--no-compile",
        f"choicerank-spark{extra} @ {source}",
        *pinned,
    )
    demo = ("demo", "--engine", "graphframes", "--report", "--output=flights")
    if origin == "git":
        done = tools.run(commands / "choicerank", *demo, cwd=tmp_path, **ALONE)
    else:
        assert (
            "pip install pyspark"
            in tools.run(commands / "choicerank", *demo, code=4, cwd=tmp_path).stderr
        )
        flags = tools.fit_flags(CASE, tmp_path)
        tools.run(commands / "choicerank", "fit", *flags, cwd=tmp_path, JAVA_HOME="/nowhere")
        exact = ref.shares(CASE.weights, ref.newton(CASE))
        assert ref.matrix(tmp_path / "out" / "edges", 6) == pytest.approx(exact, abs=1e-6)
        launcher = tools.run(commands / "choicerank", "launcher", cwd=tmp_path).stdout.strip()
        submit = (tools.SPARK_SUBMIT, "--packages", platforms.installed_jar_coordinate(), launcher)
        done = tools.run(*submit, *demo, cwd=tmp_path, PYSPARK_PYTHON=commands / "python")
    assert "rounds on graphframes: 305 nodes" in " ".join(done.stdout.split())
    assert "3.07%" in done.stdout
    assert '"places":[[' in (tmp_path / "flights" / "report.html").read_text()
    shown = tools.run(commands / "choicerank", "show", "flights", "ORD", cwd=tmp_path, **ALONE)
    assert "Out of ORD: 350,380 on 149 edges" in shown.stdout


@pytest.mark.parametrize("pinned", ["pyarrow==17.0.0", "pandas==2.1.4", "pyspark==3.5.7"])
def test_what_pip_puts_around_an_older_library_works(tmp_path, pinned):
    tools.run(sys.executable, "-m", "venv", tmp_path / "env")
    commands = tmp_path / "env" / "bin"
    tools.run(commands / "pip", "install", "-q", "--no-compile", f"{tools.ROOT}[spark]", pinned)
    flags = [*tools.fit_flags(CASE, tmp_path), "--engine=blocks", "--solver=mm", *QUICK]
    tools.run(commands / "choicerank", "fit", *flags, cwd=tmp_path, **ALONE)
    expected = ref.shares(CASE.weights, ref.paper_iteration(CASE, 2))
    assert ref.matrix(tmp_path / "out" / "edges", 6) == pytest.approx(expected)


def test_the_suite_on_spark_3_5_and_the_oldest_libraries():
    versions = "import sys, pyspark; print(sys.version[:4], pyspark.__version__)"
    assert tools.run(OLDEST, "-c", versions).stdout.split() == ["3.10", "3.5.1"]
    tools.run(
        OLDEST,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "--disable-warnings",
        "--ignore=tests/platforms",
        "--ignore-glob=*/test_browser*.py",
        "-m",
        "not (slow or manual)",
        cwd=tools.ROOT,
        timeout=3600,
        **ALONE,
    )


def test_spark_3_5_under_the_newest_wrapper(tmp_path):
    """This is what pip installs there by default, over an older jar."""
    wrapper = f"graphframes-py=={platforms.wrapper_version()}"
    tools.run(OLDEST, "-m", "pip", "install", "-q", "--target", tmp_path / "newest", wrapper)
    flags = [*tools.fit_flags(CASE, tmp_path), "--engine=graphframes", "--solver=mm", *QUICK]
    command = (OLDEST, "-m", "choicerank_spark", "fit", *flags)
    tools.run(*command, PYTHONPATH=tmp_path / "newest", **ALONE)
    expected = ref.shares(CASE.weights, ref.paper_iteration(CASE, 2))
    assert ref.matrix(tmp_path / "out" / "edges", 6) == pytest.approx(expected)


def test_jars_offline(tmp_path):
    flags = [*tools.fit_flags(CASE, tmp_path), "--engine=graphframes", *QUICK]
    done = tools.run(
        *tools.CHOICERANK,
        "fit",
        *flags,
        "--jars",
        cached_jars(platforms.installed_jar_coordinate()),
    )
    assert json.loads(done.stdout)["engine"] == "graphframes"


def test_no_jar_and_the_wrong_jar_get_the_fix(tmp_path):
    flags = ["fit", *tools.fit_flags(CASE, tmp_path), "--engine=graphframes"]
    for_spark_3 = cached_jars(platforms.jar_coordinate("3.5.1", "2.12", "0.11.0"))
    for command, cause in (
        ([tools.SPARK_SUBMIT, tools.LAUNCHER, *flags], "has no GraphFrames jar"),
        ([*tools.CHOICERANK, *flags, "--jars", for_spark_3], "does not match"),
    ):
        done = tools.run(*command, code=4)
        said = done.stdout + done.stderr
        assert cause in said
        assert f"--packages {platforms.installed_jar_coordinate()}" in said
        assert "Traceback" not in said


def test_a_session_that_an_earlier_fit_started_gets_the_jar(tmp_path):
    done = tools.run(sys.executable, tools.program("jar_after_the_start"), *CASE.write(tmp_path))
    assert done.stdout.split() == ["local", "graphframes"]
