"""`blocks` with the nodes on the executors. Other suites run it too, as "distributed"."""

import subprocess
from functools import partial, partialmethod

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyspark import cloudpickle
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from choicerank_spark import NotConvergedError, SetupError, fit
from choicerank_spark.core import model
from choicerank_spark.core.columns import NodeColumns
from choicerank_spark.engines import choose
from choicerank_spark.engines.arrays.distributed import (
    block_rows,
    block_store,
    distributed_blocks,
    edge_tasks,
    node_tasks,
    traced_formulas,
)
from choicerank_spark.engines.arrays.distributed.block_rows import Messages, Ranges, Stored
from choicerank_spark.engines.arrays.distributed.traced_formulas import Traced
from tests import reference as ref
from tests.engines.test_engines import sized
from tests.platforms import tools


def received(rows, ranges, *arrays):
    """Return what each block's task is given for these arrays, from rows in any order."""
    rows = rows.take(np.random.default_rng(0).permutation(len(rows))).sort_by("block")
    found = {}
    keep = lambda block, results: found.update({block: results["given"]}) or ()  # noqa: E731
    task = lambda _, *given: {"given": given}  # noqa: E731
    list(block_rows.run_task(task, arrays, ranges, keep, rows.to_batches(7)))
    return found


@pytest.mark.parametrize("binary", [pa.binary(), pa.large_binary()])
def test_messages_arrive_in_the_order_of_their_senders(binary):
    sizes = np.array([[0, 700, 3], [256, 0, 0], [1, 300_000, 0]])  # by sender and receiver
    outputs = {"sent": Stored(1, np.dtype("float64")), "own": Stored(2, np.dtype("int32"))}
    sent = [[np.random.default_rng(n).random(n) for n in row] for row in sizes]
    batches = []
    for k, row in enumerate(sizes):
        messages = Messages(np.concatenate(sent[k]), np.r_[0, np.cumsum(row)])
        batches += block_rows.as_rows(outputs, 3, k, {"sent": messages, "own": np.arange(900 * k)})
    rows = pa.Table.from_batches(batches)
    assert max(map(len, rows["bytes"].to_pylist())) == block_rows.ROW_BYTES
    rows = rows.set_column(3, "bytes", rows["bytes"].cast(binary))
    found = received(rows, Ranges(9, 3), outputs["sent"], outputs["sent"].cuts, outputs["own"])
    for k in range(3):
        assert_array_equal(found[k][0], np.concatenate([row[k] for row in sent]))
        assert_array_equal(found[k][1], np.r_[0, np.cumsum(sizes[:, k])])
        assert_array_equal(found[k][2], np.arange(900 * k))


def test_node_numbers_have_64_bits():
    """Two edges of a graph of 10¹² nodes go to their block, are built, and come out again."""
    ranges, src, dst = Ranges(10**12, 2 * 10**6), [10**12 - 1] * 2, [5, 2**39 + 1]
    records = Stored(1, np.dtype([("src", "int64"), ("dst", "int64")]))
    edges = pa.table({"block": pa.array([ranges.blocks - 1] * 2, "int32"), "src": src, "dst": dst})
    rows = pa.Table.from_batches(
        block_rows.records_as_rows(records, ranges.blocks, edges.to_batches())
    )
    built = edge_tasks.build(range(0), ranges, *received(rows, ranges, records)[ranges.blocks - 1])
    block = {**built, "columns": {}, "at_src": {}, "at_dst": {}}
    ends = edge_tasks.numbered(
        range(0), block, lambda _: {}, built["src_nodes"], built["dst_nodes"]
    )
    assert (ends["src"].tolist(), ends["dst"].tolist()) == (src, dst)
    positions, cuts = node_tasks.ask_for(range(0), ranges, {"x": built["dst_nodes"]})["x"]
    assert (np.flatnonzero(np.diff(cuts)) * 500_000 + positions).tolist() == dst


def test_a_traced_formula_gives_what_it_does_on_arrays():
    names = "posterior_count", "strength", "gamma_sum", "softness"
    arrays = dict(zip(names, np.random.default_rng(0).random((4, 20_000)), strict=True))
    traced = {name: Traced(node_tasks.stored, Stored(k, None)) for k, name in enumerate(names)}

    def formula(columns):
        v = NodeColumns({**columns, "beta": np.float64(0.5)}.__getitem__)
        return {"step": model.mm_step(v), "again": model.mm_step(v), "gradient": model.gradient(v)}

    program = traced_formulas.program(formula(traced))
    assert program["results"]["step"] == program["results"]["again"]
    program = block_rows.substituted(program, lambda stored: arrays[names[stored.number]])
    for name, found in traced_formulas.evaluate(range(20_000), program).items():
        assert_array_equal(found, formula(arrays)[name])


