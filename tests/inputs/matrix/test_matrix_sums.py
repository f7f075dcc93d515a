"""Totals in a matrix are found by their numbers. Each test plants them, or knows there are none."""

import numpy as np
import pandas as pd
import pytest

from choicerank_spark import InputError
from tests import reference as ref
from tests.inputs.sample_files import saved

SECTORS = [*"ABCDEF"]
USE = pd.DataFrame(np.random.default_rng(0).integers(1, 900, (6, 6)), SECTORS, SECTORS)


@pytest.fixture
def prepared(on_arrow, tmp_path):
    def prepared(matrix, **options):
        text = matrix if isinstance(matrix, str) else matrix.to_csv()
        result = on_arrow.prepare(saved(tmp_path, m=text)["m"], format="matrix", **options)
        return ref.by_edge(result.edges, "count"), result.summary

    return prepared


def cells(matrix):
    return {pair: x for pair, x in matrix.stack().items() if x}


def with_sum(matrix, label, at, members):
    matrix = matrix.copy()
    matrix.insert(at, label, matrix[list(members)].sum(axis=1))
    return matrix


def totals(summary):
    return {k for x in summary["adjustments"] if x["kind"] == "total_rows" for k in x["examples"]}


@pytest.mark.parametrize("label", ["Yhteensä", "合計", "99"])
@pytest.mark.parametrize("at", [0, 3, 6])
def test_a_total_in_any_language_and_place(prepared, label, at):
    columns = with_sum(USE, label, at, SECTORS)
    for matrix in (columns, columns.T, with_sum(columns.T, label, at, SECTORS)):
        found, summary = prepared(matrix)
        assert found == cells(matrix.loc[SECTORS, SECTORS])
        assert (totals(summary), summary["warnings"]) == ({label}, [])


def test_subtotals_within_a_total_on_both_axes(prepared):
    def nested(matrix):
        matrix = with_sum(with_sum(matrix, "north", 0, "ABC"), "south", 7, "DEF")
        return with_sum(matrix, "land", 0, SECTORS)

    found, summary = prepared(nested(nested(USE.T).T))
    assert (found, totals(summary)) == (cells(USE), {"north", "south", "land"})


def test_a_sum_of_columns_that_are_not_beside_each_other(prepared):
    found, summary = prepared(with_sum(USE.iloc[:, :5], "goods", 5, "ACE"))
    assert (found, totals(summary)) == (cells(USE.iloc[:, :5]), {"goods"})


def test_a_total_of_figures_that_were_rounded_afterwards(prepared):
    exact = USE / 7
    found, summary = prepared(with_sum(exact, "Razem", 2, SECTORS).round(1))
    assert (found, totals(summary)) == (pytest.approx(cells(exact.round(1))), {"Razem"})


def test_a_subtotal_of_cells_of_which_one_is_withheld(prepared):
    matrix = with_sum(USE, "Nord", 3, "ABC").astype(object)
    matrix.loc["B", "A"] = "x"
    found, summary = prepared(matrix)
    assert ({*cells(USE)} - {*found}, totals(summary)) == ({("B", "A")}, {"Nord"})
    assert len(found) == 35


def test_a_column_that_is_called_a_total_and_is_no_sum_is_warned_of(prepared):
    (warning,) = prepared(USE.rename(columns={"C": "Total goods"}))[1]["warnings"]
    assert warning.startswith("Kept 'Total goods'")


def test_a_symmetric_matrix_whose_axes_differ_in_their_labels(prepared):
    matrix = (USE + USE.T).rename(columns=str.lower)
    assert prepared(matrix)[0] == cells(matrix)


def test_a_total_among_hundreds_of_zones(prepared):
    zones = [f"z{k}" for k in range(700)]
    matrix = pd.DataFrame(np.random.default_rng(0).poisson(0.05, (700, 700)), zones, zones)
    found, summary = prepared(with_sum(matrix, "city", 350, zones[100:350]))
    assert (found, totals(summary)) == (cells(matrix), {"city"})


def test_no_row_is_taken_for_a_sum_by_chance(prepared):
    rng, flights = np.random.default_rng(0), ref.flights().counts
    busiest = np.argsort(-flights.sum(axis=0))[:150]
    matrices = [
        flights[np.ix_(busiest, busiest)],
        np.outer([1, 2, 3, 5, 8], [10, 20, 30, 50, 80]),  # each row is the sum of the two above
        np.ones((5, 5)),
        *(rng.random((n, n)) < 0.4 for n in (3, 4, 5, 6, 8, 12) * 3),
        *(rng.poisson(2, (n, n)) for n in (3, 4, 5, 6) * 3),
    ]
    for values in matrices:
        names = [f"n{k}" for k in range(len(values))]
        matrix = pd.DataFrame(values * 1.0, names, names)
        assert prepared(matrix)[0] == cells(matrix)


def test_a_row_that_may_be_a_total_is_kept_with_a_warning(prepared):
    matrix = with_sum(USE, "Alle", 6, SECTORS)
    matrix["Alle"] += 1000  # as where some columns are not published
    found, summary = prepared(matrix)
    assert found == cells(matrix)
    assert "'Alle'" in summary["warnings"][0]


def test_all_that_is_left_out_is_reported(prepared):
    found, summary = prepared("Moves in 2020\n,a,b,c\na,0,4,\nb,5,0,7\nc,-,9,0\nSource: a survey\n")
    assert found == {("a", "b"): 4, ("b", "a"): 5, ("b", "c"): 7, ("c", "b"): 9}
    amounts = {x["kind"]: x["amount"] for x in summary["adjustments"]}
    assert amounts == {"lines_left_out": 2, "zero_cells": 3, "blank_cells": 2}
    assert (summary["sizes"]["zero_cells"], summary["sizes"]["blank_cells"]) == (3, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "from,a,,b,,c,\n,count,error,count,error,count,error\n"
            "a,N/A,N/A,310,40,220,35\nb,150,30,N/A,N/A,90,20\nc,70,15,480,60,N/A,N/A\n",
            "is not a plain matrix.*It has the lines.*count,error",
        ),
        ("1,2,3\n4,5,6\n7,8,9\n", "no matrix with labels on both axes.*It begins '1,2,3'"),
        ("0,7,5,9\n7,0,3,4\n5,3,0,6\n9,4,6,0\n", "no matrix with labels on both axes"),
        ("src,dst,count\na,b,1\nb,a,2\n", "use --format counts"),
        ("c,b,a,\n6,1200,0,a\n,0,1,b\n0,4,3,c\n", "labels of its rows stand after the counts"),
    ],
)
def test_a_layout_that_is_not_understood_is_refused_with_what_was_seen(prepared, text, message):
    with pytest.raises(InputError, match=message):
        prepared(text)
