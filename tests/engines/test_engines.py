"""Whole fits on every engine, on real Spark and the real jar, with ANSI mode on."""

import dataclasses
import re

import numpy as np
import pytest
from graphframes import GraphFrame
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from choicerank_spark import NotConvergedError, SetupError, check, fit
from choicerank_spark.core.solver import loop
from choicerank_spark.engines import choose
from choicerank_spark.engines.arrays import tasks
from choicerank_spark.engines.frames import contraction, lineage, partitioned_edges
from choicerank_spark.inputs.graph.checking import Graph
from choicerank_spark.relations.formula_sql import codegen_stable_sql, column
from choicerank_spark.relations.on_spark import SparkRelation
from choicerank_spark.spark import resources
from choicerank_spark.spark.resources import Resources
from choicerank_spark.storage.workspace import Workspace
from tests import reference as ref
from tests.core.traffic.test_adjustments import crowded
from tests.platforms.tools import ROOT

ON_SPARK = ("blocks", "sql", "graphframes")
every_engine = pytest.mark.parametrize("engine", ["local", *ON_SPARK])
on_spark = pytest.mark.parametrize("engine", ON_SPARK)


def engines(in_ci=None):
    """Test mathematics on `local`, and in CI on the one other engine whose own code it needs."""
    marks = (pytest.mark.distributed if x == in_ci else pytest.mark.slow for x in ON_SPARK)
    marked = (pytest.param(x, marks=mark) for x, mark in zip(ON_SPARK, marks, strict=True))
    return pytest.mark.parametrize("engine", ["local", *marked])


def cached(spark):
    return spark.sparkContext._jsc.getPersistentRDDs().size()


@every_engine
def test_awkward_nodes_solved_by_hand(spark, engine):
    # A star with a repeated edge, a self-loop, a node with no edge, one with no row, zero counts.
    vertices = spark.createDataFrame(
        [
            ("hub", 0, 8),
            ("a", 2, 0),
            ("b", 6, 0),
            ("loop", 5, 5),
            ("alone", 0, 0),
            ("idle", 0, 0),
            ("quiet", 0, 0),
        ],
        "id string, traffic_in int, traffic_out int",
    )
    edges = spark.createDataFrame(
        [
            ("hub", "a", 2.0),
            ("hub", "b", 1.5),
            ("hub", "b", 0.5),
            ("loop", "loop", 1.0),
            ("idle", "quiet", 3.0),
            ("idle", "unlisted", 1.0),
        ],
        "src string, dst string, weight double",
    )
    model = fit(GraphFrame(vertices, edges), engine=engine, partitions=3)
    # The star's λ ∝ c⁻ + 1 and sum to 2. Every other node stays at the prior's mode.
    others = dict.fromkeys(["hub", "loop", "alone", "idle", "quiet", "unlisted"], 1.0)
    assert ref.by_id(model.vertices) == pytest.approx({"a": 0.6, "b": 1.4, **others}, abs=1e-6)
    expected = {
        ("hub", "a"): 0.3,
        ("hub", "b"): 0.7,
        ("loop", "loop"): 1,
        ("idle", "quiet"): 0.75,
        ("idle", "unlisted"): 0.25,
    }
    assert ref.by_edge(model.edges) == pytest.approx(expected, abs=1e-6)
    assert ref.by_edge(model.edges, "expected_count")["hub", "b"] == pytest.approx(5.6)
    assert [row.id for row in model.vertices.where("isolated").collect()] == ["alone"]
    assert {item["kind"]: item["examples"] for item in model.summary["adjustments"]} == {
        "repeated_edges": [["hub", "b"]],
        "missing_vertices": ["unlisted"],
        "missing_as_zero": ["unlisted"],
        "isolated_vertices": ["alone"],
    }
    assert (model.summary["engine"], cached(spark)) == (engine, 0)


@engines(in_ci="graphframes")
def test_flights_in_few_rounds(fit_on_engine, tmp_path):
    case = ref.flights()
    model = fit_on_engine(*case.write(tmp_path))
    assert model.summary["rounds"] <= 18
    assert_allclose(
        ref.matrix(model.edges, 305), ref.shares(case.weights, ref.newton(case)), atol=1e-6
    )


