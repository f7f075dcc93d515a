"""What releases stored still opens. tests/data/README.md says what each sample holds."""

import json
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import NotConvergedError, fit, load, show
from choicerank_spark.storage import claim
from tests import reference as ref
from tests.display.stored import data_in
from tests.platforms import tools
from tests.run.by_parts import Hours, by_hour

DATA = tools.ROOT / "tests" / "data"
STAR = {("hub", "a"): 0.3, ("hub", "b"): 0.7}
OUTPUTS = [
    *(f"format-1{x}/output" for x in ("", "-costs", "-exit", "-parts")),
    *(f"format-1-commands/{x}" for x in ("matrix", "sessions", "inverted", "routes")),
]


def inputs(sample):
    return DATA / sample / "vertices.csv", DATA / sample / "edges.csv"


def weights_of(sample):
    edges = pd.read_csv(inputs(sample)[1])
    weights = np.zeros((edges.src.max() + 1,) * 2)
    weights[edges.src, edges.dst] = 1
    return weights


def case_of(sample):
    traffic = pd.read_csv(inputs(sample)[0]).groupby("id").sum()
    return ref.Case(weights_of(sample), None, *traffic[["traffic_in", "traffic_out"]].to_numpy().T)


def hourly_flows():
    rows = pd.read_csv(inputs("format-1-parts")[0])
    traffic = (rows[x].to_numpy().reshape(4, 6) * 1.0 for x in ("traffic_in", "traffic_out"))
    return Hours(weights_of("format-1-parts"), None, *traffic).flows()


@pytest.fixture
def no_wait(monkeypatch):
    """Let a stored claim, which is another machine's, lapse at once."""
    monkeypatch.setattr(claim, "LAPSE_SECONDS", 0.0)
    monkeypatch.setattr(claim, "POLL_SECONDS", 0.0)


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_output_opens_whole(spark, tmp_path, name):
    model, stored = load(DATA / name), json.loads((DATA / name / "summary.json").read_text())
    assert model.summary == stored
    for table in ("vertices", "edges", *(["edges_by"] if "parts" in stored else [])):
        rows = [row.asDict() for row in getattr(model, table).collect()]
        assert rows == ref.rows_of(DATA / name / table)
    found = show(DATA / name, top=99, csv=tmp_path / "edges.csv", report=tmp_path / "report.html")
    assert len(found.edges) == len(pd.read_csv(tmp_path / "edges.csv")) == stored["sizes"]["edges"]
    assert len(data_in((tmp_path / "report.html").read_text())["nodes"]) == stored["sizes"]["nodes"]


def test_an_output_opens_with_no_java_and_no_pyspark():
    command = sys.executable, tools.program("command"), "show", DATA / "format-1/output", "hub"
    said = tools.run(*command, JAVA_HOME="/nowhere", NO_PYSPARK=1).stdout
    assert re.search(r"Out of hub: 8 on 2 edges\s+To.*\n +b +5.6 +70.0%\n +a +2.4 +30.0%", said)
    assert "Into hub: no edge" in said


def test_an_output_with_an_exit_keeps_its_values_and_is_a_warm_start(on_duckdb):
    case, output = case_of("format-1-exit"), DATA / "format-1-exit/output"
    shares = ref.shares(case.weights, ref.newton(case, leaving=0.1))
    found = {int(x["dst"]): x["probability"] for x in show(output, 2).targets}
    assert found == pytest.approx({k: shares[2, k] for k in (0, 1, 3)}, rel=1e-5)
    model = on_duckdb.fit(*inputs("format-1-exit"), warm_start=output)
    shares = ref.shares(case.weights, ref.newton(case, trust=0.9))
    assert_allclose(ref.matrix(model.edges, 4), shares, atol=1e-6)


def test_one_part_of_an_output():
    found = show(DATA / "format-1-parts/output", top=1, edges_where="hour=2").edges[0]
    assert found["expected_count"] == pytest.approx(hourly_flows()[2].max())


def test_outputs_serve_as_inputs_and_can_be_replaced(on_duckdb, tmp_path):
    stored = DATA / "format-1-commands"
    model = on_duckdb.fit(stored / "matrix", stored / "matrix", values="weights", alpha=1, beta=0)
    assert ref.by_edge(model.edges, "expected_count")["c", "a"] == pytest.approx(3)
    scores = shutil.copytree(stored / "scores", tmp_path / "scores")
    output = DATA / "format-1/output"
    model = on_duckdb.fit(*inputs("format-1"), warm_start=output, output=scores, overwrite=True)
    assert (model.summary["rounds"], ref.by_edge(model.edges)) == (1, pytest.approx(STAR))


LEARNING = {"sample": DATA / "format-1-sample/sample.csv", "feature_columns": "minutes"}
EXTRAS = {"groups": True, "count_interval": 0.9, "interval": 0.9, "draws": 100}


