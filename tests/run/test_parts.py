"""`--by`: the parts' flows, their sums, and what is said of them."""

import json
import logging
from dataclasses import replace
from datetime import date, datetime, timedelta

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from choicerank_spark import InputError, NotConvergedError, fit, fit_in_memory, load
from choicerank_spark.core import estimate
from choicerank_spark.run.parts import batches
from tests import reference
from tests.run.by_parts import by_hour, frame, hours, of_counts, summed

CASE = hours()
EXPECTED = CASE.flows()
SHAPE = EXPECTED.shape
CLOSE = {"rtol": 1e-5, "atol": 1e-5}


def in_memory(case=CASE, **options):
    return fit_in_memory(case.edges(), case.vertices(), by="hour", **options)


def kinds(result):
    return {item["kind"]: item for item in result.summary["adjustments"]}


def test_each_part_is_fitted_with_the_wholes_shares_and_the_tables_add_up(on_either):
    result = on_either.fit(CASE.vertices(name=str), CASE.edges(str), by="hour")
    rows, nodes = frame(result.edges_by), frame(result.vertices).set_index("id")
    assert list(rows.columns) == ["hour", "src", "dst", "probability", "expected_count"]
    assert_allclose(by_hour(rows, SHAPE), EXPECTED, **CLOSE)
    assert_allclose(rows.groupby(["hour", "src"]).probability.sum(), 1)
    sending = (CASE.departures > 0)[:, :, None] & (CASE.weights > 0)
    assert len(rows) == sending.sum() == result.summary["parts"]["edges"]

    total = EXPECTED.sum(axis=0)
    assert_allclose(summed(result.edges, 12), total, **CLOSE)
    assert_allclose(summed(result.edges, 12, "probability"), reference.shares(total, 1), **CLOSE)
    nodes = nodes.loc[[str(k) for k in range(12)]]
    assert_allclose(nodes.traffic_in, CASE.arrivals.sum(axis=0))
    assert_allclose(nodes.traffic_out, CASE.departures.sum(axis=0))
    assert_allclose(nodes.fitted_arrivals, total.sum(axis=0), **CLOSE)
    assert result.summary["warnings"] == []  # though many nodes lack a row in some hour
    missed = np.maximum(CASE.arrivals - EXPECTED.sum(axis=1), 0).sum(axis=1)
    found = result.summary["parts"]
    assert (found["by"], found["count"], found["not_converged"]) == (["hour"], 6, 0)
    assert [x["key"]["hour"] for x in found["worst"]] == [str(k) for k in np.argsort(-missed)[:5]]
    assert found["arrivals_missed"] == pytest.approx(missed.sum() / CASE.arrivals.sum(), rel=1e-4)


@pytest.mark.parametrize(
    "engine",
    [
        pytest.param("blocks", marks=pytest.mark.distributed),
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("graphframes", "sql")),
    ],
)
def test_every_engine_gives_the_same_flows(spark, engine):
    vertices = CASE.vertices(lambda k: datetime(2024, 3, 1, k))
    tables = spark.createDataFrame(vertices), spark.createDataFrame(CASE.edges())
    with fit(*tables, by="hour", engine=engine, tol=1e-5, count_interval=0.9) as result:
        assert (result.summary["engine"], result.summary["parts"]["batches"]) == (engine, 1)
        assert result.edges_by.dtypes[0] == ("hour", "timestamp")
        flows = by_hour(result.edges_by, SHAPE, lambda time: time.hour)
        assert_allclose(flows, EXPECTED, rtol=1e-3, atol=1e-3)
        edges = frame(result.edges)
        assert (edges.count_low <= edges.expected_count).all()
        found = result.look_up(top=1, edges_where={"hour": "2024-03-01 02:00"}).edges[0]
        assert found["expected_count"] == pytest.approx(EXPECTED[2].max(), rel=1e-3)


def test_thousands_of_parts_in_many_batches_give_what_each_does_alone(monkeypatch):
    case = hours(1, count=3000, nodes=8, visits=2, density=0.7)
    monkeypatch.setattr(batches, "EDGES_IN_PROCESS", 10_000)
    result, some = in_memory(case), slice(0, None, 97)
    assert result.summary["parts"]["batches"] >= 8
    alone = replace(case, arrivals=case.arrivals[some], departures=case.departures[some])
    expected = alone.flows(case.whole_shares())
    assert_allclose(by_hour(result.edges_by, case.counts.shape)[some], expected, **CLOSE)
    assert_allclose(
        result.expected_counts.sum(axis=1).A1[np.argsort(result.ids)], case.departures.sum(axis=0)
    )


