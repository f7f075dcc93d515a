"""The example DAG, run by real Airflow in an environment of its own (`make test-slow` makes it)."""

import json
import os
import signal
import sys
from datetime import datetime, timedelta, timezone

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.platforms import hadoop, tools
from tests.run.by_parts import by_hour, hours

pytestmark = pytest.mark.slow
BIN = tools.ROOT / ".venv-airflow" / "bin"
MONDAY = ref.flights()
_COUNTS = np.random.default_rng(0).poisson(MONDAY.counts)
TUESDAY = MONDAY.but(arrivals=_COUNTS.sum(axis=0), departures=_COUNTS.sum(axis=1))


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    settings = {
        "AIRFLOW_HOME": tmp_path_factory.mktemp("airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": tools.ROOT / "jobs",
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__DEFAULT_TASK_RETRY_DELAY": 1,
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "AIRFLOW_VAR_CHOICERANK_PYTHON": sys.executable,
        "PATH": f"{tools.SPARK_HOME / 'bin'}:{BIN}:{os.environ['PATH']}",
    }
    tools.run(BIN / "airflow", "db", "migrate", **settings)
    return settings


@pytest.fixture
def airflow(settings, tmp_path):
    ref.write(tmp_path / "edges" / "part.parquet", MONDAY.tables()[1])
    return {**settings, "AIRFLOW_VAR_CHOICERANK_ROOT": tmp_path}


def day(root, name, case, *flags):
    ref.write(root / "traffic" / name / "part.parquet", case.tables()[0])
    return (
        BIN / "airflow",
        "dags",
        "test",
        "choicerank",
        name,
        "--conf",
        json.dumps({"flags": flags}),
    )


def result(root, name, case):
    folder = root / "results" / name
    assert_allclose(
        ref.matrix(folder / "edges", 305), ref.shares(case.weights, ref.newton(case)), atol=1e-6
    )
    assert "90% range" in (folder / "report.html").read_text()
    return json.loads((folder / "summary.json").read_text())


def test_a_manual_run_warm_starts_from_the_last_complete_one(airflow, tmp_path):
    done = tools.run(*day(tmp_path, "2026-03-02", MONDAY), **airflow)
    cold = result(tmp_path, "2026-03-02", MONDAY)
    assert f"2026-03-02 is ready after {cold['rounds']} rounds" in done.stdout + done.stderr
    (tmp_path / "results" / "2026-03-03" / "vertices").mkdir(parents=True)  # never finished
    # A run that names no day takes the last complete one. Midnight may pass before it starts.
    days = [f"{datetime.now(timezone.utc) - timedelta(k):%Y-%m-%d}" for k in (1, 0)]
    for name in days:
        day(tmp_path, name, TUESDAY)
    assert (
        "ended: None success"
        in tools.run(BIN / "python", tools.program("airflow_without_a_date"), **airflow).stdout
    )
    (fitted,) = (name for name in days if (tmp_path / "results" / name).exists())
    assert fitted < f"{datetime.now(timezone.utc):%Y-%m-%d}"
    warm = result(tmp_path, fitted, TUESDAY)
    assert (cold["warm_start"], warm["warm_start"]) == (False, True)
    assert warm["rounds"] < cold["rounds"]


def test_a_day_is_fitted_by_the_hour(airflow, tmp_path):
    case, output = hours(), tmp_path / "results" / "2026-03-02"
    ref.write(tmp_path / "edges" / "part.parquet", case.edges())
    ref.write(tmp_path / "traffic" / "2026-03-02" / "part.parquet", case.vertices())
    words = "dags", "test", "choicerank", "2026-03-02", "--conf", json.dumps({"by": "hour"})
    done = tools.run(BIN / "airflow", *words, **airflow)
    assert "edges_by has the flows of 6 parts" in done.stdout + done.stderr
    assert_allclose(by_hour(output / "edges_by", case.counts.shape), case.flows(), atol=1e-4)


def test_a_run_waits_until_its_days_traffic_is_whole(airflow, tmp_path):
    command, log = day(tmp_path, "2026-08-01", MONDAY), tmp_path / "log"
    (writing := tmp_path / "traffic" / "2026-08-01" / "_temporary").mkdir()
    with tools.started(*command, log=log, **airflow) as process:
        tools.wait_for(lambda: "reschedul" in log.read_text().lower(), process, log)
        assert not (tmp_path / "results").exists()
        writing.rmdir()
        assert process.wait(300) == 0, log.read_text()[-6000:]
    assert result(tmp_path, "2026-08-01", MONDAY)["converged"]


def test_a_run_fails_if_the_fit_set_too_much_traffic_aside(airflow, tmp_path):
    # A quarter of the traffic is at a node that the graph lacks.
    counts = {"id": ["a", "b", "new"], "traffic_in": [30, 45, 25], "traffic_out": [45, 30, 25]}
    ref.write(tmp_path / "edges" / "part.parquet", {"src": ["a", "b"], "dst": ["b", "a"]})
    ref.write(tmp_path / "traffic" / "2026-09-01" / "part.parquet", counts)
    command = BIN / "airflow", "dags", "test", "choicerank", "2026-09-01"
    done = tools.run(*command, code=1, **airflow)
    said = done.stdout + done.stderr
    assert "set aside 25.0% of the traffic, and max_set_aside allows 10.0%" in said
    assert "is ready after" not in said
    done = tools.run(*command, "--conf", json.dumps({"max_set_aside": 0.3}), **airflow)
    assert "2026-09-01 is ready after" in done.stdout + done.stderr


def test_scheduled_and_backfilled_runs_fit_complete_days(settings):
    said = tools.run(BIN / "python", tools.program("airflow_days"), **settings).stdout
    starts_and_days = [(start[-2:], day[-2:]) for start, day in json.loads(said.splitlines()[-1])]
    assert starts_and_days[:2] == [("05", "04"), ("06", "05")]
    assert starts_and_days[2:] == [("04", "03"), ("05", "04")]  # the 5th has only just begun


def test_a_root_on_azure_keeps_its_container(settings):
    roots = "abfss://data@lake.dfs.core.windows.net/a/b", "s3://bucket/a@b"
    said = tools.run(BIN / "python", tools.program("airflow_roots"), *roots, **settings).stdout
    assert said.splitlines()[-2:] == ["abfs lake data a/b", "s3 None bucket a@b"]


def test_two_runs_for_one_day_side_by_side(airflow, tmp_path):
    """As a backfill beside a manual run. One finds the output in use, and its retry succeeds."""
    day(tmp_path, "2026-07-01", MONDAY)
    conf = json.dumps({"day": "2026-07-01", "flags": ["--engine=blocks"]})
    commands = [
        (BIN / "airflow", "dags", "test", "choicerank", date, "--conf", conf)
        for date in ("2026-07-08", "2026-07-09")
    ]
    logs = tmp_path / "first", tmp_path / "second"
    with tools.started(*commands[0], log=logs[0], **airflow) as first:
        tools.wait_for_text("Engine:", first, logs[0])
        holder = psutil.Process(
            int(next(tmp_path.glob("results/*/_claim-*.txt")).read_text().split()[1])
        )
        holder.suspend()
        with tools.started(*commands[1], log=logs[1], **airflow) as second:
            tools.wait_for_text(f"is in use by process {holder.pid} ", second, logs[1])
            second.send_signal(signal.SIGSTOP)  # its retry comes when the first run has ended
            holder.resume()
            assert first.wait(300) == 0, logs[0].read_text()[-6000:]
            second.send_signal(signal.SIGCONT)
            assert second.wait(300) == 0, logs[1].read_text()[-6000:]
    assert result(tmp_path, "2026-07-01", MONDAY)["converged"]


def test_a_retry_resumes(airflow, tmp_path):
    command, log = (
        day(tmp_path, "2026-04-01", MONDAY, "--engine=blocks", "--checkpoint-seconds=0"),
        tmp_path / "log",
    )
    with tools.started(*command, log=log, **airflow) as process:
        tools.wait_for(lambda: any(tmp_path.glob("results/_*/state/*/state.json")), process, log)
        assert tools.kill_descendants(process, tools.LAUNCHER)
        assert process.wait(300) == 0, log.read_text()[-6000:]
    assert result(tmp_path, "2026-04-01", MONDAY)["resumed_after"] > 0


def test_a_fit_that_does_not_converge_fails_the_task(airflow, tmp_path):
    done = tools.run(*day(tmp_path, "2026-05-01", MONDAY, "--max-rounds=2"), code=1, **airflow)
    assert "Not converged after 2 rounds" in done.stdout + done.stderr
    assert not (tmp_path / "results" / "2026-05-01").exists()


@pytest.mark.stores
def test_a_root_on_hdfs(settings, cluster_site, tmp_path):
    ref.write(tmp_path / "site" / "edges" / "part.parquet", MONDAY.tables()[1])
    runs = [
        day(tmp_path / "site", "2026-06-01", MONDAY),
        day(tmp_path / "site", "2026-06-02", TUESDAY),
    ]
    hadoop.dfs(cluster_site, "-put", tmp_path / "site", "/site")
    for command in runs:
        done = tools.run(
            *command, **settings, **cluster_site, AIRFLOW_VAR_CHOICERANK_ROOT="hdfs:///site"
        )
    hadoop.dfs(cluster_site, "-get", "/site/results", tmp_path / "results")
    warm = result(tmp_path, "2026-06-02", TUESDAY)
    assert warm["warm_start"]
    assert f"2026-06-02 is ready after {warm['rounds']} rounds" in done.stdout + done.stderr
