"""A real standalone master and two workers, with the package shipped as docs/platforms.md says."""

import contextlib
import json

import pytest
from numpy.testing import assert_allclose

from choicerank_spark.spark import jar
from tests import reference as ref
from tests.platforms import tools

pytestmark = pytest.mark.slow
CASE = ref.flights()
SHARES = ref.shares(CASE.weights, ref.newton(CASE))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    scala = jar.installed_coordinate().split(":")[1].split("_")[1]
    settings = {
        "SPARK_SCALA_VERSION": scala,
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }
    master = f"spark://127.0.0.1:{tools.free_port()}"
    with contextlib.ExitStack() as stack:

        def daemon(kind, name, ready, *arguments):
            ports = ["--host", "127.0.0.1", "--webui-port", tools.free_port()]
            command = [
                tools.SPARK_HOME / "bin" / "spark-class",
                f"org.apache.spark.deploy.{kind}",
                *ports,
                *arguments,
            ]
            process = stack.enter_context(
                tools.started(*command, log=folder / f"{name}.log", **settings)
            )
            tools.wait_for_text(ready, process, folder / f"{name}.log")
            return process

        daemon("master.Master", "master", "ALIVE", "--port", master.rsplit(":", 1)[1])
        size = ["--cores", 1, "--memory", "2g"]
        workers = [
            daemon(
                "worker.Worker",
                name,
                "Successfully registered",
                *size,
                "--work-dir",
                folder / name,
                master,
            )
            for name in "ab"
        ]
        yield master, workers


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shipped")
    return tools.zip_package(folder), tools.bare_python(folder)


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.parametrize("engine", ["graphframes", "blocks"])
def test_the_answer_on_a_cluster(cluster, shipped, tmp_path, engine, kill):
    (master, workers), (archive, python), log = cluster, shipped, tmp_path / "log"
    command = [
        tools.SPARK_SUBMIT,
        "--master",
        master,
        "--properties-file",
        tools.ROOT / "conf" / "cluster.conf",
    ]
    command += [
        "--executor-memory",
        "1g",
        "--executor-cores",
        1,
        "--driver-memory",
        "2g",
        "--py-files",
        archive,
    ]
    command += ["--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.ui.enabled=false"]
    command += [
        "--conf",
        "spark.scheduler.minRegisteredResourcesRatio=1",
        "--total-executor-cores",
        2,
    ]
    command += ["--packages", jar.installed_coordinate()] if engine == "graphframes" else []
    command += [
        tools.LAUNCHER,
        "fit",
        *tools.fit_flags(CASE, tmp_path),
        f"--engine={engine}",
        "--partitions=2",
    ]
    with tools.started(*command, log=log, cwd=tmp_path, PYSPARK_PYTHON=python) as process:
        if kill:
            tools.wait_for_text("round   3", process, log)
            assert tools.kill_descendants(workers[0], "--executor-id")
        assert process.wait(600) == 0, log.read_text()[-6000:]
    assert ("Lost executor" in log.read_text()) == kill
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["engine"] == engine
    assert_allclose(ref.matrix(tmp_path / "out" / "edges", 305), SHARES, atol=1e-6)
