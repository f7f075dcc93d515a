"""`--against`, and ranges of keys."""

import numpy as np
import pandas as pd
import pytest

from choicerank_spark import InputError, fit_in_memory, load, show
from choicerank_spark.cli import main
from choicerank_spark.display.part_keys import matching
from choicerank_spark.options.declare import parse_conditions
from tests.run.by_parts import hours

CASE = hours()
FLOWS, TIMES = CASE.flows(), pd.date_range("2026-03-02", periods=6, freq="8h")


def star(on_duckdb, arrivals):
    """Return a fit whose flows from `hub` are exactly these."""
    vertices = pd.DataFrame({"id": ["hub", *arrivals], "traffic_in": [0, *arrivals.values()]})
    vertices["traffic_out"] = (vertices.id == "hub") * sum(arrivals.values())
    edges = pd.DataFrame({"src": "hub", "dst": list(arrivals)})
    return on_duckdb.fit(vertices, edges, alpha=1, beta=0).output


def changes(rows):
    return [(x["src"], x["dst"], round(x["change"], 2)) for x in rows]


def largest(difference, count):
    order = np.argsort(-difference, axis=None)[:count]
    return list(zip(*np.unravel_index(order, difference.shape), strict=True))


def test_two_outputs_with_other_edges(on_duckdb, tmp_path, capsys, no_session):
    now, then = (
        star(on_duckdb, {"a": 50, "b": 20, "new": 7}),
        star(on_duckdb, {"a": 30, "b": 25, "old": 9}),
    )
    found = show(now, against=then)
    assert changes(found.gained) == [("hub", "a", 20), ("hub", "new", 7)]
    assert changes(found.lost) == [("hub", "old", -9), ("hub", "b", -5)]
    assert changes(show(now, "old", against=then).lost) == [("hub", "old", -9)]
    main(["show", str(now), "b", "--against", str(then), "--csv", str(tmp_path / "b.csv")])
    assert "hub b 25 20 -5" in " ".join(capsys.readouterr().out.split())
    assert pd.read_csv(tmp_path / "b.csv").round(3).to_numpy().tolist() == [
        ["hub", "b", 20, 25, -5]
    ]


@pytest.mark.parametrize("on_spark", [False, pytest.param(True, marks=pytest.mark.distributed)])
def test_one_day_against_another_and_one_part_of_two_outputs(on_duckdb, request, on_spark):
    opened = {"spark": request.getfixturevalue("spark")} if on_spark else {}
    one, other = (
        on_duckdb.fit(CASE.vertices(times.__getitem__), CASE.edges(), by="hour").output
        for times in (TIMES, TIMES[::-1])
    )
    for options, difference in (
        (
            {"edges_where": "hour=2026-03-03", "against": "hour<2026-03-03"},
            FLOWS[3:].sum(0) - FLOWS[:3].sum(0),
        ),
        ({"edges_where": "hour=2026-03-02 08", "against": other}, FLOWS[1] - FLOWS[4]),
    ):
        found = show(one, top=3, **options, **opened)
        for rows, sign in ((found.gained, 1), (found.lost, -1)):
            assert changes(rows) == [
                (*x, round(difference[x], 2)) for x in largest(sign * difference, 3)
            ]


def test_results_in_memory_are_compared_with_each_other_and_with_outputs(on_duckdb):
    edges = pd.DataFrame({"src": "hub", "dst": ["a", "b"]})
    now, then = (
        fit_in_memory(edges, {"a": x, "b": 4}, {"hub": x + 4}, alpha=1, beta=0) for x in (9, 6)
    )
    assert changes(now.look_up(against=then).gained) == [("hub", "a", 3)]
    assert changes(now.look_up(against=star(on_duckdb, {"a": 10, "b": 1})).lost) == [
        ("hub", "a", -1)
    ]


def test_refusals(on_duckdb, spark):
    parts = on_duckdb.fit(CASE.vertices(), CASE.edges(), by="hour").output
    plain = star(on_duckdb, {"a": 1, "b": 2})
    for options, message in (
        ({"against": plain}, "share no node"),
        ({"against": plain, "edges_where": "hour=1"}, "has no parts"),
        ({"against": "hour=1"}, "Pick the parts to compare"),
        ({"against": [plain, plain]}, "takes one output"),
        ({"against": plain, "report": plain / "r.html"}, "without --against"),
        ({"edges_where": "hour>=9"}, "No part with departures has a key whose hour is >= '9'"),
    ):
        with pytest.raises(InputError, match=message):
            show(parts, **options)
    with pytest.raises(InputError, match="has no Spark cannot be compared"):
        fit_in_memory([[0, 1], [1, 0]], [1, 1]).look_up(against=load(plain, spark=spark))


def picked(keys, *conditions):
    (condition,) = parse_conditions(conditions, "edges_where", takes_bounds=True)
    return [keys.index(x) for x in sorted(matching(keys, condition), key=keys.index)]


STAMPS = [
    "2026-03-01 23:00:00",
    "2026-03-02 00:00:00",
    "2026-03-02 09:00:00",
    "2026-03-03 00:00:00",
]


@pytest.mark.parametrize(
    ("keys", "conditions", "expected"),
    [
        (["8", "9", "10", "11"], ["k>=9", "k<11"], [1, 2]),
        (["8", "9", "10", "11"], ["k>8", "k<=11", "k!=10"], [1, 3]),
        (["01", "1", "2"], ["k=1"], [1]),
        (["6:00", "9:30", "10:00"], ["k>=07:00"], [1, 2]),
        (["9 AM", "12 PM", "1 PM"], ["k<13:00"], [0, 1]),
        (STAMPS, ["k=2026-03-02"], [1, 2]),
        (STAMPS, ["k!=2026-03-02"], [0, 3]),
        (STAMPS, ["k<=2026-03-02"], [0, 1, 2]),
        (STAMPS, ["k>=2026-03-02T09:00", "k<2026-03-03"], [2]),
        (["31/01/2026 08:00", "01/02/2026 08:00", "01/02/2026 09:00"], ["k=01/02/2026"], [1, 2]),
        (["31/01/2026", "01/02/2026"], ["k>=2026-02-01"], [1]),
        (["Mon", "Fri", "Sun"], ["k<Sat"], [0, 1]),
        (["<5 km", "a=b"], ["k=<5 km"], [0]),
    ],
)
def test_keys_are_compared_as_numbers_or_times(keys, conditions, expected):
    assert picked(keys, *conditions) == expected


@pytest.mark.parametrize(
    ("keys", "condition", "message"),
    [
        (["AM Peak", "Midday"], "k>=B", "compares numbers or times"),
        (["6:00", "9:30"], "k>=7", "compares numbers or times"),
        (["01/02/2026", "03/01/2026"], "k>=2026-02-01", "could be either way round"),
    ],
)
def test_a_range_that_would_be_a_guess_is_refused(keys, condition, message):
    with pytest.raises(InputError, match=message):
        picked(keys, condition)
