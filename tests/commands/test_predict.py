"""`predict`, against the model's formula on dense matrices with strengths from Newton's method."""

import pickle
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import choicerank_spark as cr
from choicerank_spark import InputError, fit_in_memory, show
from choicerank_spark.cli import main
from tests import reference as ref
from tests.inputs.edges import test_network as metro
from tests.run import test_route_loads as bus
from tests.run.by_parts import by_hour, frame, hours

CASE, WEIGHTED = ref.planted(3, nodes=9), ref.planted(4, nodes=9, weighted=True)
STRENGTHS = ref.newton(CASE)
CLOSE = {"atol": 1e-3}
DATA = Path(__file__).parents[1] / "data"


def tables(case):
    return map(pd.DataFrame, case.tables())


def dense(edges, column="expected_count", size=9):
    rows, found = frame(edges), np.zeros((size, size))
    found[rows.src.astype(int), rows.dst.astype(int)] = rows[column]
    return found


def flows(weights, strengths, departures):
    return ref.shares(weights, strengths) * departures[:, None]


def absent(case):
    """Return a pair that is no edge, whose source has several."""
    return next(
        (int(a), int(b))
        for a, b in np.argwhere(case.weights == 0)
        if (case.weights[a] > 0).sum() > 2
    )


def changed(weights, pair, value):
    weights = weights.copy()
    weights[pair] = value
    return weights


def pairs(*given, **columns):
    return pd.DataFrame(given, columns=["src", "dst"]).assign(**columns)


def test_all_changes_at_once(on_either):
    model = on_either.fit(*tables(CASE))
    new, gone = absent(CASE), (5, 6)
    weights, departures = changed(changed(CASE.weights, new, 1), gone, 0), CASE.departures * 1.0
    weights[7], weights[:, 7], departures[2] = 0, 0, 1000
    found = on_either.predict(
        model.output,
        remove_node="7",
        remove_edges=pairs(gone),
        add_edges=pairs(new),
        vertices=pd.DataFrame({"id": [2], "departures": [1000]}),
    )
    before, after = (
        flows(CASE.weights, STRENGTHS, CASE.departures),
        flows(weights, STRENGTHS, departures),
    )
    assert_allclose(dense(found.edges), after, **CLOSE)
    assert_allclose(dense(found.edges, "probability"), ref.shares(weights, STRENGTHS), atol=1e-6)
    assert_allclose(dense(found.edges, "change"), after - before, **CLOSE)
    assert (dense(found.edges, "change")[after == before] == 0).all()
    nodes = frame(found.vertices).sort_values("id")
    assert_allclose(nodes.traffic_in, after.sum(0), **CLOSE)
    assert_allclose(nodes.arrivals_change, (after - before).sum(0), **CLOSE)
    assert_allclose(nodes.departures_change, (after - before).sum(1), **CLOSE)
    assert_allclose(nodes.traffic_out + nodes.unplaced_departures, departures)
    assert nodes.in_degree.tolist() == weights.sum(0).tolist()
    assert "one step ahead" in str(show(found.output))


def test_the_command_line(tmp_path, capsys, no_session):
    (tmp_path / "links.csv").write_text("src,dst\nhome,art\nhome,zoo\nart,zoo\n")
    (tmp_path / "views.csv").write_text("id,traffic_in,traffic_out\nhome,0,8\nart,2,3\nzoo,9,0\n")
    fit = f"fit --edges {tmp_path}/links.csv --vertices {tmp_path}/views.csv --output {tmp_path}/m"
    main([*fit.split(), "--alpha=1", "--beta=0"])
    capsys.readouterr()
    main(f"predict {tmp_path}/m --remove-node zoo --output {tmp_path}/p".split())
    printed = " ".join(capsys.readouterr().out.split())
    assert "home art 2 8 +6" in printed and "home zoo 6 0 -6" in printed
    assert "3 departures at 1 node have no edge left (e.g. 'art')" in printed
    show(tmp_path / "p", report=tmp_path / "p.html", csv=tmp_path / "p.csv")
    assert "The edges that lost most" in (tmp_path / "p.html").read_text()
    assert pd.read_csv(tmp_path / "p.csv").change.round(4).tolist() == [6, -3, -6]
    with pytest.raises(SystemExit, match="2"):
        main(f"predict {tmp_path}/m --remove-node zoo --output {tmp_path}/m --overwrite".split())


