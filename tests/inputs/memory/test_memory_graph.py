"""pandas, Polars and Arrow in `fit_in_memory`."""

import sys

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from choicerank_spark import InputError, fit, fit_in_memory
from tests import reference as ref
from tests.platforms import tools

CASE = ref.planted(3, nodes=40, weighted=True)
EXACT = ref.shares(CASE.weights, ref.newton(CASE))
NAMES = [f"s{k}" for k in range(40)]
SRC, DST = CASE.weights.nonzero()
EDGES = {
    "src": [NAMES[k] for k in SRC],
    "dst": [NAMES[k] for k in DST],
    "weight": CASE.weights[SRC, DST],
}
VERTICES = {"id": NAMES, "traffic_in": CASE.arrivals, "traffic_out": CASE.departures}
STAR = nx.DiGraph([("hub", "a"), ("hub", "b")])


def shuffled(values, seed):
    return pd.Series(values, NAMES).sample(frac=1, random_state=seed)


@pytest.mark.parametrize("form", ["networkx", "matrix", "table"])
def test_series_are_matched_by_label(form):
    matrix = pd.DataFrame(CASE.weights, NAMES, NAMES)
    graph = {
        "networkx": nx.from_pandas_adjacency(matrix, nx.DiGraph),
        "matrix": matrix.sort_index().sample(frac=1, axis=1, random_state=0),
        "table": pd.DataFrame(EDGES),
    }[form]
    traffic = shuffled(CASE.arrivals, 1), shuffled(CASE.departures, 2)
    model = fit_in_memory(graph, *traffic, weight="weight")
    order = [list(model.ids).index(name) for name in NAMES]
    assert model.probabilities.toarray()[np.ix_(order, order)] == pytest.approx(EXACT, abs=1e-6)


def test_costs_are_matched_by_label():
    cost = pd.DataFrame(
        {"b": [0, 0, 0], "hub": [0, 0, 0], "a": [0, np.log(2), 0]}, ["b", "hub", "a"]
    )
    model = fit_in_memory(STAR, [0, 5, 5], [10, 0, 0], cost=cost, cost_decay=1)
    assert model.strengths[1] > 1.5 * model.strengths[2]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_in_and_tables_out(make):
    edges, vertices = make(EDGES), make(VERTICES)
    for model in (fit_in_memory(edges, vertices), fit_in_memory(vertices, edges)):
        assert type(model.edges) is type(model.vertices) is type(edges)
        found = {k: np.asarray(model.edges[k]).tolist() for k in ("src", "dst", "probability")}
        src, dst = ([NAMES.index(x) for x in found[end]] for end in ("src", "dst"))
        assert (len(src), found["probability"]) == (
            len(SRC),
            pytest.approx(EXACT[src, dst], abs=1e-6),
        )


def test_the_tables_are_those_of_fit(spark, tmp_path):
    vertices = pd.DataFrame(VERTICES).assign(lat=np.arange(40) / 50, lon=np.arange(40) % 7 / 9)
    vertices = vertices.rename(columns={"id": "Stop"}).iloc[1:]
    edges = pd.concat([pd.DataFrame(EDGES).query("src != 's0' and dst != 's0'")] * 2)
    options = {"id_column": "stop", "cost_decay": 0.01, "count_interval": 0.9}
    ours, theirs = fit_in_memory(edges, vertices, **options), fit(vertices, edges, **options)
    for name, keys in (("vertices", ["id"]), ("edges", ["src", "dst"])):
        tables = getattr(ours, name), getattr(theirs, name).toPandas()
        pd.testing.assert_frame_equal(
            *(x.sort_values(keys, ignore_index=True) for x in tables), check_dtype=False, rtol=1e-5
        )
    ours.to_report(tmp_path / "r.html")
    assert '"places":[[' in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_rows_come_back_in_the_order_given(make):
    rng = np.random.default_rng(0)
    edges, vertices = (
        pa.table(x).take(rng.permutation(len(x[next(iter(x))]))).to_pydict()
        for x in (EDGES, VERTICES)
    )
    model = fit_in_memory(make(edges), make(vertices), count_interval=0.9)
    assert np.asarray(model.vertices["id"]).tolist() == vertices["id"]
    src, dst = ([NAMES.index(x) for x in edges[end]] for end in ("src", "dst"))
    assert np.asarray(model.edges["probability"]) == pytest.approx(EXACT[src, dst], abs=1e-6)


def test_a_pandas_index_is_kept_where_the_rows_are_the_same():
    edges = pd.DataFrame(EDGES).sample(frac=1, random_state=0)
    vertices = pd.DataFrame(VERTICES).set_index("id")
    model = fit_in_memory(edges, vertices)
    aligned = edges.assign(p=model.edges.probability).sort_index()
    assert list(aligned.p) == pytest.approx(EXACT[SRC, DST], abs=1e-6)
    assert list(model.vertices.index) == NAMES
    assert len(model.vertices.merge(vertices.reset_index(), on="id")) == 40
    merged = fit_in_memory(pd.concat([edges, edges]), vertices).edges
    assert list(merged.index) == list(range(len(SRC)))
    # As many rows as were given, and not the same ones.
    others = pd.DataFrame({"id": ["b", "Total", "hub"], "traffic": [6, 14, 8]}, [7, 8, 9])
    for graph in (nx.to_pandas_edgelist(STAR, "src", "dst"), STAR):
        assert list(fit_in_memory(graph, others).vertices.index) == [0, 1, 2]