def test_each_part_is_balanced_on_its_own_and_one_without_arrivals_has_the_wholes_shares():
    arrivals, departures = CASE.arrivals.copy(), CASE.departures.copy()
    departures[0] *= 3
    arrivals[1] = departures[2] = 0
    case = replace(CASE, arrivals=arrivals, departures=departures)
    result = in_memory(case, balance_to="arrivals")
    flows = by_hour(result.edges_by, SHAPE)
    assert_allclose(flows, case.flows(), **CLOSE)
    assert_allclose(flows[1], departures[1][:, None] * case.whole_shares(), **CLOSE)
    assert flows[0].sum() == pytest.approx(arrivals[0].sum())
    assert (
        kinds(result)["parts_balanced"]["parts"]
        == kinds(result)["parts_without_arrivals"]["parts"]
        == 1
    )
    worst = {x["key"]["hour"]: x["arrivals_missed"] for x in result.summary["parts"]["worst"][:2]}
    assert worst == {"1": 1.0, "2": 1.0}
    assert_allclose(by_hour(in_memory(case).edges_by, SHAPE).sum(axis=2), departures)
    (warning,) = [x for x in result.summary["warnings"] if "parts the flows" in x]
    assert warning.startswith("In 2 parts the flows miss") and "hour='2'" in warning
    counted = by_hour(in_memory(case, balance=False).edges_by, SHAPE)
    assert_allclose(counted.sum(axis=2), departures)


@pytest.mark.parametrize("targets", [[1], [1, 2]])
def test_an_overload_softens_its_own_part_alone(targets):
    weights = np.ones((6, 6)) - np.eye(6)
    weights[0] = np.isin(range(6), targets)
    counts = np.random.default_rng(0).poisson(30, (3, 6, 6)) * weights
    case = of_counts(weights, counts)
    extra = case.arrivals[1, targets].sum() + 20  # so that hour 1 has no room, and the whole has
    case.departures[1, 0] += extra
    case.arrivals[1, 5] += extra
    result, shares = in_memory(case), case.whole_shares()
    flows = by_hour(result.edges_by, counts.shape)
    others = replace(case, arrivals=case.arrivals[::2], departures=case.departures[::2])
    assert_allclose(flows[::2], others.flows(shares), **CLOSE)
    assert_allclose(flows[1], case.flows(shares, trust=0.9)[1], **CLOSE)
    assert (result.summary["parts"]["softened"], result.summary["traffic_trust"]) == (1, 0.9)
    with pytest.raises(NotConvergedError, match=r"parts .*\(e.g. hour='1'.* No estimate"):
        in_memory(case, traffic_trust=1)


def test_views_lose_their_entries_and_exits_in_each_part():
    rng = np.random.default_rng(0)
    views = np.maximum(CASE.arrivals, CASE.departures) + rng.poisson(9, CASE.arrivals.shape)
    hour, node = np.nonzero(views)
    columns = {"views": views, "in": views - CASE.arrivals, "out": views - CASE.departures}
    table = pd.DataFrame({"hour": hour, "id": node, **{k: x.ravel() for k, x in columns.items()}})
    result = fit_in_memory(CASE.edges(), table, by="hour", entries_column="in", exits_column="out")
    assert_allclose(by_hour(result.edges_by, SHAPE), EXPECTED, **CLOSE)

    result = fit_in_memory(CASE.edges(), table, by="hour", entry_share=0.25, traffic_scale=2)
    expected = replace(CASE, arrivals=1.5 * views, departures=1.5 * views).flows(trust=0.9)
    assert_allclose(by_hour(result.edges_by, SHAPE), expected, **CLOSE)
    result = fit_in_memory(CASE.edges(), table, by="hour", exits_column="out")
    assert_allclose(by_hour(result.edges_by, SHAPE).sum(axis=2), CASE.departures)


