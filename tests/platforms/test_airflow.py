"""The example DAG, run by real Airflow in an environment of its own (`make test-slow` makes it)."""

import json
import os
import sys
from datetime import datetime, timezone

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.platforms import hadoop, tools

pytestmark = pytest.mark.slow
BIN = tools.ROOT / ".venv-airflow" / "bin"
MONDAY = ref.flights()
_COUNTS = np.random.default_rng(0).poisson(MONDAY.counts)
TUESDAY = MONDAY.but(arrivals=_COUNTS.sum(axis=0), departures=_COUNTS.sum(axis=1))
WITHOUT_A_DATE = """
from airflow.dag_processing.dagbag import DagBag
run = DagBag().get_dag("choicerank").test(logical_date=None)
print("ended:", run.logical_date, run.state)
"""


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
    today = f"{datetime.now(timezone.utc):%Y-%m-%d}"
    day(tmp_path, today, TUESDAY)
    assert (
        "ended: None success" in tools.run(BIN / "python", "-c", WITHOUT_A_DATE, **airflow).stdout
    )
    warm = result(tmp_path, today, TUESDAY)
    assert (cold["warm_start"], warm["warm_start"]) == (False, True)
    assert warm["rounds"] < cold["rounds"]


def test_a_retry_resumes(airflow, tmp_path):
    command, log = (
        day(tmp_path, "2026-04-01", MONDAY, "--engine=blocks", "--checkpoint-seconds=0"),
        tmp_path / "log",
    )
    with tools.started(*command, log=log, **airflow) as process:
        tools.wait_for(lambda: any(tmp_path.glob("results/_*/state/round-*")), process, log)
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
