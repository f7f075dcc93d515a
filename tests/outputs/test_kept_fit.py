"""A converged fit is never made twice, whatever happens while it is written."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from choicerank_spark import evaluate, fit, invert_steady_state
from choicerank_spark.core.uncertainty import gibbs
from choicerank_spark.outputs.publishing import Output
from choicerank_spark.outputs.sinks import FolderSink
from choicerank_spark.run import fitting
from tests import reference as ref
from tests.core.weights.test_structure import shaped

pytestmark = [pytest.mark.stores, pytest.mark.loss]
CASE = ref.planted(1, nodes=8)
SHARES = ref.shares(CASE.weights, ref.newton(CASE))


@pytest.fixture
def tables(spark, tmp_path):
    return CASE.write(tmp_path / "in")


@pytest.fixture
def failing(monkeypatch):
    def run(function, *inputs, at=(Output, "publish"), **options):
        def full(*_):
            raise OSError("No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(*at, full)
            with pytest.raises(OSError, match="No space"):
                function(*inputs, **options)

    return run


@pytest.fixture
def no_engine(monkeypatch):
    return lambda: monkeypatch.setattr(
        fitting, "open_engine", lambda *_: pytest.fail("fitted again")
    )


@pytest.mark.parametrize(("engine", "kind"), [("local", "tables"), ("sql", "folder")])
def test_the_same_command_goes_straight_to_writing(
    spark, tmp_path, failing, no_engine, engine, kind
):
    vertices = ref.write(tmp_path / "in/v", {"id": ["hub", "a", "b"], "traffic": [8, 2, 6]})
    edges = ref.write(tmp_path / "in/e", {"src": ["hub"] * 4, "dst": ["a", "a", "b", "b"]})
    output = tmp_path / "out" if kind == "folder" else "table:unwritten"
    options = {"output": output, "engine": engine, "groups": kind == "tables"}
    failing(fit, vertices, edges, **options)
    no_engine()
    model = fit(vertices, edges, **options)
    assert ref.by_edge(model.edges) == pytest.approx({("hub", "a"): 0.3, ("hub", "b"): 0.7})
    assert model.summary["resumed_after"] == model.summary["rounds"] > 0
    assert "repeated_edges" in [item["kind"] for item in model.summary["adjustments"]]
    assert model.summary["engine"] == engine
    assert not (tmp_path / "_out.work").exists()
    left = [row.tableName for row in spark.sql("SHOW TABLES LIKE 'unwritten*'").collect()]
    assert len(left) == (3 if kind == "tables" else 0)
    for name in left:
        spark.sql(f"DROP TABLE {name}")


def test_learnt_flows_are_kept_too(spark, tmp_path, tables, failing, no_engine):
    options = {"output": "table:learnt", "structure": True, "count_interval": 0.9}
    failing(fit, *tables, **options)
    no_engine()
    model = fit(*tables, **options)
    assert_allclose(ref.matrix(model.edges, 8), shaped(CASE), atol=1e-6)
    assert model.edges.columns[-2:] == ["count_low", "count_high"]
    left = [row.tableName for row in spark.sql("SHOW TABLES LIKE 'learnt*'").collect()]
    assert len(left) == 3
    for name in left:
        spark.sql(f"DROP TABLE {name}")


def test_invert_and_evaluate_too(spark, tmp_path, failing, no_engine):
    shares = ref.write(tmp_path / "in/v", {"id": [0, 1], "traffic": [0.25, 0.75]})
    edges = ref.write(
        tmp_path / "in/e", {"src": [0, 0, 1, 1], "dst": [0, 1, 0, 1], "count": [1, 3, 3, 9]}
    )
    failing(invert_steady_state, shares, edges, output=tmp_path / "inverted")
    failing(evaluate, edges, output=tmp_path / "scores")
    no_engine()
    model = invert_steady_state(shares, edges, output=tmp_path / "inverted")
    assert ref.by_edge(model.edges)[0, 1] == pytest.approx(0.75)
    kl = evaluate(edges, output=tmp_path / "scores").metrics["choicerank"]["kl"]["mean"]
    assert kl == pytest.approx(0.25 * ref.np.log(0.25 * 18 / 5) + 0.75 * ref.np.log(0.75 * 18 / 13))


def test_a_failure_in_the_draws_keeps_the_fit_and_a_later_one_keeps_the_draws(
    tables, tmp_path, failing, no_engine
):
    options = {"output": tmp_path / "out", "interval": 0.9, "draws": 100}
    failing(fit, *tables, at=(gibbs, "credible_intervals"), **options)
    failing(fit, *tables, **options)
    no_engine()
    model = fit(*tables, **options)
    assert_allclose(ref.matrix(model.edges, 8), SHARES, atol=1e-6)
    assert (ref.matrix(model.edges, 8, "probability_low") <= SHARES + 1e-9).all()
    # A fit that began again would have ended at its first converged round.
    assert model.summary["history"][-2]["l1_change"] < 1e-8


@pytest.mark.parametrize("change", ["inputs", "alpha", "restart", "damage"])
def test_another_command_makes_its_own_fit(tables, tmp_path, failing, change):
    failing(fit, *tables, output=tmp_path / "out")
    case = ref.planted(2, nodes=8) if change == "inputs" else CASE
    options = {"alpha": {"alpha": 3}, "restart": {"restart": True}}.get(change, {})
    if change == "damage":
        next(tmp_path.glob("_out.work/fitted/nodes/*.parquet")).unlink()
    model = fit(*case.write(tmp_path / "in"), output=tmp_path / "out", **options)
    assert model.summary["resumed_after"] == 0
    expected = ref.shares(case.weights, ref.newton(case, alpha=options.get("alpha", 2)))
    assert_allclose(ref.matrix(model.edges, 8), expected, atol=1e-6)


def test_a_tighter_tolerance_goes_on_from_it(tables, tmp_path, failing):
    failing(fit, *tables, output=tmp_path / "out", tol=1e-2)
    model = fit(*tables, output=tmp_path / "out")
    assert 0 < model.summary["resumed_after"] < model.summary["rounds"]
    assert_allclose(ref.matrix(model.edges, 8), SHARES, atol=1e-6)


def test_the_checkpoint_folder_takes_it_if_the_outputs_store_is_down(tables, tmp_path, failing):
    options = {"output": tmp_path / "out", "checkpoint_dir": tmp_path / "state"}
    failing(fit, *tables, at=(FolderSink, "write"), **options)
    summary = fit(*tables, **options).summary
    assert summary["rounds"] == summary["resumed_after"] + 1


def test_a_fit_that_version_1_1_kept_still_serves(spark, tmp_path):
    stored = Path(__file__).parents[1] / "data"
    shutil.copytree(stored / "format-1-fitted", tmp_path / "_out.work" / "fitted")
    tables = stored / "format-1" / "vertices.csv", stored / "format-1" / "edges.csv"
    model = fit(*tables, output=tmp_path / "out")
    assert model.summary["resumed_after"] == 2
    assert ref.by_edge(model.edges)["hub", "a"] == pytest.approx(0.3)