def test_costs_and_a_sample_are_learnt_on_the_whole():
    edges, rng = CASE.edges(), np.random.default_rng(0)
    edges["cost"] = rng.random(len(edges))
    sample = edges.assign(count=rng.binomial(CASE.counts.sum(axis=0)[edges.src, edges.dst], 0.5))
    sums = CASE.vertices().drop(columns="hour").groupby("id").sum()
    for options in ({"cost_decay": 2.0}, {"structure": True}, {"sample": sample}):
        shares = summed(fit_in_memory(edges, sums, **options).edges, 12, "probability")
        result = fit_in_memory(edges, CASE.vertices(), by="hour", count_interval=0.9, **options)
        assert_allclose(by_hour(result.edges_by, SHAPE), CASE.flows(shares), rtol=1e-4, atol=1e-4)


def test_the_ranges_are_those_of_a_fit_with_the_summed_shares():
    result = in_memory(count_interval=0.8)
    # With these as weights and next to no counts to fit, a fit keeps them.
    weights = result.edges[["src", "dst"]].assign(weight=result.edges.probability)
    sums = result.vertices[["id", "traffic_in", "traffic_out"]]
    alone = fit_in_memory(weights, sums, count_interval=0.8, alpha=1e12, beta=1e12).edges
    assert_allclose(
        result.edges[["count_low", "count_high"]], alone[["count_low", "count_high"]], rtol=1e-6
    )


def test_a_node_with_no_row_in_any_part_is_estimated_in_each():
    vertices = CASE.vertices().query("id != 3")
    result = fit_in_memory(
        CASE.edges(), vertices, by="hour", missing_traffic="estimate", balance=False
    )
    sent = by_hour(result.edges_by, SHAPE).sum(axis=2)
    degrees, listed = (CASE.weights > 0).sum(axis=1), np.arange(12) != 3
    per_edge = CASE.departures[:, listed].sum(axis=1) / degrees[listed].sum()
    assert_allclose(sent[:, 3], per_edge * degrees[3])
    assert_allclose(sent[:, listed], CASE.departures[:, listed])


