"""Structure, samples and ranges on every engine, and from users' files."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyspark import cloudpickle

from choicerank_spark import InputError, NotConvergedError, fit, fit_in_memory, prepare
from choicerank_spark.core.weights import structure
from choicerank_spark.engines import neighbours
from choicerank_spark.engines.arrays.local import LocalEngine
from choicerank_spark.storage.workspace import Workspace
from tests import reference as ref
from tests.core.weights.test_cost_decay import priced, solved
from tests.core.weights.test_sample_learning import described
from tests.core.weights.test_structure import shaped
from tests.engines.test_engines import engines, sized
from tests.platforms import tools


def sample_table(path, seen):
    src, dst = np.nonzero(seen)
    return ref.write(path, {"src": src, "dst": dst, "count": seen[src, dst]})


def assert_same(model, expected, atol):
    nodes = len(expected.ids)
    assert_allclose(ref.matrix(model.edges, nodes), expected.probabilities.toarray(), atol=atol)
    for name, bound in zip(("count_low", "count_high"), expected.count_interval, strict=True):
        assert_allclose(ref.matrix(model.edges, nodes, name), bound.toarray(), atol=1)


@engines(in_ci="sql")
def test_structure_and_ranges(fit_on_engine, tmp_path):
    case = ref.planted(2, nodes=30, density=0.1, weighted=True)
    options = {"structure": True, "count_interval": 0.9}
    expected = fit_in_memory(*case.args, **options)
    start = ref.write(tmp_path / "start", {"id": np.arange(30), "strength": expected.strengths})
    model = fit_on_engine(*case.write(tmp_path), warm_start=start, **options)
    assert_allclose(ref.matrix(model.edges, 30), shaped(case), atol=1e-6)
    assert_same(model, expected, 1e-6)
    columns = list(ref.rows_of(model.edges)[0])
    assert columns[2:] == ["probability", "expected_count", "count_low", "count_high"]


@pytest.mark.slow
def test_bounded_structure_on_the_cluster(spark, monkeypatch):
    monkeypatch.setattr(structure, "BASE_LOOKUPS", 0)
    monkeypatch.setattr(structure, "LOOKUPS_PER_EDGE", 50)
    links = ref.planted(1, nodes=200, density=0.6).weights
    edges = spark.createDataFrame(np.argwhere(links).tolist(), "src int, dst int")
    workspace = Workspace(spark)
    found, search = neighbours.with_structure(
        replace(sized(200, 1, spark), structure=True), edges, workspace
    )
    error = (ref.matrix(found, 200, "overlap") - ref.structure(links)[0])[links > 0]
    workspace.close()
    assert search == structure.NeighbourLimit(50, np.count_nonzero(links))
    assert abs(error.mean()) < 0.02
    assert 0.03 < error.std() < 0.07


@engines(in_ci="blocks")
def test_a_sample_gives_what_it_does_in_memory(
    request, engine, fit_on_engine, tmp_path, monkeypatch
):
    case, minutes, flag = described(nodes=30, scatter=2)
    seen, (vertices, edges), on = ref.thin(case.counts, 0.03), case.tables(), case.weights > 0
    tables = (
        ref.write(tmp_path / "v", vertices),
        ref.write(tmp_path / "e", edges | {"minutes": minutes[on], "flag": flag[on] > 0}),
    )
    collected = []
    options = {"cost_column": "minutes", "feature_columns": ["flag"], "count_interval": 0.9}
    if engine != "local":
        frame_type = type(request.getfixturevalue("spark").range(1))
        real = frame_type.collect
        monkeypatch.setattr(
            frame_type, "collect", lambda x: collected.append(real(x)) or collected[-1]
        )
    model = fit_on_engine(*tables, sample=sample_table(tmp_path / "s", seen), **options)
    expected = fit_in_memory(
        *case.args, sample=seen, cost=minutes, features={"flag": flag}, count_interval=0.9
    )
    assert_same(model, expected, 1e-4)
    found, wanted = (x.summary["sample"]["coefficients"] for x in (model, expected))
    assert found == pytest.approx(wanted, rel=1e-2)
    # Only histograms reach the driver, whose bins do not grow with the graph.
    assert {rows[0].__fields__[0] for rows in collected if len(rows) > 10} <= {"bin", "size"}


@engines()
def test_mean_cost(fit_on_engine, tmp_path):
    case, costs = priced()
    vertices, edges = case.tables()
    edges = ref.write(tmp_path / "e", edges | {"cost": costs[case.weights > 0]})
    target = solved(case, costs, 0.4)[1]
    model = fit_on_engine(ref.write(tmp_path / "v", vertices), edges, mean_cost=target)
    assert model.summary["costs"]["decay"] == pytest.approx(0.4, rel=1e-4)


def test_a_log_of_clicks_and_a_crawl_with_positions_and_kinds(on_either, tmp_path):
    rng, links = np.random.default_rng(0), ref.planted(1, 40, density=0.5).weights
    place, kind = (
        rng.integers(1, 40, links.shape) / 4,
        rng.choice(3, links.shape, p=[0.6, 0.2, 0.2]),
    )
    case = ref.drawn(links * np.exp(-0.2 * place + np.array([0, -1, 0.5])[kind]), 2000)
    kinds, pairs = ["body", "<nav' --", ""], np.argwhere(links)
    rows = [f"/{i};/{j};{place[i, j]};{kinds[kind[i, j]]}".replace(".", ",") for i, j in pairs]
    # One link is listed twice, with the weights that keep it as it was.
    rows = [f"{row};2" for row in rows[1:]] + [f"{rows[0]};1"] * 2
    (tmp_path / "e.csv").write_text("\n".join(["From;To;Link position;Kind;weight", *rows]))
    seen = ref.thin(case.counts, 0.2)
    clicks = [f"/{i},/{j}" for i, j in pairs for _ in range(seen[i, j])] + ["/0,/gone"] * 3
    (tmp_path / "s.csv").write_text("\n".join(["From,To", *clicks]))
    vertices = ref.write(tmp_path / "v", case.tables(name="/{}".format)[0])
    options = {"src_column": "From", "dst_column": "To", "feature_columns": "Link position, Kind"}
    model = on_either.fit(
        vertices,
        tmp_path / "e.csv",
        sample=tmp_path / "s.csv",
        output=tmp_path / "o",
        report=True,
        **options,
    )
    found = model.summary["sample"]
    truth = {"Link position": -0.2, "Kind=<nav' --": -1, "Kind=": 0.5}
    assert {k: found["coefficients"][k] for k in truth} == pytest.approx(truth, rel=0.12)
    assert (found["transitions"], found["transitions_off_graph"]) == (seen.sum(), 3)
    notes = {item["kind"]: item.get("examples") for item in model.summary["adjustments"]}
    assert (notes["sample_off_graph"], notes["categories"][0]) == ([["/0", "/gone"]], "body")
    assert "Kind=&lt;nav&#x27; --" in (tmp_path / "o" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [2, 8, 16, 24])
def test_an_interrupted_fit_goes_on_with_what_it_had_learnt(spark, tmp_path, rounds):
    case = ref.flights()
    seen = ref.thin(case.counts, 0.01)
    sample = prepare(sample_table(tmp_path / "s", seen), format="counts", output=tmp_path / "p")
    tables, options = case.write(tmp_path), {"output": tmp_path / "out", "checkpoint_seconds": 0}
    with pytest.raises(NotConvergedError):
        fit(*tables, sample=sample, max_rounds=rounds, **options)
    with pytest.raises(InputError, match="comes from other inputs"):
        fit(*tables, sample=sample.edges.limit(99), **options)
    model = fit(*tables, sample=tmp_path / "p", count_interval=0.9, **options)
    assert rounds - 1 <= model.summary["resumed_after"] <= rounds
    at_once = fit_in_memory(*case.args, sample=seen).probabilities.toarray()
    assert_allclose(ref.matrix(model.edges, 305), at_once, atol=1e-4)
    assert len(model.summary["sample"]["held_out"]["log_loss"]) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_columns": "dst,src"}, "2 would be with their ends swapped"),
        ({"sample_columns": "a,b"}, "sample has no column 'a'.* --sample-columns"),
        ({"feature_columns": "rank"}, "edges has no column 'rank'.* --feature-columns"),
        ({"feature_columns": "gap"}, r"edges, column 'gap': feature is missing .* 0 → 2"),
    ],
)
def test_check_refuses_what_fit_would(on_either, tmp_path, options, message):
    vertices = ref.write(tmp_path / "v", {"id": [0, 1, 2], "traffic": [8, 2, 6]})
    edges = ref.write(tmp_path / "e", {"src": [0, 0], "dst": [1, 2], "gap": [1.5, None]})
    options = {"sample_columns": "src,dst", **options}
    with pytest.raises(InputError, match=message):
        on_either.check(vertices, edges, sample=edges, **options)


def test_categories_that_look_alike_are_warned_of(on_either, tmp_path):
    vertices = ref.write(tmp_path / "v", {"id": [0, 1, 2], "traffic": [8, 2, 6]})
    edges = ref.write(tmp_path / "e", {"src": [0, 0], "dst": [1, 2], "kind": ["Menu", "menu"]})
    found = on_either.check(vertices, edges, sample=edges, feature_columns="kind")
    assert "look alike, 'Menu', 'menu'" in " ".join(found["warnings"])


def test_formulas_on_edges_need_no_package_on_the_executors(monkeypatch, tmp_path):
    formulas = []

    def recording(real):
        def method(engine, formula, *rest):
            formulas.append(cloudpickle.dumps(formula))
            return real(engine, formula, *rest)

        return method

    for name in ("set_weights", "edge_totals", "sum_edges", "export_edges"):
        monkeypatch.setattr(LocalEngine, name, recording(getattr(LocalEngine, name)))
    case, costs = priced()
    fit_in_memory(
        case.weights * 2, *case.args[1:], cost=costs, sample=case.counts, count_interval=0.9
    )
    with pytest.raises(InputError):
        fit_in_memory(*case.args, cost=costs, mean_cost=0)
    (tmp_path / "formulas").write_bytes(cloudpickle.dumps(formulas))
    program = tools.program("load_without_the_package")
    assert tools.run(sys.executable, program, tmp_path / "formulas").stdout == f"{len(formulas)}\n"
