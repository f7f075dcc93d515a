"""One test for each method of `Engine`, on every engine, against dense NumPy."""

import contextlib
import inspect
import threading
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from choicerank_spark.core.engine import Engine, Maximum
from choicerank_spark.core.notes import Notes
from choicerank_spark.engines import transfer
from choicerank_spark.engines.arrays.dense import DenseEngine
from choicerank_spark.engines.choose import EngineChoice, open_engine
from choicerank_spark.inputs.graph.checking import checked_graph
from choicerank_spark.inputs.sources.reader import Reader
from choicerank_spark.options.settings import Settings
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.storage.backends import Backend
from choicerank_spark.storage.workspace import Workspace
from tests import reference as ref

CASE = ref.planted(3, nodes=30, density=0.03, weighted=True)
WEIGHTS, IS_EDGE = CASE.weights, CASE.weights > 0
X = np.random.default_rng(0).permutation(30) - 4.0  # the column `x`
GROUPS = connected_components(WEIGHTS.T @ WEIGHTS)[1]
ENGINES = [
    "local",
    *(pytest.param(x, marks=pytest.mark.distributed) for x in ("blocks", "sql", "graphframes")),
]


@contextlib.contextmanager
def dense_engine():
    """Open the layout that `local` has for a matrix in memory."""
    src, dst = np.nonzero(WEIGHTS)
    edges = {"src": src, "dst": dst, "weight": WEIGHTS[IS_EDGE], "cost": WEIGHTS[IS_EDGE]}
    nodes = {"traffic_in": X + 4, "traffic_out": CASE.departures}
    with contextlib.closing(DenseEngine(range(30), nodes, edges)) as engine:
        yield engine, ""


@contextlib.contextmanager
def laid_out(request, name):
    """Yield an engine that holds `CASE`, and a function that makes a table of what it exports."""
    spark = None if name in ("local", "dense") else request.getfixturevalue("spark")
    with contextlib.closing(Workspace(spark)) as workspace:
        backend = Backend.of(workspace)
        vertices, edges = CASE.tables()
        tables = (
            backend.relation(pa.table(x))
            for x in (vertices | {"traffic_in": X + 4}, edges | {"cost": edges["weight"]})
        )
        graph = checked_graph(*tables, Settings(), Reader(backend, TextOptions(), Notes()))
        opening = open_engine(EngineChoice(name, ""), graph, backend, Notes(), partitions=3)
        with dense_engine() if name == "dense" else opening as (engine, _):
            engine.assign(lambda v: {"x": v.traffic_in - 4})
            yield engine, partial(transfer.to_backend, backend)


@pytest.fixture(
    scope="module",
    params=[*ENGINES, "dense"],
)
def exporting(request):
    with laid_out(request, request.param) as both:
        yield both


@pytest.fixture(scope="module")
def opened(exporting):
    """An engine, and a function that reads one of its columns in the nodes' order."""
    engine, table = exporting

    def read(name):
        found = ref.by_id(table(engine.export([name])), name)
        return np.array([found[k] for k in range(30)])

    return engine, read


def scaled(weights):
    """Return the weights that messages use: each source's largest is 1."""
    return weights / np.maximum(weights.max(axis=1, keepdims=True), 1e-300)


def test_every_method_has_a_test():
    methods = {name for name, x in vars(Engine).items() if inspect.isfunction(x) and name[0] != "_"}
    assert len(methods) > 10
    assert {f"test_{name}" for name in methods} <= globals().keys()


def test_assign(opened):
    engine, read = opened
    engine.assign(lambda v: {"a": v["x"] + 1, "b": 7.0})
    engine.assign(lambda v: {"a": v["b"], "b": v["a"]})  # each reads the table as it was
    assert_allclose([read("a"), read("b")], [np.full(30, 7), X + 1])


def test_has(opened):
    engine, _ = opened
    engine.assign(lambda v: {"constant": 1.0})
    assert all(map(engine.has, ("x", "constant", "in_degree")))
    assert not engine.has("absent")