def test_an_edge_with_keys_exists_only_in_its_parts(on_either):
    rng = np.random.default_rng(0)
    lines = CASE.weights * (rng.random((2, 12, 12)) < 0.7) * rng.integers(1, 4, (2, 12, 12))
    lines[:, range(12), np.roll(range(12), -1)] = 1
    own = lines[[0, 0, 0, 1, 1, 1]]
    counts = rng.poisson(20 * own)
    line, src, dst = np.nonzero(lines)
    edges = pd.DataFrame(
        {"line": line.astype(str), "src": src, "dst": dst, "weight": lines[line, src, dst]}
    )
    edges.loc[len(edges)] = ["no traffic", 0, 7, 1.0]
    means = lines.sum(axis=0) / np.maximum((lines > 0).sum(axis=0), 1)
    case = of_counts(means, counts)
    vertices = case.vertices().assign(line=lambda x: x.hour // 3)
    result = on_either.fit(vertices, edges, by="hour,line")
    expected = case.flows(case.whole_shares() * own / np.where(means > 0, means, 1))
    assert_allclose(by_hour(result.edges_by, SHAPE), expected, **CLOSE)
    assert len(frame(result.edges_by)) == np.count_nonzero(own)
    assert frame(result.edges_by).line.dtype == np.int64
    assert result.summary["sizes"]["edges"] == np.count_nonzero(means)
    with pytest.raises(InputError, match=r"lack 2 keys.* e.g. '0', '1'; they have 'L0'"):
        on_either.fit(vertices, edges.assign(line="L" + edges.line), by="hour,line")


def test_departures_with_no_edge_in_their_part_are_set_aside():
    edges = pd.DataFrame({"day": [1, 1, 2], "src": ["a", "b", "a"], "dst": ["b", "a", "b"]})
    rows = [(1, "a", 3, 5), (1, "b", 5, 3), (2, "a", 0, 4), (2, "b", 4, 7)]
    vertices = pd.DataFrame(rows, columns=["day", "id", "traffic_in", "traffic_out"])
    result = fit_in_memory(edges, vertices, by="day")
    assert result.vertices.unplaced_departures.tolist() == [0, 7]
    assert_allclose(result.edges.expected_count, [9, 3])
    assert kinds(result)["set_aside_in_parts"]["amount"] == 7
    with pytest.raises(InputError, match=r"The edges lack 1 key of --by .*e.g. '2'"):
        fit_in_memory(edges[:2], vertices, by="day")


KEYS = {
    "dates": (lambda k: date(2024, 3, 1) + timedelta(int(k)), lambda x: x.day - 1),
    "wall clock": (lambda k: pd.Timestamp(2024, 3, 1, k), lambda x: x.hour),
    "instants": (lambda k: pd.Timestamp(f"2024-03-01 {k}:00Z"), lambda x: x.hour),
    "fractions": (lambda k: k / 2, lambda x: 2 * x),
    "text": (lambda k: f"0{k}'); --`", lambda x: int(x[1])),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_keep_their_types(on_either_slowly, kind, tmp_path):
    key, hour = KEYS[kind]
    vertices = CASE.vertices(key)
    vertices.rename(columns={"hour": "the.hour `a`"}).to_parquet(tmp_path / "v.parquet")
    result = on_either_slowly.fit(tmp_path / "v.parquet", CASE.edges(), by="the.hour `a`")
    rows = frame(result.edges_by).rename(columns={"the.hour `a`": "hour"})
    assert_allclose(by_hour(rows, SHAPE, hour), EXPECTED, **CLOSE)
    assert type(rows.hour[0]) is type(vertices.hour[0])


def test_keys_may_be_partition_folders(on_either, tmp_path):
    table = pa.Table.from_pandas(CASE.vertices(KEYS["dates"][0]), preserve_index=False)
    pq.write_to_dataset(table, tmp_path / "v", partition_cols=["hour"])
    result = on_either.fit(tmp_path / "v", CASE.edges(), by="hour")
    assert pq.read_table(result.edges_by).schema.field("hour").type == pa.date32()
    assert_allclose(by_hour(result.edges_by, SHAPE, KEYS["dates"][1]), EXPECTED, **CLOSE)


def test_two_tables_of_counts_with_a_filter_urls_and_a_warm_start(on_either_slowly):
    def page(k):
        return f"/p{k}"

    vertices = CASE.vertices(name=page).assign(site="ours")
    vertices = pd.concat([vertices, vertices.assign(site="theirs", traffic_in=1.0)])
    sides = {
        name: vertices[vertices[x] > 0][["site", "hour", "id", x]]
        for name, x in (("departures", "traffic_out"), ("arrivals", "traffic_in"))
    }
    sides["arrivals"] = sides["arrivals"].astype({"hour": str})
    options = {"by": ["hour"], "url_ids": True, "vertices_where": "site=ours", **sides}
    edges = CASE.edges(lambda k: f"https://example.com{page(k)}/")
    first = on_either_slowly.fit(None, edges, **options)
    again = on_either_slowly.fit(None, edges, **options, warm_start=first.edges.parent)
    assert again.summary["rounds"] < first.summary["rounds"]
    for result in (first, again):
        assert_allclose(by_hour(result.edges_by, SHAPE, int, lambda x: x[2:]), EXPECTED, **CLOSE)
        assert not {"no_arrivals", "no_departures"} & set(kinds(result))


def test_in_memory_the_graph_may_be_of_any_kind_and_the_keys_in_an_index():
    vertices = CASE.vertices()
    for graph in (CASE.weights, nx.from_numpy_array(CASE.weights, create_using=nx.DiGraph)):
        for table in (vertices, vertices.set_index("hour"), vertices.set_index(["hour", "id"])):
            result = fit_in_memory(graph, table, by="hour")
            assert_allclose(by_hour(result.edges_by, SHAPE), EXPECTED, **CLOSE)
            assert_allclose(result.expected_counts.toarray(), EXPECTED.sum(axis=0), **CLOSE)
    result = fit_in_memory(pl.from_pandas(vertices), all_pairs=True, by="hour")
    pairs = replace(CASE, weights=1 - np.eye(12))
    assert_allclose(by_hour(result.edges_by.to_pandas(), SHAPE), pairs.flows(), **CLOSE)


def test_the_parts_that_did_not_converge_are_named_in_one_message():
    # The whole and the two plain hours are at their estimate from the start.
    weights, change = 1 - np.eye(4), np.array([0, 1, -1, 0])[:, None, None] * [40, 10, -20, -30]
    case = of_counts(weights, (50 + change) * weights)
    with pytest.raises(
        NotConvergedError, match=r"2 of the 4 parts .*hour='.'; hour='.'\)"
    ) as error:
        in_memory(case, max_rounds=2)
    assert {x["hour"] for x in error.value.summary["parts"]["not_converged_keys"]} == {"1", "2"}
    summary = in_memory(case, max_rounds=2, accept_unconverged=True).summary
    assert not summary["converged"]
    assert len([x for x in summary["warnings"] if "converge" in x]) == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign(hour=range(len(x))), {}, "Nearly every row is a part of its own"),
        (
            lambda x: x.assign(hour=x.hour.where(x.id > 0)),
            {},
            "a column of --by or --order-column is null or empty",
        ),
        (lambda x: x.assign(hour=x.hour // 2), {}, "more than one row for 12 ids in one part"),
        (lambda x: x.assign(hour=[[1]] * len(x)), {}, "a column of --by is array"),
        (lambda x: x.drop(columns="hour"), {}, "no column 'hour'.* with --by"),
        (lambda x: x.assign(traffic_out=0), {}, "nothing to estimate from"),
        (lambda x: x.assign(traffic_out=x.traffic_out * 2), {}, r"differ 2\.0-fold"),
        (lambda x: x, {"interval": 0.9}, "Use --count-interval"),
        (lambda x: x, {"by": "hour,src"}, "not named like those of the output"),
        (lambda x: x, {"entries": [0] * 12}, "counted in each part"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(InputError, match=message):
        fit_in_memory(CASE.edges(), change(CASE.vertices()), **{"by": "hour", **options})


def test_an_interrupted_run_goes_on_after_its_last_batch(on_either, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(batches, "EDGES_IN_PROCESS", 1)
    monkeypatch.setitem(batches.EDGES_ON_SPARK, "local", 1)
    real, calls = estimate.estimate_parts, []

    def counted(*given):
        calls.append(len(calls))
        if len(calls) == 3:
            raise KeyboardInterrupt
        real(*given)

    monkeypatch.setattr(estimate, "estimate_parts", counted)
    given = CASE.vertices(), CASE.edges()
    with pytest.raises(KeyboardInterrupt):
        on_either.fit(*given, by="hour", output=tmp_path / "out")
    damaged = next((tmp_path / "_out.work/state/parts").glob("0000001-*/flows/*.parquet"))
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with caplog.at_level(logging.INFO, "choicerank_spark"):
        result = on_either.fit(*given, by="hour", output=tmp_path / "out")
    assert "Resuming after 1 of 6 parts" in caplog.text
    assert "Fitted parts 6 to 6 of 6" in caplog.text
    assert len(calls) == 3 + 5
    assert_allclose(by_hour(result.edges_by, SHAPE), EXPECTED, **CLOSE)
    assert not (tmp_path / "_out.work").exists()


def test_batches_of_other_traffic_are_not_used(on_duckdb, tmp_path, monkeypatch):
    # The same sums in other hours, so that only the parts tell the inputs apart.
    with monkeypatch.context() as patch:
        patch.setattr("choicerank_spark.run.parts.part_summary.describe", None)
        with pytest.raises(TypeError):
            on_duckdb.fit(
                CASE.vertices(lambda k: 5 - k), CASE.edges(), by="hour", output=tmp_path / "o"
            )
    result = on_duckdb.fit(CASE.vertices(), CASE.edges(), by="hour", output=tmp_path / "o")
    assert_allclose(by_hour(result.edges_by, SHAPE), EXPECTED, **CLOSE)


def test_a_long_batch_resumes_from_its_last_round(on_duckdb, tmp_path):
    given, options = (CASE.vertices(), CASE.edges()), {"by": "hour", "output": tmp_path / "out"}
    whole = on_duckdb.fit(*given, by="hour").edges.parent
    with pytest.raises(NotConvergedError, match="parts did not converge"):
        on_duckdb.fit(*given, **options, warm_start=whole, max_rounds=5, checkpoint_seconds=0)
    (state,) = tmp_path.glob("_out.work/state/parts/*/state/round-*/state.json")
    assert len(json.loads(state.read_text())["details"]["progress"]["history"]) == 5
    assert_allclose(by_hour(on_duckdb.fit(*given, **options).edges_by, SHAPE), EXPECTED, **CLOSE)


def test_edges_by_goes_with_its_output_and_someones_own_stays(on_duckdb, tmp_path):
    out, vertices = tmp_path / "out", CASE.vertices()
    summing = {"output": out, "overwrite": True, "sum_repeats": True}
    on_duckdb.fit(vertices, CASE.edges(), by="hour", output=out)
    assert on_duckdb.fit(vertices, CASE.edges(), **summing).summary["removed_tables"] == [
        "edges_by"
    ]
    assert not (out / "edges_by").exists()
    (out / "edges_by").write_text("mine")
    on_duckdb.fit(vertices, CASE.edges(), **summing)
    with pytest.raises(InputError, match="edges_by exists and is not part of a choicerank output"):
        on_duckdb.fit(vertices, CASE.edges(), by="hour", **summing)
    assert (out / "edges_by").read_text() == "mine"


@pytest.mark.parametrize("by", ["hour", None])
def test_a_swap_that_was_interrupted_is_finished(on_duckdb, tmp_path, monkeypatch, by):
    out, options = tmp_path / "out", {"overwrite": True, "sum_repeats": True}
    on_duckdb.fit(CASE.vertices(lambda k: 5 - k), CASE.edges(), by="hour", output=out)

    def dying(sink, *_):
        sink.part("summary.json").delete()
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("choicerank_spark.outputs.sinks.FolderSink.swap", dying)
        with pytest.raises(KeyboardInterrupt):
            on_duckdb.fit(CASE.vertices(), CASE.edges(), by=by, output=out, **options)
    with pytest.raises(InputError, match="nothing at"):
        on_duckdb.fit(tmp_path / "absent", CASE.edges(), output=out)
    if by:
        assert_allclose(by_hour(out / "edges_by", SHAPE), EXPECTED, **CLOSE)
    assert (out / "edges_by").exists() == bool(by)


@pytest.mark.distributed
def test_a_catalog_gets_a_table_for_the_parts(spark, tmp_path):
    given, output = (CASE.vertices(), CASE.edges()), {"output": "table:hourly", "overwrite": True}
    try:
        fit(*given, by="hour", spark=spark, **output)
        result = load("table:hourly", spark=spark)
        assert_allclose(by_hour(result.edges_by, SHAPE), EXPECTED, **CLOSE)
        result.to_report(tmp_path / "report.html")
        assert '"labels":[[0,"0"],[1,"1"]' in (tmp_path / "report.html").read_text()
        assert fit(*given, sum_repeats=True, spark=spark, **output).edges_by is None
        assert spark.table("hourly_edges_by").isEmpty()
        assert not fit(*given, by="hour", spark=spark, **output).edges_by.isEmpty()
    finally:
        for name in ("vertices", "edges", "edges_by", "summary"):
            spark.sql(f"DROP TABLE IF EXISTS hourly_{name}")


def test_check_counts_the_parts_and_their_edges(on_either):
    found = on_either.check(CASE.vertices(), CASE.edges(), by="hour")
    edges = (CASE.departures > 0) @ (CASE.weights > 0).sum(axis=1)
    assert found["parts"] == {"by": ["hour"], "count": 6, "edges": edges.sum()}


def test_evaluate_scores_the_parts_beside_their_sum(on_either_slowly):
    hour, src, dst = np.nonzero(np.broadcast_to(CASE.weights, SHAPE))
    truth = pd.DataFrame(
        {"hour": hour, "src": src, "dst": dst, "count": CASE.counts[hour, src, dst]}
    )
    whole = reference.Case(CASE.weights, CASE.counts.sum(axis=0), None, None)
    expected = {
        "choicerank": reference.kl(whole, CASE.whole_shares()),
        "choicerank_by": reference.kl(whole, reference.shares(EXPECTED.sum(axis=0), 1)),
    }
    given = {"vertices": CASE.vertices(), "traffic_in_column": "traffic_in"}
    for table, options in ((truth, {}), (truth.drop(columns="hour"), given)):
        summary = on_either_slowly.evaluate(table, by="hour", **options).summary
        scores = {name: summary["metrics"][name]["kl"]["mean"] for name in expected}
        assert scores == pytest.approx(expected, rel=1e-4)
        assert list(summary["coverage"]) == list(expected)
    assert expected["choicerank_by"] < expected["choicerank"]