def test_a_table_of_edges_with_matrices_and_series():
    cost, flag = np.random.default_rng(0).random((2, 40, 40))
    sample = pd.DataFrame({"a": EDGES["src"], "b": EDGES["dst"], "n": CASE.counts[SRC, DST]})
    as_frames = {"cost": pd.DataFrame(cost, NAMES, NAMES), "alpha": shuffled([3.0] * 40, 0)}
    model = fit_in_memory(
        pd.DataFrame(EDGES).assign(x=flag[SRC, DST]),
        pd.DataFrame(VERTICES),
        sample=sample,
        sample_columns="a,b,n",
        features={"flag": "x"},
        **as_frames,
    )
    expected = fit_in_memory(
        *CASE.args, sample=CASE.counts, cost=cost, features={"flag": flag}, alpha=3
    )
    found, wanted = (x.summary["sample"]["coefficients"] for x in (model, expected))
    assert found == pytest.approx(wanted, abs=1e-3)
    assert model.probabilities.toarray() == pytest.approx(
        expected.probabilities.toarray(), abs=1e-4
    )


def test_a_matrix_with_a_table_of_vertices_and_what_it_cannot_take():
    vertices = pd.DataFrame({"id": ["b", "hub", "a", "b"], "traffic": ["1", "8", "2", "5,0"]})
    model = fit_in_memory(STAR, vertices, sum_repeats=True)
    assert list(model.edges.probability) == pytest.approx([0.3, 0.7])
    with pytest.raises(InputError, match="edges_where is for a table of edges"):
        fit_in_memory(STAR, vertices, edges_where="kind=link")
    with pytest.raises(InputError, match="Give both the graph and the traffic"):
        fit_in_memory(STAR)
    with pytest.raises(InputError, match=r"maximum.likelihood"):
        fit_in_memory(STAR, [1, 0, 7], [8, 0, 0], alpha=1, beta=0, set_aside=False)


def test_whole_floats_are_ids():
    edges = pd.DataFrame({"src": [1, 1], "dst": [2.0, 3.0]})
    model = fit_in_memory(edges, pd.Series({3.0: 6, 1.0: 8, 2.0: 2}))
    assert model.edges.dst.dtype.kind == "i"
    assert list(model.edges.probability) == pytest.approx([0.3, 0.7])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_keys_that_are_no_node_are_named(kind):
    summary = fit_in_memory(STAR, kind({"hub": 8, "z": 16, "a": 2, "b": 6})).summary
    assert "no node, e.g. 'z'" in summary["warnings"][1]
    assert summary["traffic_changed"]["set_aside"] == pytest.approx(0.5)
    with pytest.raises(InputError, match=r"no node, e\.g\. 'a ', and none for 'a'.* or spacing"):
        fit_in_memory(STAR, kind({"hub": 8, "a ": 2, "b": 6}))
    with pytest.raises(InputError, match="share no id"):
        fit_in_memory(STAR, kind({"x": 8, "y": 2}))
    with pytest.raises(InputError, match="share no id"):
        fit_in_memory(STAR, kind({2: 8, 1: 2, 0: 6}))


def test_labels_that_cannot_be_matched_are_not_passed_over_in_silence():
    views = pd.Series([8, 2, 6], ["hub", "a", "b"])
    with pytest.raises(InputError, match="matched by position"):
        fit_in_memory(nx.to_numpy_array(STAR), views, views.sort_index())
    with pytest.raises(InputError, match="more than one value for 'a'"):
        fit_in_memory(STAR, pd.Series([8, 2, 6], ["hub", "a", "a"]))


def test_an_empty_zone_is_left_out_as_by_ipf():
    rng = np.random.default_rng(0)
    seed, arrivals, departures = rng.random((6, 6)) + 0.1, *rng.dirichlet([9] * 6, 2) * 100
    arrivals[2] = departures[2] = 0
    arrivals *= departures.sum() / arrivals.sum()
    model, table = fit_in_memory(seed, arrivals, departures, alpha=1, beta=0), seed.copy()
    for _ in range(200):
        table *= (departures / np.maximum(table.sum(1), 1e-300))[:, None]
        table *= arrivals / table.sum(0)[None, :].clip(1e-300)
    assert model.expected_counts.toarray() == pytest.approx(table, abs=1e-5)
    assert model.summary["adjustments"][0]["examples"] == [2]


def test_an_analyst_needs_no_spark():
    done = tools.run(sys.executable, tools.program("without_pyspark"), code=1)
    assert done.stdout.splitlines() == ["[1.0, 0.6, 1.4]", "[0.3, 0.7]"]
    assert "pip install pyspark 'pandas<3'" in done.stderr  # Spark does not support pandas 3
    assert "fit_in_memory" in done.stderr.splitlines()[-1]