@pytest.mark.parametrize(
    ("sample", "saved", "options"),
    [
        ("format-1", "checkpoint", {}),
        ("format-1", "../format-1-fitted", {}),
        ("format-1-distances", "checkpoint", {"cost_decay": 0.01}),
        ("format-1-sample", "checkpoint", LEARNING),
        ("format-1-sample", "_out.work", LEARNING),
        ("format-1-costs", "checkpoint", {"mean_cost": 14}),
        ("format-1-costs", "_out.work", {"mean_cost": 14, **EXTRAS}),
        ("format-1-exit", "checkpoint", {}),
        ("format-1-exit", "_out.work", {}),
        # The state of another graph changes no answer either.
        ("format-1-exit", "../format-1-costs/checkpoint", {}),
        ("format-1-sample", "../format-1/checkpoint", {}),
    ],
)
def test_state_is_a_warm_start_that_gives_the_same_answer(
    on_duckdb, tmp_path, sample, saved, options
):
    name = saved.rpartition("/")[2]
    place = {"format-1-fitted": "_out.work/fitted"}.get(name, name)
    shutil.copytree(DATA / sample / saved, tmp_path / place)
    places = {"output": tmp_path / "out", "checkpoint_dir": tmp_path / "checkpoint"}
    warm, cold = (on_duckdb.fit(*inputs(sample), **options, **x) for x in (places, {}))
    assert (warm.summary["warm_start"], warm.summary["resumed_after"]) == (True, 0)
    assert ref.by_edge(warm.edges) == pytest.approx(ref.by_edge(cold.edges), abs=1e-4)
    assert [x for x in tmp_path.rglob("*.json") if x.name != "summary.json"] == []


def test_the_strengths_of_a_kept_fit_leave_one_round_to_do(on_duckdb, tmp_path):
    shutil.copytree(DATA / "format-1-fitted", tmp_path / "_out.work/fitted")
    model = on_duckdb.fit(*inputs("format-1"), output=tmp_path / "out")
    assert (model.summary["rounds"], ref.by_edge(model.edges)) == (1, pytest.approx(STAR))


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_run_that_was_killed_among_its_batches(on_duckdb, tmp_path, no_wait, is_damaged):
    shutil.copytree(DATA / "format-1-parts", tmp_path, dirs_exist_ok=True)
    for file in tmp_path.glob("_out.work/**/*.parquet") if is_damaged else ():
        sound = file.read_bytes()
        file.write_bytes(sound[:150] + bytes(100) + sound[250:])
    model = on_duckdb.fit(*inputs("format-1-parts"), by="hour", output=tmp_path / "out")
    assert is_damaged or (model.summary["warm_start"], model.summary["rounds"]) == (True, 1)
    assert_allclose(by_hour(model.edges_by, (4, 6, 6)), hourly_flows(), atol=1e-4)
    assert not (tmp_path / "_out.work").exists()


def test_the_fits_that_evaluate_kept(on_duckdb, tmp_path):
    stored = DATA / "format-1-commands"
    shutil.copytree(stored / "_out.work", tmp_path / "_out.work")
    options = {"cost_column": "cost", "structure": True, "sample_share": 0.5}
    found = on_duckdb.evaluate(stored / "counts.csv", output=tmp_path / "out", **options).summary
    before = json.loads((stored / "scores/summary.json").read_text())
    for method, errors in before["metrics"].items():
        # A seed drew another sample then, as the changelog says.
        is_same = found["metrics"][method]["kl"] == pytest.approx(errors["kl"], abs=1e-5)
        assert is_same or method == "choicerank_sample"
    assert found["fits"]["choicerank"]["rounds"] == 1 < before["fits"]["choicerank"]["rounds"]
    assert not (tmp_path / "_out.work").exists()


@pytest.mark.parametrize("version", ["1.0", "1.6", "1.13"])
def test_a_swap_that_was_killed_is_finished(on_duckdb, tmp_path, no_wait, version):
    shutil.copytree(DATA / f"format-1-killed-{version}", tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    with pytest.raises(NotConvergedError):
        on_duckdb.fit(*inputs("format-1-exit"), output=out, max_rounds=1)
    assert json.loads((out / "summary.json").read_text())["version"] == f"{version}.0"
    if version == "1.13":
        assert_allclose(by_hour(out / "edges_by", (4, 6, 6)), hourly_flows(), atol=1e-4)
    else:
        assert ref.by_edge(out / "edges") == pytest.approx(STAR)
    on_duckdb.fit(*inputs("format-1"), output=out, overwrite=True)
    assert [x.name for x in tmp_path.iterdir()] == ["out"]
    assert sorted(x.name for x in out.iterdir()) == ["edges", "summary.json", "vertices"]


@pytest.mark.distributed
def test_tables_in_a_catalog(spark, tmp_path):
    spark.sql(f"CREATE DATABASE stored LOCATION '{tmp_path}'")
    try:
        for folder in (DATA / "format-1-tables/tables").iterdir():
            spark.read.parquet(str(folder)).write.saveAsTable(f"stored.{folder.name}")
        given, case = inputs("format-1-parts"), case_of("format-1-parts")
        model = fit(*given, sum_repeats=True, output="table:stored.kept")
        assert model.summary["warm_start"]
        shares = ref.shares(case.weights, ref.newton(case))
        assert_allclose(ref.matrix(model.edges, 6), shares, atol=1e-6)
        assert spark.sql("SHOW TABLES IN stored LIKE 'kept*'").count() == 3
        with pytest.raises(NotConvergedError):
            fit(*inputs("format-1-exit"), output="table:stored.waiting", max_rounds=1)
        for name in ("whole", "waiting"):
            model = load(f"table:stored.{name}")
            assert model.summary["version"] == "1.13.0"
            assert_allclose(by_hour(model.edges_by, (4, 6, 6)), hourly_flows(), atol=1e-4)
    finally:
        spark.sql("DROP DATABASE stored CASCADE")