@engines(in_ci="blocks")
def test_mm_iterates_with_priors_and_costs_on_many_partitions(fit_on_engine, tmp_path):
    case, rng = ref.planted(1, weighted=True), np.random.default_rng(1)
    vertices, edges = case.tables(name=lambda k: f"{k:03}")
    costs = rng.uniform(0, 3, (20, 20)) * (case.weights > 0)
    tables = (
        ref.write(tmp_path / "v", vertices | {"a": [3.0] * 20, "b": [0.5] * 20}),
        ref.write(tmp_path / "e", edges | {"km": costs[case.weights > 0] + 5000}),
    )
    options = {"alpha_column": "a", "beta_column": "b", "cost_column": "km", "cost_decay": 0.5}
    model = fit_on_engine(
        *tables,
        solver="mm",
        max_rounds=2,
        accept_unconverged=True,
        partitions=5,
        **options,
    )
    weighed = case.but(weights=case.weights * np.exp(-0.5 * costs))
    shares = ref.shares(weighed.weights, ref.paper_iteration(weighed, 2, alpha=3, beta=0.5))
    assert_allclose(ref.matrix(model.edges, 20), shares, atol=1e-10)
    mean = case.departures @ (shares * costs).sum(axis=1) / case.departures.sum()
    assert model.summary["costs"]["mean_cost"] == pytest.approx(5000 + mean, abs=1e-8)


