"""Spark Connect: no sparkContext, RDDs or JVM. pyspark allows one kind of session a process."""

import json
import sys

import pytest
from numpy.testing import assert_allclose

from choicerank_spark import fit_in_memory
from tests import reference as ref
from tests.engines.test_learning import sample_table
from tests.inputs.edges import test_network as metro
from tests.platforms import tools

pytestmark = pytest.mark.slow
CASE = ref.planted(1, nodes=12, density=0.6, weighted=True)
SERVERLESS = (sys.executable, tools.ROOT / "tests" / "platforms" / "serverless.py")


@pytest.mark.parametrize(("engine", "restricted"), [("sql", True), ("local", True), ("sql", False)])
def test_fit(connect_url, tmp_path, engine, restricted):
    command = SERVERLESS if restricted else (*tools.CHOICERANK, "fit")
    tools.run(
        *command,
        *tools.fit_flags(CASE, tmp_path),
        f"--engine={engine}",
        "--groups",
        "--report",
        SPARK_REMOTE=connect_url,
    )
    assert "between 12 nodes" in (tmp_path / "out" / "report.html").read_text()
    assert_allclose(
        ref.matrix(tmp_path / "out" / "edges", 12),
        ref.shares(CASE.weights, ref.newton(CASE)),
        atol=1e-6,
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


@pytest.mark.parametrize("shape", ref.SHAPES)
def test_auto_takes_sql_past_the_driver_on_forty_partitions(connect_url, tmp_path, shape):
    case = ref.drawn(ref.SHAPES[shape], 100)
    flags = *tools.fit_flags(case, tmp_path), "--partitions=40", "--groups", "--json"
    command = sys.executable, tools.program("command"), "fit", *flags
    said = tools.run(*command, SPARK_REMOTE=connect_url, SPARE_MEMORY=100).stdout
    assert json.loads(said)["engine"] == "sql"
    ref.assert_fit_and_groups(tmp_path / "out", case)


def test_a_table_output_and_a_warm_start_from_it(connect_url, tmp_path):
    flags = [*tools.fit_flags(CASE, tmp_path), "--output=table:w", "--overwrite", "--json"]
    tools.run(*SERVERLESS, *flags, SPARK_REMOTE=connect_url)
    said = tools.run(*SERVERLESS, *flags, "--warm-start=table:w", SPARK_REMOTE=connect_url).stdout
    assert (json.loads(said)["warm_start"], json.loads(said)["rounds"]) == (True, 1)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (["--engine=graphframes"], "Use --engine sql"),
        (["--engine=blocks", "--edges=never-read"], "Connect does not have. Use --engine sql."),
        (["--engine=blocks", "--interval=0.9"], "--interval needs the node table"),
    ],
)
def test_engines_that_cannot_run_say_so(connect_url, tmp_path, asked, message):
    flags = tools.fit_flags(CASE, tmp_path)
    assert (
        message
        in tools.run(
            *tools.CHOICERANK, "fit", *flags, *asked, code=4, SPARK_REMOTE=connect_url
        ).stderr
    )


def test_text_to_evaluation(connect_url, tmp_path):
    (tmp_path / "t.csv").write_text("src;dst;count\nhub;a;2,0\nhub;b;6\n", encoding="utf-16")
    data, out = tmp_path / "data", tmp_path / "out"
    tools.run(
        *SERVERLESS,
        "--command=prepare",
        "--format=counts",
        f"--input={tmp_path / 't.csv'}",
        f"--output={data}",
        SPARK_REMOTE=connect_url,
    )
    tools.run(
        *SERVERLESS,
        "--command=evaluate",
        f"--transitions={data}",
        f"--output={out}",
        SPARK_REMOTE=connect_url,
    )
    kl = json.loads((out / "summary.json").read_text())["metrics"]["choicerank"]["kl"]["mean"]
    assert kl == pytest.approx(0.25 * ref.np.log(0.25 / 0.3) + 0.75 * ref.np.log(0.75 / 0.7))


@pytest.mark.parametrize(("engine", "sampled"), [("local", True), ("sql", False)])
def test_learning(connect_url, tmp_path, engine, sampled):
    seen = ref.thin(CASE.counts, 0.2) if sampled else None
    flags = [f"--engine={engine}", "--structure=true", "--count-interval=0.9"]
    flags += [f"--sample={sample_table(tmp_path / 'seen', seen)}"] if sampled else []
    tools.run(*SERVERLESS, *tools.fit_flags(CASE, tmp_path), *flags, SPARK_REMOTE=connect_url)
    expected = fit_in_memory(*CASE.args, structure=True, sample=seen).probabilities.toarray()
    assert_allclose(ref.matrix(tmp_path / "out" / "edges", 12), expected, atol=1e-4)


def test_loads_and_a_prediction(connect_url, tmp_path):
    metro.GATES.assign(name=list("abcd")).to_csv(tmp_path / "gates.csv", index=False)
    metro.TRACK.to_csv(tmp_path / "track.csv", index=False)
    gravity = "--alpha=1", "--beta=0", "--cost-decay=0.3"
    model, closed = tmp_path / "model", tmp_path / "closed"
    given = f"--vertices={tmp_path}/gates.csv", f"--network={tmp_path}/track.csv"
    tools.run(*SERVERLESS, *given, *gravity, f"--output={model}", SPARK_REMOTE=connect_url)
    assert metro.by_pair(model / "loads") == metro.sent(metro.FLOWS)
    command = *tools.CHOICERANK, "predict", model, "--remove-node=d", f"--output={closed}"
    assert "Removed 1 node ('d')" in tools.run(*command, SPARK_REMOTE=connect_url).stdout
    assert metro.by_pair(closed / "loads", "change")["D", "J"] == pytest.approx(-65)