def test_the_tasks_need_no_install_of_the_package(tmp_path):
    modules = block_rows, edge_tasks, node_tasks, traced_formulas
    ours = [x for module in modules for x in vars(module).values() if callable(x)]
    ours = [x for x in ours if x.__module__.startswith("choicerank_spark")]
    assert len(ours) > 40
    load = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    command = tools.bare_python(tmp_path), "-c", load
    subprocess.run(command, input=cloudpickle.dumps(ours), cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    "direct",
    [pytest.param(0, marks=pytest.mark.distributed), pytest.param(8, marks=pytest.mark.slow)],
)
def test_hubs_and_groups_with_several_blocks_to_a_task(
    spark, tmp_path, monkeypatch, nodes_off_driver, direct
):
    monkeypatch.setattr(distributed_blocks, "BLOCK_EDGES", 60)
    monkeypatch.setattr(block_store, "DIRECT_TASKS", direct)
    weights = ref.planted(2, nodes=60, density=0.005, weighted=True).weights
    weights[0, :50] = np.linspace(0.01, 0.5, 50)  # more edges than a block may have
    weights = block_diag(weights, np.eye(30) + np.eye(30, k=1))
    case, sizes = ref.drawn(weights, 200).but(weights=weights), []

    def lay_out(engine, graph, real=distributed_blocks.DistributedBlocksEngine.lay_out):
        real(engine, graph)
        count = lambda _, src: {"n": np.array([len(src)])}  # noqa: E731
        sizes.extend(
            x.n for x in engine._store.frame({"n": "int64"}, count, engine._edges["src"]).collect()
        )

    monkeypatch.setattr(distributed_blocks.DistributedBlocksEngine, "lay_out", lay_out)
    options = {"solver": "mm", "max_rounds": 1, "accept_unconverged": True, "partitions": 2}
    found = fit(*case.write(tmp_path), engine="blocks", groups=True, **options)
    assert len(sizes) > 2 and max(sizes) < 50
    exact = ref.shares(weights, ref.paper_iteration(case, 1))
    assert_allclose(ref.matrix(found.edges, 90), exact, atol=1e-10)
    labels = connected_components(weights.T @ weights)[1]
    smallest = {k: int(np.argmax(labels == label)) for k, label in enumerate(labels)}
    assert ref.by_id(found.vertices, "group") == smallest


@pytest.mark.slow
def test_more_blocks_than_nodes_and_a_resumed_fit(spark, tmp_path, nodes_off_driver):
    case = ref.planted(1, nodes=4, density=0.8)
    options = {"engine": "blocks", "solver": "mm", "partitions": 6, "checkpoint_seconds": 0}
    run = partial(fit, *case.write(tmp_path), output=tmp_path / "out", **options)
    with pytest.raises(NotConvergedError):
        run(max_rounds=2)
    found = run(max_rounds=3, accept_unconverged=True)
    assert found.summary["resumed_after"] == 2
    assert ref.by_id(found.vertices) == pytest.approx(dict(enumerate(ref.paper_iteration(case, 3))))


@pytest.mark.slow
def test_scratch_space_does_not_grow_with_the_rounds(
    spark, tmp_path, monkeypatch, nodes_off_driver
):
    engine, folders = distributed_blocks.DistributedBlocksEngine, []

    def then_count(own, method, *given, **named):
        method(own, *given, **named)
        folders.append(len(list((tmp_path / "scratch").glob("*/work/blocks-*"))))

    for name in ("run_phases", "close"):
        monkeypatch.setattr(engine, name, partialmethod(then_count, getattr(engine, name)))
    options = {"max_rounds": 24, "tol": 1e-30, "accept_unconverged": True}
    case = ref.drawn(np.eye(60, k=1) + np.eye(60, k=-1), 10**4)
    fit(*case.write(tmp_path), engine="blocks", scratch=tmp_path / "scratch", **options)
    assert folders[-1] == 0 < max(folders[16:]) <= max(folders[:16])


def test_executors_that_cannot_run_the_tasks_get_another_engine(spark, monkeypatch):
    def build(*_):
        import a_library_that_is_missing  # noqa: F401

    monkeypatch.setattr(edge_tasks, "build", build)
    huge = sized(10**10, 10**11, spark)
    name, reason, _ = choose.choose_engine("auto", huge, spark)
    assert name == "graphframes"
    assert "(ModuleNotFoundError: No module named 'a_library_that_is_missing')" in reason
    with pytest.raises(SetupError, match="blocks engine cannot run: the executors need NumPy"):
        choose.choose_engine("blocks", huge, spark)


@pytest.mark.parametrize("asked", ["auto", "blocks"])
def test_intervals_are_refused_before_the_graph_is_laid_out(spark, asked):
    with pytest.raises(SetupError, match="--interval needs the node table on the driver"):
        choose.choose_engine(asked, sized(10**10, 10**11, spark), spark, intervals=True)