@pytest.mark.distributed
def test_a_spark_result_predicts_into_dataframes(spark):
    sample = pairs(*np.argwhere(WEIGHTED.counts), count=WEIGHTED.counts[WEIGHTED.counts > 0])
    model = cr.fit(*tables(WEIGHTED), sample=sample, spark=spark)
    with model, model.predict(remove_edges=[(5, 6)]) as found:
        kept = changed(dense(model.edges), (5, 6), 0)
        assert_allclose(dense(found.edges), flows(kept, 1, WEIGHTED.departures), **CLOSE)
        assert found.look_up(against=model).lost[0]["dst"] == 6
    expected = flows(changed(CASE.weights, (5, 6), 0), STRENGTHS, CASE.departures)
    given = spark.createDataFrame([(5, 6)], ["src", "dst"])
    with fit_in_memory(*CASE.args).predict(remove_edges=given) as found:
        assert_allclose(dense(found.edges), expected, **CLOSE)


@pytest.mark.parametrize("graph", [WEIGHTED.weights, nx.DiGraph(WEIGHTED.weights)])
def test_in_memory_a_new_edge_has_the_median_weight_or_its_own(graph):
    named = {"weight": "weight"} if isinstance(graph, nx.DiGraph) else {}
    model, strengths = fit_in_memory(graph, *WEIGHTED.args[1:], **named), ref.newton(WEIGHTED)
    new = absent(WEIGHTED)
    median = np.quantile([x for x in WEIGHTED.weights[new[0]] if x], 0.5, method="lower")
    for added, weight in (
        ([new], median),
        (pairs(new, weight=40), 40),
        (pairs(new, weight=None), median),
    ):
        expected = flows(changed(WEIGHTED.weights, new, weight), strengths, WEIGHTED.departures)
        assert_allclose(model.predict(add_edges=added).expected_counts.toarray(), expected, **CLOSE)


def test_a_prediction_is_a_model_for_the_next_and_can_be_undone():
    model = fit_in_memory(*WEIGHTED.args)
    without = model.predict(remove_edges=[(5, 6)])
    again = without.predict(add_edges=pairs((5, 6), weight=WEIGHTED.weights[5, 6]))
    assert_allclose(again.expected_counts.toarray(), model.expected_counts.toarray(), **CLOSE)
    assert without.expected_counts[5, 6] == 0 < again.look_up().gained[0]["change"]


@pytest.mark.parametrize("log_cost", [False, True])
@pytest.mark.parametrize("far", [0, 2000])
def test_a_new_edge_with_a_cost_gets_the_fitted_decay(on_duckdb, log_cost, far):
    costs, new = np.random.default_rng(0).uniform(1, 9, (9, 9)), absent(CASE)
    weights = costs**-0.4 if log_cost else np.exp(-0.4 * costs)
    if not log_cost:  # which moves no flow without a prior
        costs[:, new[1]] += far
    vertices, edges = tables(CASE)
    edges["minutes"] = costs[edges.src, edges.dst]
    options = {"cost_column": "minutes", "cost_decay": 0.4, "log_cost": log_cost}
    model = on_duckdb.fit(vertices, edges, alpha=1 + 1e-7, beta=1e-7, **options)
    strengths = ref.newton(CASE.but(weights=CASE.weights * weights), 1 + 1e-7, 1e-7)
    found = on_duckdb.predict(model.output, add_edges=pairs(new, minutes=costs[new]))
    expected = flows(changed(CASE.weights, new, 1) * weights, strengths, CASE.departures)
    assert_allclose(dense(found.edges), expected, atol=1e-2)


def test_a_seed_with_empty_edges_keeps_the_unit_of_its_weights():
    # The first source's departures fill the first target, which leaves the second's edge empty.
    seed = pd.DataFrame({"src": list("abbb"), "dst": list("xxyz"), "weight": [5, 900, 30, 60]})
    ends = pd.DataFrame(
        {"id": list("abxyzc"), "traffic_out": [4, 9, 0, 0, 0, 0], "traffic_in": [0, 0, 4, 3, 6, 0]}
    )
    model = fit_in_memory(seed, ends, alpha=1, beta=0)
    found = model.predict(add_edges=pairs(("b", "y"), weight=120)).edges.set_index("dst")
    assert found.query("src == 'b'").expected_count.to_dict() == pytest.approx(
        {"x": 0, "y": 6, "z": 3}
    )


