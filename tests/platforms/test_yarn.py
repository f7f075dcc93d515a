"""HDFS and YARN, with the package shipped and not installed, as the manual says."""

import json
import sys

import pytest
from numpy.testing import assert_allclose

from choicerank_spark.spark import platforms
from tests import reference as ref
from tests.outputs import two_runs
from tests.platforms import hadoop, tools

pytestmark = pytest.mark.stores
CASE = ref.flights()
SHARES = ref.shares(CASE.weights, ref.newton(CASE))
# A site's spark-defaults.conf. Nothing works without it: it alone names the master.
SITE = {
    "spark.master": "yarn",
    "spark.yarn.jars": f"local:{tools.SPARK_HOME}/jars/*",
    "spark.yarn.maxAppAttempts": 1,
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": 2,
}
SMALL = {
    "spark.driver.memory": "1g",
    "spark.driver.memoryOverhead": "1g",
    "spark.executor.memory": "1g",
    "spark.executor.memoryOverhead": "1g",
    "spark.executor.cores": 1,
    "spark.executor.instances": 2,
}


@pytest.fixture(scope="module")
def site(cluster_site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "spark-defaults.conf").write_text("".join(f"{k} {x}\n" for k, x in SITE.items()))
    CASE.write(folder / "in")
    hadoop.dfs(cluster_site, "-put", folder / "in", "/in")
    return {**cluster_site, "SPARK_CONF_DIR": folder, "PYSPARK_PYTHON": None}


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    """An archive of an environment that has the package, and no pyspark."""
    folder = tmp_path_factory.mktemp("packed")
    tools.run(sys.executable, "-m", "venv", folder / "env")
    tools.run(folder / "env/bin/pip", "install", "-q", "--no-compile", tools.ROOT, "pandas<3")
    archive = ["-o", folder / "env.tar.gz", "--compress-level", 1]
    tools.run(sys.executable, "-m", "venv_pack", "-p", folder / "env", *archive)
    return folder / "env.tar.gz"


def submit(site, folder, options, *flags, inputs="hdfs:///in"):
    """Fit, and return the output's summary."""
    ours = ["--load-spark-defaults", "--properties-file", tools.ROOT / "conf" / "cluster.conf"]
    tables = [f"--{name}={inputs}/{name}.parquet" for name in ("vertices", "edges")]
    fit = [tools.LAUNCHER, "fit", *tables, "--output=/results/out", "--overwrite", *flags]
    tools.run(tools.SPARK_SUBMIT, *ours, *tools.conf(SMALL), *options, *fit, cwd=folder, **site)
    reading = {"HADOOP_CONF_DIR": site["HADOOP_CONF_DIR"]}
    hadoop.dfs(reading, "-get", "/results", folder / "results")
    assert [path.name for path in (folder / "results").iterdir()] == ["out"]
    return json.loads((folder / "results" / "out" / "summary.json").read_text())


@pytest.mark.parametrize(("mode", "engine"), [("client", "blocks"), ("cluster", "graphframes")])
def test_shipped_with_py_files(site, tmp_path, mode, engine):
    options = ["--deploy-mode", mode, "--py-files", tools.zip_package(tmp_path)]
    options += tools.conf({"spark.pyspark.python": tools.bare_python(tmp_path)})
    options += (
        ["--packages", platforms.installed_jar_coordinate()] if engine == "graphframes" else []
    )
    assert submit(site, tmp_path, options, f"--engine={engine}", "--report")["engine"] == engine
    assert "between 305 nodes" in (tmp_path / "results/out/report.html").read_text()
    assert_allclose(ref.matrix(tmp_path / "results/out/edges", 305), SHARES, atol=1e-6)


def test_two_runs_on_hdfs(cluster_site):
    submit = [tools.SPARK_SUBMIT, "--master", "local[2]", two_runs.__file__, "/two-runs/out"]
    tools.run(*submit, **cluster_site, PYTHONPATH=tools.ROOT)
    left = hadoop.dfs(cluster_site, "-ls", "-C", "/two-runs/*").split()
    assert left == [f"/two-runs/out/{name}" for name in ("edges", "summary.json", "vertices")]


def from_archive(packed):
    python = tools.conf({"spark.pyspark.python": "./env/bin/python"})
    return ["--deploy-mode", "cluster", "--archives", f"{packed}#env", *python]


def test_shipped_with_archives(site, packed, tmp_path):
    assert submit(site, tmp_path, from_archive(packed))["engine"] == "local"
    assert_allclose(ref.matrix(tmp_path / "results/out/edges", 305), SHARES, atol=1e-6)


def test_auto_stays_within_the_drivers_container(site, packed, tmp_path):
    """A million nodes need 0.3 GB of Python, which a default container does not have."""
    ids = ref.np.arange(10**6)
    ref.write(tmp_path / "wide/vertices.parquet", {"id": ids, "traffic": ids * 0 + 5})
    ref.write(tmp_path / "wide/edges.parquet", {"src": ids, "dst": ids[::-1]})
    options = [*from_archive(packed), *tools.conf({"spark.driver.memoryOverhead": "700m"})]
    summary = submit(site, tmp_path, options, inputs=f"file://{tmp_path}/wide")
    assert (summary["engine"], summary["converged"]) == ("sql", True)
    assert "on the driver, which can spare 0.197" in summary["engine_reason"]