def test_rename(opened):
    engine, read = opened
    engine.assign(lambda v: {"old": 2 * v["x"], "new": 0.0})
    engine.rename("old", "new")
    assert not engine.has("old")
    assert_allclose(read("new"), 2 * X)


def test_drop(opened):
    engine, _ = opened
    engine.assign(lambda v: {"a": v["x"], "b": 1.0})
    engine.drop("a", "b", "absent")
    assert [engine.has(name) for name in "abx"] == [False, False, True]


def test_node_totals(opened):
    found = opened[0].node_totals(lambda v: {"sum": v["x"], "nodes": 1.0, "most": Maximum(-v["x"])})
    assert found == pytest.approx({"sum": X.sum(), "nodes": 30, "most": 4})


def test_histogram(opened):
    found = opened[0].histogram(lambda v: {"bin": np.floor(v["x"] / 10), "mass": v["x"] + 5})
    assert found == pytest.approx({k: (X + 5)[k == X // 10].sum() for k in (-1, 0, 1, 2)})


def test_top_nodes(opened):
    engine, _ = opened
    assert engine.top_nodes(lambda v: v["x"], 2) == [(X.argmax(), 25), (X.argsort()[-2], 24)]
    assert [score for _, score in engine.top_nodes(lambda v: -v["x"], 9)] == [4, 3, 2, 1]


def test_find_groups(opened):
    engine, read = opened
    engine.find_groups()
    found = read("group")
    assert ((found[:, None] == found) == (GROUPS[:, None] == GROUPS)).all()
    assert 1 < GROUPS.max() < 29


def test_group_totals(opened):
    engine, read = opened
    engine.find_groups()
    engine.group_totals(lambda v: {"in_group": v["x"]})
    assert_allclose(read("in_group"), np.bincount(GROUPS, X)[GROUPS])


def owners(strengths):
    """Return each node's owner, or −1 if it has none."""
    flows = CASE.departures[:, None] * ref.shares(WEIGHTS, strengths)
    flows[IS_EDGE.sum(axis=1) < 2] = 0
    return np.where(flows.any(axis=0), flows.argmax(axis=0), -1)


def test_owner_totals(opened):
    engine, read = opened
    engine.assign(lambda v: {"strength": v["x"] + 5, "departures": v.traffic_out})
    engine.run_phases(with_hessian=True)
    engine.assign(lambda v: {"coupling": v.owner_term * v["x"]})
    engine.owner_totals(lambda v: {"sum": v["x"], "nodes": 1.0})
    owner = np.where(X > 0, owners(X + 5), -1)
    together = (owner[:, None] == owner) & (owner >= 0)
    assert together.sum(axis=1).max() > 1
    assert_allclose([read("sum"), read("nodes")], [together @ X, together.sum(axis=1)])


def test_run_phases(opened):
    engine, read = opened
    engine.assign(lambda v: {"strength": v["x"] + 5, "departures": v.traffic_out})
    engine.run_phases(with_hessian=True)
    w = scaled(WEIGHTS)
    normaliser = w @ (X + 5)
    gamma = CASE.departures / normaliser
    terms, owner = (gamma / normaliser)[:, None] * w**2, owners(X + 5)
    expected = {
        "normaliser": normaliser,
        "gamma_sum": gamma @ w,
        "hessian_term": terms.sum(axis=0),
        "owner_term": terms[owner, np.arange(30)] * (owner >= 0),
    }
    assert_allclose([*map(read, expected)], [*expected.values()], rtol=1e-6)


def test_gather(opened):
    engine, read = opened
    engine.gather("x", "weighted", "weighted")
    engine.gather("x", "largest", "max")
    largest = np.where(IS_EDGE.any(axis=1), np.where(IS_EDGE, X, -np.inf).max(axis=1), 0)
    assert_allclose([read("weighted"), read("largest")], [scaled(WEIGHTS) @ X, largest], atol=1e-6)


def test_edge_totals(opened):
    found = opened[0].edge_totals(
        lambda edge: {"sum": edge("src_x") * edge("cost") * edge("dst_x")}
    )
    assert found == pytest.approx({"sum": X @ WEIGHTS @ X})


@pytest.mark.parametrize(("end", "axis"), [("src", 1), ("dst", 0)])
def test_sum_edges(opened, end, axis):
    engine, read = opened
    engine.sum_edges(lambda edge: {"sum": edge("w") * (edge("src_x") - edge("dst_x"))}, end)
    assert_allclose(read("sum"), (scaled(WEIGHTS) * (X[:, None] - X)).sum(axis=axis), atol=1e-6)


def test_set_weights(opened):
    engine, read = opened
    engine.set_weights(lambda edge: edge("dst_x") / 10)
    engine.sum_edges(lambda edge: {"sum": edge("w")}, "dst")
    found = read("max_log_weight"), read("sum")
    engine.set_weights(lambda edge: np.log(edge("weight")))  # as the other tests expect
    weights = IS_EDGE * np.exp(X / 10)
    largest = np.log(np.where(IS_EDGE.any(axis=1), weights.max(axis=1), 1))
    assert_allclose(found, [largest, scaled(weights).sum(axis=0)], atol=1e-6)


def test_export(exporting):
    engine, table = exporting
    nodes = table(engine.export(["x"]))
    assert sorted(nodes.columns) == ["id", "node", "x"]
    assert ref.by_id(nodes, "x") == dict(enumerate(X))
    assert len(set(ref.by_id(nodes, "node").values())) == 30


def test_export_edges(exporting):
    engine, table = exporting
    ids = {node: k for k, node in ref.by_id(table(engine.export([])), "node").items()}
    edges = table(engine.export_edges(lambda edge: {"value": edge("cost") * edge("dst_x")}))
    found = {(ids[row["src"]], ids[row["dst"]]): row["value"] for row in edges.collect()}
    assert found == pytest.approx({(i, j): WEIGHTS[i, j] * X[j] for i, j in np.argwhere(IS_EDGE)})


def test_on_driver(request, opened):
    has_arrays = request.node.callspec.params["exporting"] in ("local", "dense", "blocks")
    assert opened[0].on_driver() is (opened[0] if has_arrays else None)


def ids_in_order(engine):
    """Return the id at each place of the engine's arrays."""
    return np.array(engine.ids_at(range(30)))


def test_ids_at(opened):
    ids = ids_in_order(opened[0])
    assert sorted(ids) == [*range(30)]
    assert opened[0].ids_at([7, 2]) == [ids[7], ids[2]]


def test_array(opened):
    assert_allclose(opened[0].array("x"), X[ids_in_order(opened[0])])


def test_set_columns(opened):
    engine, read = opened
    engine.set_columns(double=ids_in_order(engine) * 2.0)
    assert_allclose(read("double"), np.arange(30) * 2)


def test_edge_list(opened):
    engine, found = opened[0], np.zeros((30, 30))
    engine.set_weights(lambda edge: np.log(edge("cost")))
    (src, dst, w), ids = engine.edge_list(), ids_in_order(engine)
    found[ids[src], ids[dst]] = w
    assert_allclose(found, scaled(WEIGHTS))


@pytest.mark.parametrize("name", ENGINES)
def test_close(request, name, monkeypatch):
    monkeypatch.setattr("choicerank_spark.engines.arrays.node_table.CHUNK_NODES", 4)

    def in_use():
        if name == "local":
            return {x for x in threading.enumerate() if x.name.startswith("ThreadPoolExecutor")}
        return set(request.getfixturevalue("spark").sparkContext._jsc.getPersistentRDDs())

    before = in_use()
    with laid_out(request, name) as (engine, _):
        engine.assign(lambda v: {"strength": v["x"] + 5, "departures": v.traffic_out})
        engine.run_phases()
        assert in_use() - before
    assert not in_use() - before