@pytest.mark.parametrize("structure", [False, True])
@pytest.mark.parametrize(
    "engine",
    [pytest.param(x, marks=pytest.mark.slow) for x in ("blocks", "sql", "graphframes")] + ["local"],
)
def test_every_engine_keeps_the_normaliser(fit_on_engine, structure):
    vertices, edges = tables(WEIGHTED)
    model = fit_on_engine(
        vertices, edges.assign(cost=edges.dst), cost_decay=0.5, structure=structure
    )
    nodes = frame(model.vertices).sort_values("id")
    weights = WEIGHTED.weights * np.exp(-0.5 * np.arange(9))
    assert_allclose(nodes.log_normaliser, np.log(weights @ nodes.strength.to_numpy()), atol=1e-6)


@pytest.mark.parametrize("learns", ["structure", "sample"])
def test_what_a_fit_learnt_is_kept_and_a_new_edge_is_average_in_it(learns):
    options = {"structure": True} if learns == "structure" else {"sample": WEIGHTED.counts // 3}
    model, new = fit_in_memory(*WEIGHTED.args, **options), absent(WEIGHTED)
    shares = model.probabilities.toarray()
    odds = 2 * model.strengths[new[1]] / (WEIGHTED.weights @ model.strengths)[new[0]]
    found = model.predict(remove_edges=[(5, 6)], add_edges=pairs(new, weight=2))
    expected = ref.shares(changed(changed(shares, new, odds), (5, 6), 0), 1)
    assert_allclose(found.probabilities.toarray(), expected, atol=1e-9)


def test_a_dead_end_sends_its_departures_along_a_new_edge():
    model = fit_in_memory([[0, 1, 1], [0, 0, 0], [0, 0, 0]], [0, 2, 6], [8, 5, 0])
    found = model.predict(add_edges=[(1, 2), (1, 0)])
    # The prior's mode is 1, and the two strengths of 3 : 7 have that as their mean.
    assert_allclose(found.expected_counts.toarray()[1], [5 / 2.4, 0, 5 * 1.4 / 2.4], atol=1e-5)
    assert "No edge of the model leads to 0" in found.summary["warnings"][-1]


@pytest.mark.parametrize(
    "given",
    [{2: 50}, pd.Series({2: 50}), pd.DataFrame({"ID": [2], "departures": [50]}, index=[7])],
    ids=["dict", "Series", "table with an index"],
)
def test_departures_in_memory(given):
    found = fit_in_memory(*CASE.args).predict(vertices=given)
    assert_allclose(found.expected_counts.toarray().sum(1), changed(CASE.departures, 2, 50))


def test_numbers_meet_a_model_whose_ids_are_text(on_either):
    vertices, edges = map(pd.DataFrame, CASE.tables(str))
    found = on_either.predict(on_either.fit(vertices, edges).output, add_edges=pairs(absent(CASE)))
    expected = flows(changed(CASE.weights, absent(CASE), 1), STRENGTHS, CASE.departures)
    assert_allclose(dense(found.edges), expected, **CLOSE)


def test_a_result_in_memory_can_be_pickled_after_use():
    model = fit_in_memory(*CASE.args)
    busiest = model.look_up().edges
    assert pickle.loads(pickle.dumps(model)).look_up().edges == busiest


@pytest.mark.distributed
def test_catalog_tables_hold_loads_and_predictions(spark):
    cr.fit(metro.GATES, network=metro.TRACK, output="table:metro", spark=spark, **metro.GRAVITY)
    try:
        with pytest.raises(InputError, match="lies inside an input"):
            cr.predict("table:metro", remove_node="D", output="table:metro", overwrite=True)
        cr.predict("table:metro", remove_node="D", output="table:closed", spark=spark)
        assert metro.by_pair(cr.load("table:metro", spark=spark).loads) == metro.sent(metro.FLOWS)
        (link, _) = show("table:closed", "D", against="table:metro", spark=spark).links
        assert (link["load"], link["change"]) == pytest.approx((0, -metro.TRIPS[3].sum()))
    finally:
        for name in product(("metro", "closed"), ("vertices", "edges", "loads", "summary")):
            spark.sql(f"DROP TABLE IF EXISTS {'_'.join(name)}")


def test_a_rectangular_seed():
    seed = pd.DataFrame([[1, 2], [3, 1]], index=["young", "old"], columns=["bus", "car"])
    model = fit_in_memory(seed, {"car": 40, "bus": 60}, {"young": 30, "old": 70})
    found = model.predict(remove_edges=[("young", "car")])
    assert_allclose(found.expected_counts.toarray(), [[30, 0], model.expected_counts.toarray()[1]])
    assert found.look_up("bus").sources[1]["src"] == "young"


@pytest.mark.parametrize(
    "options",
    [{}, {"entry_share": 0.4}, {"exits_column": "left"}, {"traffic_scale": 7}],
    ids=lambda x: "".join(x),
)
def test_the_fits_own_views_change_nothing(options):
    links = pairs(("a", "b"), ("a", "c"), ("b", "c"), ("b", "d"))
    views = pd.DataFrame({"id": list("abcd"), "traffic": [90, 50, 70, 10], "left": [9, 8, 70, 10]})
    model = fit_in_memory(links, views, **options)
    named = {k: x for k, x in options.items() if k.endswith("column")}
    assert model.predict(vertices=views, **named).edges.change.tolist() == [0] * 4
    doubled = model.predict(vertices=views.set_index("id") * 2, **named).edges
    assert_allclose(doubled.change, doubled.expected_count / 2)


def test_each_part_is_shared_out_by_itself(on_either_slowly):
    case = hours()
    before, new = case.flows(), absent(ref.Case(case.weights, None, None, None))
    model = on_either_slowly.fit(case.vertices(), case.edges(), by="hour")
    quiet = int(np.flatnonzero(case.departures[0] == 0)[0])
    given = pd.DataFrame({"hour": ["0", "1"], "id": [quiet, 3], "traffic_out": [50, 0]})
    changes = {"remove_edges": [(5, 6)], "add_edges": [new], "vertices": given}
    found = on_either_slowly.predict(model.output, **changes)

    departures, shares = before.sum(2), np.array([ref.shares(x, 1) for x in before])
    departures[0, quiet], departures[1, 3], shares[0, quiet] = (
        50,
        0,
        ref.shares(before.sum(0), 1)[quiet],
    )
    whole = frame(model.edges).merge(frame(model.vertices), left_on="dst", right_on="id")
    own = whole[whole.src == new[0]]
    typical = (own.probability / own.strength).quantile(0.5, interpolation="lower")
    shares[:, new[0], new[1]] = typical * whole[whole.dst == new[1]].strength.iloc[0]
    shares[:, 5, 6] = 0
    after = np.array([flows(x, 1, sent) for x, sent in zip(shares, departures, strict=True)])
    assert_allclose(by_hour(found.edges_by, before.shape), after, **CLOSE)
    assert_allclose(dense(found.edges, "change", 12), (after - before).sum(0), **CLOSE)


def test_a_nodes_new_total_is_spread_over_its_parts():
    case = hours()
    model = fit_in_memory(case.edges(), case.vertices(), by="hour")
    found = model.predict(
        vertices=pd.DataFrame({"id": [3], "traffic_out": [2 * case.departures[:, 3].sum()]})
    )
    expected = case.flows() * np.where(np.arange(12) == 3, 2, 1)[:, None]
    assert_allclose(by_hour(found.edges_by, expected.shape), expected, **CLOSE)
    with pytest.raises(InputError, match="keys that the model lacks, such as '99'"):
        model.predict(vertices=pd.DataFrame({"hour": [99], "id": [3], "traffic_out": [1]}))


def test_the_loads_follow_on_a_network(on_either_slowly):
    model = on_either_slowly.fit(metro.GATES, network=metro.TRACK, **metro.GRAVITY)
    found = on_either_slowly.predict(model.output, remove_node="B")
    kept = np.array([1, 0, 1, 1])
    after = flows(metro.FLOWS * kept, 1, metro.TRIPS.sum(1) * kept)
    assert metro.by_pair(found.loads) == metro.sent(after)
    assert metro.by_pair(found.loads, "change") == metro.sent(after - metro.FLOWS)


def test_the_loads_follow_on_a_route_and_keep_those_aboard(on_either_slowly):
    counts = bus.COUNTS.assign(load=[20, 25, 16, 0])
    model = on_either_slowly.fit(counts, all_pairs=True, load_column="load")
    found = on_either_slowly.predict(model.output, remove_node="B")
    # A's 8 now ride past B, 3.2 of them to D. Of the 12 aboard, 9 pass B and 3.6 pass C.
    assert bus.in_order(frame(found.loads).sort_values("position")) == [
        ("AB", 20),
        ("BC", 17),
        ("CD", 12.8),
    ]
    with pytest.raises(InputError, match="A route already has an edge"):
        on_either_slowly.predict(model.output, add_edges=[("D", "A")])


@pytest.mark.parametrize(
    "sample",
    [
        "/output",
        "-costs/output",
        "-exit/output",
        "-parts/output",
        "-commands/inverted",
        "-commands/routes",
    ],
)
def test_stored_outputs_of_earlier_releases(on_duckdb, sample):
    output = Path(f"{DATA}/format-1{sample}")
    before = frame(output / "edges")
    busiest = before[before.groupby("src").dst.transform("size") > 1].nlargest(1, "expected_count")
    found = on_duckdb.predict(output, remove_edges=busiest[["src", "dst"]])
    after = frame(found.edges).merge(before, on=["src", "dst"], suffixes=("", "_before"))
    assert_allclose(after.change, after.expected_count - after.expected_count_before, atol=1e-6)
    assert after.change.min() == pytest.approx(-busiest.expected_count.iloc[0])
    assert (after.change[after.src != busiest.src.iloc[0]] == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Nothing is changed"),
        ({"remove_node": 77}, "There is no node '77'"),
        ({"remove_edges": [absent(CASE)]}, "None of the pairs of --remove-edges is an edge"),
        ({"remove_edges": [5, 6]}, "a list of pairs"),
        ({"add_edges": [(0, "new")]}, "nodes that the model lacks, such as 'new'"),
        ({"add_edges": [(0, 1)], "remove_node": [1]}, "at a node that is removed"),
        ({"add_edges": pairs((0, 1), cost=3)}, "fitted without costs"),
        ({"add_edges": pairs((0, 1), weight=0)}, "list them in --remove-edges"),
        ({"add_edges": pairs((0, 1), weight=-3)}, "weight is not a positive"),
        ({"add_edges": pairs((0, 1), (0, 1), weight=[1, 2])}, "different values for 0 → 1"),
        ({"vertices": pd.DataFrame({"id": ["x"], "traffic": [1]})}, "none of the nodes"),
        ({"vertices": pd.DataFrame({"id": [1], "traffic_in": [1]})}, "only arrivals"),
        ({"vertices": pd.DataFrame({"id": [1, 1], "traffic": [1, 2]})}, "Add them up"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        fit_in_memory(*CASE.args).predict(**options)


def test_values_that_a_model_cannot_weigh_are_refused(on_duckdb):
    stored = DATA / "format-1-costs/output"
    with pytest.raises(InputError, match="did not keep the unit"):
        on_duckdb.predict(
            stored, add_edges=frame(stored / "edges")[["src", "dst"]][:1].assign(cost=2)
        )
    both = fit_in_memory(*WEIGHTED.args, cost=np.ones((9, 9)), cost_decay=0.1)
    with pytest.raises(InputError, match="Give both or neither"):
        both.predict(add_edges=pairs((0, 1), cost=3))
    with pytest.raises(InputError, match="prepare has no strengths"):
        on_duckdb.predict(DATA / "format-1-commands/sessions", remove_node="a")


def test_changes_that_cannot_be_made_are_warned_of():
    found = fit_in_memory(*CASE.args).predict(
        remove_edges=[(5, 6), (5, 99)],
        add_edges=[(0, 1)],
        vertices=pd.DataFrame({"id": [0, 1, 99], "traffic_out": [200, None, 30]}),
    )
    said = " ".join(found.summary["warnings"])
    assert all(x in said for x in ("Could not remove 1 pair", "already has 1 edge", "Left out 30"))
    assert set(found.edges.to_pandas().query("change != 0").src) == {5}