@engines(in_ci="sql")
def test_views_with_an_overloaded_group_and_a_node_without_a_row(fit_on_engine, tmp_path):
    # Nodes 4 to 6 are a sound star, and node 8, the only target of 7, has no row.
    case, star = crowded(), [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    src, dst = np.nonzero(block_diag(case.weights, star, [[0, 1], [0, 0]]))
    arrivals, departures = (
        np.r_[case.arrivals, 0, 2, 6, 0],
        np.r_[case.departures, 8, 0, 0, 108 / 11],
    )
    counts = {"views": [60.0] * 8, "first": 60.0 - arrivals, "last": 60 - departures}
    tables = (
        ref.write(tmp_path / "v", {"id": np.arange(8), **counts}),
        ref.write(tmp_path / "e", {"src": src, "dst": dst}),
    )
    exact = [*ref.newton(case, trust=0.9), 1, 0.6, 1.4, 1, 1]
    start = ref.write(tmp_path / "start", {"id": np.arange(9), "strength": exact})
    options = {"entries_column": "first", "exits_column": "last", "missing_traffic": "estimate"}
    options["alpha"] = 2  # which the fractions would otherwise lower
    model = fit_on_engine(*tables, warm_start=start, **options)
    assert ref.by_id(model.vertices) == pytest.approx(dict(enumerate(exact)), rel=1e-6)
    # The listed nodes have 108 arrivals on 11 edges.
    landed = [*case.departures @ ref.shares(case.weights, exact[:4]), 0, 2.4, 5.6, 0, 108 / 11]
    assert ref.by_id(model.vertices, "fitted_arrivals") == pytest.approx(dict(enumerate(landed)))
    missed = np.abs(landed - np.r_[arrivals, 108 / 11]).sum() / 2 / (108 + 108 / 11)
    assert model.summary["arrivals_missed"] == pytest.approx(missed)
    found = {item["kind"]: item.get("examples") for item in model.summary["adjustments"]}
    assert (found["overload"], found["soft_arrivals"]) == ([1], [0, 2, 3, 1])
    assert model.summary["rounds"] == 2


@pytest.mark.parametrize(
    "engine", ["local", *(pytest.param(x, marks=pytest.mark.slow) for x in ("blocks", "sql"))]
)
def test_groups(spark, tmp_path, engine):
    case = ref.planted(3, nodes=60, density=0.012)
    labels = connected_components(case.weights.T @ case.weights)[1]
    found = check(*case.write(tmp_path), engine=engine, partitions=2)["groups"]
    assert found["count"] == labels.max() + 1 > 5
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    assert found["largest"][0] == {"group": largest[0], "nodes": len(largest)}


@pytest.mark.parametrize(
    "most",
    [pytest.param(40, marks=pytest.mark.distributed), pytest.param(0, marks=pytest.mark.slow)],
)
def test_groups_with_more_links_than_the_driver_takes(spark, tmp_path, monkeypatch, most):
    monkeypatch.setattr(contraction, "DRIVER_LINKS", most)
    chain = np.eye(40) + np.eye(40, k=1)
    weights = block_diag(ref.planted(3, nodes=90, density=0.012).weights, chain)
    labels = connected_components(weights.T @ weights)[1]
    options = {"groups": True, "max_rounds": 1, "accept_unconverged": True, "partitions": 2}
    model = fit(*ref.drawn(weights, 50).write(tmp_path), engine="sql", **options)
    smallest = {k: int(np.argmax(labels == label)) for k, label in enumerate(labels)}
    assert (ref.by_id(model.vertices, "group"), cached(spark)) == (smallest, 0)


@pytest.mark.parametrize(
    ("engine", "route"),
    [
        pytest.param("graphframes", "merge", marks=pytest.mark.distributed),
        pytest.param("sql", "broadcast", marks=pytest.mark.distributed),
        pytest.param("sql", "merge", marks=pytest.mark.slow),
        pytest.param("sql", "files", marks=pytest.mark.slow),
        pytest.param("sql", "broadcast and files", marks=pytest.mark.slow),
    ],
)
def test_hubs_that_are_split_change_nothing(spark, tmp_path, monkeypatch, engine, route):
    monkeypatch.setattr(partitioned_edges, "MIN_DEGREE", 0)
    if "broadcast" in route:
        monkeypatch.setattr(choose, "MIN_BROADCAST_EDGES", 0)
    if "files" in route:
        monkeypatch.setattr(
            lineage, "choose_lineage", lambda workspace, _: lineage.ParquetLineage(workspace)
        )
    weights = ref.planted(2, nodes=40, density=0.01, weighted=True).weights
    weights[0, :30], weights[10:, 35] = 2.0, 0.5
    case, split = ref.drawn(weights, 200).but(weights=weights), []
    real = partitioned_edges.Hubs.split_edges
    monkeypatch.setattr(
        partitioned_edges.Hubs,
        "split_edges",
        lambda own, x: split.append(bool(own)) or real(own, x),
    )
    options = {"solver": "mm", "max_rounds": 2, "accept_unconverged": True, "partitions": 2}
    model = fit(*case.write(tmp_path), engine=engine, groups=True, **options)
    exact = ref.shares(weights, ref.paper_iteration(case, 2))
    assert_allclose(ref.matrix(model.edges, 40), exact, atol=1e-10)
    count = connected_components(weights.T @ weights)[0]
    assert (len(set(ref.by_id(model.vertices, "group").values())), split) == (count, [True])

    # The third round takes the first step that depends on the owners. Both hubs have a part in it.
    options |= {"solver": "accelerated", "max_rounds": 3}
    ours, whole = (fit(*case.write(tmp_path), engine=x, **options) for x in (engine, "local"))
    assert ref.by_id(ours.vertices) == pytest.approx(ref.by_id(whole.vertices), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ids", [[-1, 0, 5], [0, 2**31, 2**63 - 1], ["0", "7", "12345678901"]])
def test_integer_ids_at_the_ends_of_their_range(spark, tmp_path, ids):
    counts = np.array([[0, 2, 6], [0, 0, 0], [0, 0, 0]])
    case = ref.Case(np.sign(counts), counts, counts.sum(axis=0), counts.sum(axis=1))
    options = {"solver": "mm", "max_rounds": 1, "accept_unconverged": True}
    model = fit(*case.write(tmp_path, name=ids.__getitem__), engine="sql", **options)
    assert ref.by_edge(model.edges) == pytest.approx({(ids[0], ids[1]): 0.3, (ids[0], ids[2]): 0.7})


@pytest.mark.slow
@on_spark
@pytest.mark.parametrize(("seed", "size"), [(0, 1e9), (1, 1e6)])
def test_busy_communities_that_little_traffic_joins(spark, tmp_path, engine, seed, size):
    case = ref.joined_communities(seed, size)
    model = fit(*case.write(tmp_path), engine=engine, max_rounds=400)
    exact = ref.shares(case.weights, ref.exact_newton(case))
    assert_allclose(ref.matrix(model.edges, len(exact)), exact, atol=2e-4)


@pytest.mark.slow
def test_blocks_takes_newtons_steps_on_a_chain(spark, tmp_path):
    case = ref.drawn(np.eye(300, k=1) + np.eye(300, k=-1), 10**4)
    model = fit(*case.write(tmp_path), engine="blocks", partitions=3)
    assert model.summary["rounds"] <= 40
    exact = ref.shares(case.weights, ref.newton(case))
    assert_allclose(ref.matrix(model.edges, 300), exact, atol=1e-5)


def test_rounds_generate_the_same_code_for_other_coefficients(spark):
    nodes = spark.range(3).selectExpr("id AS node", "double(id) AS x")
    compiled = spark._jvm.org.apache.spark.metrics.source.CodegenMetrics.METRIC_COMPILATION_TIME()
    counts = []
    for factor in (1 / 3, -2e-30 / 7, 1e40 / 9):
        rows = nodes.selectExpr(codegen_stable_sql(factor * column("x"))).collect()
        assert [row[0] for row in rows] == [0, factor, 2 * factor]
        counts.append(compiled.getCount())
    assert counts[0] == counts[2]


@pytest.mark.slow
@every_engine
def test_fit_without_a_prior_and_its_groups(spark, tmp_path, engine):
    case = ref.planted(4, nodes=8, density=0.5)
    model = fit(*case.write(tmp_path), engine=engine, alpha=1, beta=0, groups=True)
    assert_allclose(
        ref.matrix(model.edges, 8, "expected_count").sum(axis=0), case.arrivals, rtol=1e-6
    )
    assert set(ref.by_id(model.vertices, "group").values()) == {0}


@pytest.mark.slow
@on_spark
@pytest.mark.parametrize("options", [{}, {"entry_share": 0.4}])
def test_soft_arrivals_from_a_cold_start(spark, tmp_path, engine, options):
    views = np.array([50, 10, 30, 20])
    vertices, edges = crowded().tables()
    tables = (
        ref.write(tmp_path / "v", {"id": vertices["id"], "traffic": views}),
        ref.write(tmp_path / "e", edges),
    )
    clicks = views * (1 - options.get("entry_share", 0))
    case = crowded().but(arrivals=clicks, departures=clicks)
    model = fit(*tables, engine=engine, partitions=2, **options)
    exact = ref.shares(case.weights, ref.newton(case, trust=0.9))
    assert_allclose(ref.matrix(model.edges, 4), exact, atol=1e-6)


@pytest.mark.slow
def test_engines_off_the_driver_rescale_by_group(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "ROUNDS_BEFORE_GROUPING", 0)
    case = ref.planted(3, nodes=60, density=0.012, visits=5000)
    tables = case.write(tmp_path)
    options = {"max_rounds": 6, "accept_unconverged": True}
    ours, local = (fit(*tables, engine=name, **options) for name in ("graphframes", "local"))
    assert ref.by_id(ours.vertices) == pytest.approx(ref.by_id(local.vertices), rel=1e-8)


def test_both_phases_are_aggregate_messages_and_no_table_is_collected(spark, tmp_path, monkeypatch):
    received, collected = [], []
    frame_type = type(spark.range(1))
    real_send, real_collect = GraphFrame.aggregateMessages, frame_type.collect

    def send(*args, **kwargs):
        sums = real_send(*args, **kwargs)
        received.append(sorted(row[-1] for row in real_collect(sums)))
        return sums

    def collect(frame):
        rows = real_collect(frame)
        collected.append(len(rows))
        return rows

    monkeypatch.setattr(GraphFrame, "aggregateMessages", send)
    monkeypatch.setattr(frame_type, "collect", collect)
    case = ref.planted(1, nodes=400, density=0.02)
    options = {"solver": "mm", "max_rounds": 3, "accept_unconverged": True}
    fit(*case.write(tmp_path), engine="graphframes", **options)
    assert max(collected) <= 10
    # Each of the paper's two sums, in each round, is what one of the calls returned.
    for rounds in range(3):
        normalisers = case.weights @ ref.paper_iteration(case, rounds)
        gamma_sums = case.weights.T @ (case.departures / normalisers)
        for sums in (normalisers, gamma_sums):
            assert pytest.approx(sorted(sums)) in received


@pytest.mark.distributed
def test_three_fits_leave_the_session_as_it_was(spark, tmp_path):
    tables, scratch = ref.planted(1, nodes=6).write(tmp_path), tmp_path / "scratch"
    mine = spark.read.parquet(tables[0]).cache()
    mine.count()
    before = dict(spark.sql("SET").collect()), spark.sparkContext.getCheckpointDir()
    with fit(mine, tables[1], engine="blocks", scratch=scratch) as first:
        with pytest.raises(NotConvergedError):
            fit(mine, tables[1], engine="graphframes", scratch=scratch, max_rounds=2)
        third = fit(mine, tables[1], scratch=scratch, output=tmp_path / "out")
        assert ref.by_id(first.vertices) == pytest.approx(ref.by_id(third.vertices))
    assert (dict(spark.sql("SET").collect()), spark.sparkContext.getCheckpointDir()) == before
    assert (list(scratch.iterdir()), cached(spark), mine.is_cached) == ([], 1, True)
    mine.unpersist(True)


def sized(nodes, edges, spark):
    frame = SparkRelation(spark.range(1).selectExpr("id AS src", "id AS dst"))
    return Graph(None, frame, {}, nodes, edges, nodes, 8, {}, "")


def test_auto_goes_by_size_and_memory(spark, monkeypatch):
    monkeypatch.setattr(resources, "spare_memory", lambda: 8 * 10**9)
    sizes = [(10**6, 10**7), (10**7, 10**10), (10**9, 10**10)]
    chosen = [choose.choose_engine("auto", sized(*size, spark), Workspace(spark)) for size in sizes]
    assert [x.name for x in chosen] == ["local", "blocks", "sql"]


def test_blocks_is_refused_past_the_driver_with_the_flag_that_runs(spark, tmp_path, monkeypatch):
    monkeypatch.setitem(resources.DRIVER_BYTES_PER_NODE, "blocks", 10**15)
    monkeypatch.setattr(choose, "_lay_out", lambda *_: pytest.fail("the graph was laid out"))
    with pytest.raises(SetupError, match=r"blocks engine cannot run: it needs .* Use --engine sql"):
        fit(*ref.planted(1).write(tmp_path), engine="blocks")


@pytest.mark.parametrize("asked", ["auto", "blocks"])
def test_intervals_are_refused_past_the_driver(spark, asked):
    with pytest.raises(SetupError, match="--interval needs the node table on the driver"):
        choose.choose_engine(asked, sized(10**10, 10**11, spark), Workspace(spark), intervals=True)


def test_executors_that_cannot_run_the_tasks_get_another_engine(spark, monkeypatch):
    def task(*_):
        import a_library_that_is_missing  # noqa: F401

    monkeypatch.setattr(tasks, "partition_by_block", task)
    name, reason = choose.choose_engine("auto", sized(10**4, 10**11, spark), Workspace(spark))
    assert name == "sql"
    assert "(ModuleNotFoundError: No module named 'a_library_that_is_missing')" in reason
    with pytest.raises(SetupError, match=r"its tasks need NumPy.* Use --engine sql"):
        fit("never read", "never read", engine="blocks")


def test_the_memory_that_the_manual_asks_for_is_enough(spark, monkeypatch):
    manual = (ROOT / "docs" / "engines.md").read_text()
    example = r"(\d+) million edges between (\d+) million nodes need (\S+) GB .* driver of (\d+) GB"
    edges, nodes, needed, driver = re.search(example, manual).groups()
    graph = sized(int(nodes) * 10**6, int(edges) * 10**6, spark)
    monkeypatch.setattr(resources, "container_memory", lambda: None)
    monkeypatch.setattr(resources, "spare_memory", lambda: int(driver) * 10**9 // 2)
    assert choose.choose_engine("local", graph, Workspace(spark))[0] == "local"
    monkeypatch.setattr(resources, "spare_memory", lambda: 4 * 10**9)
    with pytest.raises(SetupError, match=f"local engine cannot run: it needs {needed} GB"):
        choose.choose_engine("local", graph, Workspace(spark))


@pytest.mark.parametrize(
    ("nodes", "edges", "cores", "is_faster"),
    [
        # In the benchmark, a round takes about 0.3 s on `local` and 0.7 s on `blocks`.
        (2_320_000, 13_500_000, 2, False),
        # A small graph's whole round is shorter than the start of a Spark job.
        (10**4, 10**5, 1000, False),
        # With few edges a node, sending the nodes' values costs more than the edges do.
        (10**8, 2 * 10**8, 1000, False),
        (10**5, 10**9, 1000, True),
    ],
)
def test_only_a_large_cluster_outruns_the_driver(spark, nodes, edges, cores, is_faster):
    cluster = dataclasses.replace(Resources.of(spark), driver_cores=2, cluster_cores=cores)
    assert choose.cluster_is_faster(sized(nodes, edges, spark), cluster) == is_faster


@pytest.mark.slow
def test_two_hundred_rounds_hold_nothing_back(spark, tmp_path, monkeypatch):
    """What makes rounds slower is counted, not timed: plan size, size estimate, caches, files."""
    from choicerank_spark.engines.frames.node_table import FrameEngine

    real, held = FrameEngine.run_phases, []

    def run_phases(engine, with_hessian=False):
        plan = engine._table._jdf.queryExecution().optimizedPlan()
        digits = len(str(plan.stats().sizeInBytes()))
        real(engine, with_hessian)
        files = sum(1 for _ in (tmp_path / "scratch").rglob("*"))
        held.append((plan.treeString().count("\n"), digits, cached(spark), files))

    monkeypatch.setattr(FrameEngine, "run_phases", run_phases)
    case = ref.planted(1, nodes=30, visits=10**5)
    options = {"solver": "mm", "max_rounds": 200, "tol": 1e-30, "accept_unconverged": True}
    model = fit(
        *case.write(tmp_path), engine="graphframes", scratch=tmp_path / "scratch", **options
    )
    assert len(held) == 200 + 1  # the last finds the fitted arrivals
    assert (np.max(held[100:200], axis=0) <= np.max(held[:20], axis=0)).all()
    assert ref.by_id(model.vertices) == pytest.approx(
        dict(enumerate(ref.paper_iteration(case, 200)))
    )
