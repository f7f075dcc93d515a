"""A real standalone master and two workers, with the package shipped as the manual says."""

import contextlib
import json
from collections import defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicerank_spark.spark import platforms
from tests import reference as ref
from tests.platforms import tools

pytestmark = pytest.mark.slow
CASE = ref.flights()
SHARES = ref.shares(CASE.weights, ref.newton(CASE))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    scala = platforms.installed_jar_coordinate().split(":")[1].split("_")[1]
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


def submission(master, archive, engine, settings=()):
    command = [tools.SPARK_SUBMIT, "--master", master, "--py-files", archive]
    command += ["--properties-file", tools.ROOT / "conf" / "cluster.conf", "--driver-memory", "2g"]
    command += ["--executor-memory", "1g", "--executor-cores", 1, "--total-executor-cores", 2]
    ours = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.scheduler.minRegisteredResourcesRatio": 1,
    }
    command += tools.conf({**ours, **dict(settings)})
    command += (
        ["--packages", platforms.installed_jar_coordinate()] if engine == "graphframes" else []
    )
    return [*command, tools.LAUNCHER, "fit", f"--engine={engine}"]


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.parametrize("engine", ["graphframes", "blocks"])
def test_the_answer_on_a_cluster(cluster, shipped, tmp_path, engine, kill):
    (master, workers), (archive, python), log = cluster, shipped, tmp_path / "log"
    flags = *tools.fit_flags(CASE, tmp_path), "--partitions=2"
    command = *submission(master, archive, engine), *flags
    with tools.started(*command, log=log, cwd=tmp_path, PYSPARK_PYTHON=python) as process:
        if kill:
            tools.wait_for_text("round   3", process, log)
            assert tools.kill_descendants(workers[0], "--executor-id")
        assert process.wait(600) == 0, log.read_text()[-6000:]
    assert ("Lost executor" in log.read_text()) == kill
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["engine"] == engine
    assert_allclose(ref.matrix(tmp_path / "out" / "edges", 305), SHARES, atol=1e-6)


@pytest.mark.parametrize("shape", ref.SHAPES)
@pytest.mark.parametrize("engine", ["sql", "graphframes"])
def test_forty_partitions(cluster, shipped, tmp_path, engine, shape):
    case = ref.drawn(ref.SHAPES[shape], 100)
    flags = *tools.fit_flags(case, tmp_path), "--partitions=40", "--groups"
    command = *submission(cluster[0], shipped[0], engine), *flags
    tools.run(*command, cwd=tmp_path, PYSPARK_PYTHON=shipped[1])
    ref.assert_fit_and_groups(tmp_path / "out", case)


def tasks_of(events, description):
    """Return, by stage, what each task moved.

    That is the rows that it read from a shuffle and wrote to one, and the bytes that it wrote.
    """
    stages, tasks = set(), defaultdict(list)
    for event in map(json.loads, next(events.glob("app*")).read_text().splitlines()):
        if event["Event"] == "SparkListenerStageSubmitted":
            if event["Properties"].get("spark.job.description") == description:
                stages.add(event["Stage Info"]["Stage ID"])
        elif event["Event"] == "SparkListenerTaskEnd" and event["Stage ID"] in stages:
            kinds = "Shuffle Read", "Shuffle Write"
            read, wrote = (event["Task Metrics"][f"{x} Metrics"] for x in kinds)
            rows = read["Total Records Read"], wrote["Shuffle Records Written"]
            tasks[event["Stage ID"]].append((*rows, wrote["Shuffle Bytes Written"]))
    return [np.array(rows) for rows in tasks.values()]


def logging_events(folder):
    folder.mkdir()
    return {
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": folder,
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }


@pytest.mark.parametrize(
    ("engine", "route", "has_hub"),
    [
        ("graphframes", "merge", False),
        ("graphframes", "merge", True),
        ("sql", "merge", False),
        ("sql", "broadcast", False),
    ],
)
def test_a_round_shuffles_only_its_messages_and_evenly(
    cluster, shipped, tmp_path, engine, route, has_hub
):
    nodes, k = 100_000, np.arange(100_000)
    src, dst = np.tile(k, 3), np.concatenate([(k * x + x) % nodes for x in (1, 7, 11)])
    if has_hub:  # a fifth of the edges leave it, and another fifth reach it
        src, dst = np.r_[src, k, 0 * k], np.r_[dst, 0 * k, k]
    src, dst = np.unique([src, dst], axis=1)
    counts = np.random.default_rng(0).integers(1, 100, len(src))
    if has_hub:  # so that it is the owner of every other node
        counts[src == 0] += 10_000
    traffic = {"traffic_in": np.bincount(dst, counts), "traffic_out": np.bincount(src, counts)}
    vertices = ref.write(tmp_path / "v", {"id": k, **traffic})
    edges = ref.write(tmp_path / "e", {"src": src, "dst": dst})
    settings = {
        **logging_events(tmp_path / "events"),
        "spark.sql.autoBroadcastJoinThreshold": "10m" if route == "broadcast" else -1,
    }
    flags = f"--vertices={vertices}", f"--edges={edges}", f"--output={tmp_path / 'out'}"
    limits = "--partitions=12", "--max-rounds=4"
    command = *submission(cluster[0], shipped[0], engine, settings), *flags, *limits
    tools.run(*command, code=3, cwd=tmp_path, PYSPARK_PYTHON=shipped[1])
    stages = tasks_of(tmp_path / "events", "choicerank: solving, after round 2")
    shuffled = sum(rows[:, 1].sum() for rows in stages)
    shares = [x.max() / x.mean() for rows in stages for x in rows.T[:2] if x.sum() > nodes / 2]
    print(f"{len(src)} edges, {shuffled} rows shuffled, the fullest task {max(shares, default=0)}")
    print(f"{sum(rows[:, 2].sum() for rows in stages)} bytes shuffled")
    messages = 0 if route == "broadcast" else 2 * len(src)
    # The sum by owner moves each node there and back, but for the hub's own targets. Each phase
    # also sorts a hub's copies in among the nodes, and out again. Totals add a few rows.
    assert messages / 2 < shuffled <= messages + (4 if has_hub else 2) * nodes + 1000
    assert max(shares, default=1) < 1.6  # in one task, the hub's edges would make it 3.2
