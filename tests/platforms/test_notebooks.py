"""The notebooks and the Databricks bundle."""

import json
import sys
from importlib import metadata

import nbformat
import pandas as pd
import pytest
import yaml
from databricks.sdk.service.jobs import JobSettings
from numpy.testing import assert_allclose

from tests import reference as ref
from tests.platforms import tools
from tests.run.by_parts import by_hour, hours

pytestmark = pytest.mark.slow
HOST = (
    sys.executable,
    tools.ROOT / "tests/platforms/notebook_host.py",
    tools.ROOT / "notebooks/choicerank_databricks.py",
)
CASE = ref.planted(1, nodes=8)
SHARES = ref.shares(CASE.weights, ref.newton(CASE))


def test_databricks_notebook_on_classic_spark_into_tables(tmp_path):
    widgets = {"output": "table:flights", "node": "ORD", "report": "r.html", "structure": "true"}
    done = tools.run(*HOST, json.dumps(widgets), cwd=tmp_path)
    assert "Out of ORD: 350,380 on 149 edges" in done.stdout
    assert "90% range" in (tmp_path / "r.html").read_text()
    assert json.loads(done.stdout.splitlines()[-1])["sizes"]["edges"] == 5366
    assert "expected_count" in done.stdout
    assert (tmp_path / "spark-warehouse" / "flights_edges").is_dir()


@pytest.mark.parametrize("engine", ["auto", "sql"])
def test_databricks_notebook_over_connect(connect_url, tmp_path, engine):
    names = {"id": "Page", "traffic_in": "In", "traffic_out": "Out", "src": "A", "dst": "B"}
    widgets = {f"{role}_column": name for role, name in names.items()}
    for table, columns in zip(("vertices", "edges"), CASE.tables(), strict=True):
        renamed = {names.get(role, role): values for role, values in columns.items()}
        widgets[table] = ref.write(tmp_path / f"{table}.parquet", renamed)
    widgets.update(output=str(tmp_path / "out"), scratch=str(tmp_path / "scratch"), engine=engine)
    done = tools.run(*HOST, json.dumps(widgets), SPARK_REMOTE=connect_url)
    assert json.loads(done.stdout.splitlines()[-1])["engine"] == engine.replace("auto", "local")
    assert_allclose(ref.matrix(tmp_path / "out" / "edges", 8), SHARES, atol=1e-6)


@pytest.mark.parametrize("engine", ["auto", "sql"])
def test_databricks_notebook_by_the_hour_over_connect(connect_url, tmp_path, engine):
    case, times = hours(), pd.date_range("2026-03-02", periods=6, freq="h")
    tables = {"vertices": case.vertices(times.__getitem__), "edges": case.edges()}
    widgets = {name: ref.write(tmp_path / f"{name}.parquet", x) for name, x in tables.items()}
    widgets.update(output=str(tmp_path / "out"), by="hour", report=str(tmp_path / "r.html"))
    tools.run(*HOST, json.dumps(widgets | {"engine": engine}), SPARK_REMOTE=connect_url)
    flows = by_hour(tmp_path / "out" / "edges_by", case.counts.shape, lambda time: time.hour)
    assert_allclose(flows, case.flows(), atol=1e-4)
    assert "2026-03-02 05:00:00" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("remote", [False, True])
def test_tutorial_in_a_real_kernel(request, tmp_path, remote):
    copy = tmp_path / "tutorial.ipynb"
    copy.write_text((tools.ROOT / "notebooks" / copy.name).read_text())
    url = request.getfixturevalue("connect_url") if remote else None
    execute = "from nbclient.cli import main; main()"
    tools.run(sys.executable, "-c", execute, "--inplace", copy, cwd=tmp_path, SPARK_REMOTE=url)
    outputs = [
        output for cell in nbformat.read(copy, 4).cells for output in cell.get("outputs", [])
    ]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    tables = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert all(
        x in tables
        for x in ("The busiest 10 of 5,366", "Out of ORD", "Tested on", "one step ahead")
    )
    assert '"places":[[' in (tmp_path / "flights.html").read_text()
    assert any("choicerank  0.289" in output.get("text", "") for output in outputs)


def test_bundle_is_a_valid_job_whose_task_runs(spark, tmp_path):
    job = yaml.safe_load((tools.ROOT / "conf" / "databricks.yml").read_text())["resources"]["jobs"][
        "choicerank"
    ]
    # The SDK drops what it does not know, so a misspelt or misplaced key would be missing.
    assert JobSettings.from_dict(job).as_dict() == job
    wheel = job["tasks"][0]["python_wheel_task"]
    (entry,) = metadata.distribution(wheel["package_name"]).entry_points.select(
        name=wheel["entry_point"]
    )
    for name, columns in zip(("vertices", "edges"), CASE.tables(), strict=True):
        ref.write(tmp_path / name / "part.parquet", columns)
    entry.load()(
        [
            f"--{k}={x}".replace("${var.volume}", str(tmp_path))
            for k, x in wheel["named_parameters"].items()
        ]
    )
    assert_allclose(ref.matrix(tmp_path / "result" / "edges", 8), SHARES, atol=1e-6)
