"""Names: how they are read and kept, and where they stand for ids."""

import csv

import pandas as pd
import pytest

from choicerank_spark import InputError, fit_in_memory, show
from tests.run.by_parts import frame

EDGES = pd.DataFrame({"src": [3002, 3002, 3002, 426], "dst": [426, 7, 8, 9]})
TRAFFIC = pd.DataFrame(
    {"id": [3002, 426, 7, 8, 9], "traffic_in": [0, 60, 30, 10, 5], "traffic_out": [100, 5, 0, 0, 0]}
)
NAMES = ["South End", "=West St", "Main St", "Main St", None]
NAMED = TRAFFIC.assign(name=NAMES)


def names_of(vertices):
    return frame(vertices).fillna("").set_index("id").name.to_dict()


def test_names_are_kept_and_stand_for_ids(on_either, tmp_path):
    model = on_either.fit(NAMED, EDGES, alpha=1, beta=0)
    assert names_of(model.vertices) == names_of(NAMED)
    opened = {"spark": on_either.spark}
    printed = " ".join(str(show(model.output, csv=tmp_path / "e.csv", **opened)).split())
    for row in ("South End =West St 60", "South End Main St (7) 30", "=West St 9 5"):
        assert row in printed
    with (tmp_path / "e.csv").open(encoding="utf-8-sig") as file:
        rows = [row[:4] for row in csv.reader(file)]
    assert rows[:2] == [
        ["src", "dst", "src_name", "dst_name"],
        ["3002", "426", "South End", "'=West St"],
    ]
    assert rows[-1] == ["426", "9", "'=West St", ""]
    found = show(model.output, "south end", **opened)
    assert (found.node, found.targets[1]["dst_name"]) == ("3002", "Main St")
    assert "Out of South End (3002)" in str(found)
    for typed, message in (
        ("Main St", "their ids: 7, 8"),
        ("Suoth End", "Did you mean 'South End'"),
    ):
        with pytest.raises(InputError, match=message):
            show(model.output, typed, **opened)


@pytest.mark.parametrize(
    ("vertices", "options"),
    [
        (TRAFFIC.assign(Title=NAMES, name="x"), {"name_column": "title"}),
        (TRAFFIC.assign(stop_name=NAMES), {}),
        (TRAFFIC, {"join_vertices": NAMED[["id", "name"]]}),
        (NAMED, {"join_vertices": TRAFFIC[["id"]].assign(name="x", lat=1, lon=1)}),
        (pd.concat([NAMED.assign(hour=1), NAMED.assign(hour=2)]), {"by": "hour"}),
        (pd.concat([NAMED, NAMED]), {"sum_repeats": True}),
        (NAMED.fillna(" "), {}),
    ],
)
def test_where_names_come_from(vertices, options):
    assert names_of(fit_in_memory(EDGES, vertices, **options).vertices) == names_of(NAMED)


def test_a_column_called_name_may_be_the_id_or_a_key():
    as_id = fit_in_memory(EDGES, TRAFFIC.rename(columns={"id": "name"}), id_column="name")
    as_key = fit_in_memory(EDGES, TRAFFIC.assign(name="weekday"), by="name")
    assert "name" not in {*as_id.vertices, *as_key.vertices}
    with pytest.raises(InputError, match=r"has a column 'title'.*--name-column"):
        fit_in_memory(EDGES, NAMED, name_column="title")


def test_a_matrix_takes_names_from_its_vertices_and_a_prediction_keeps_them():
    matrix = pd.crosstab(EDGES.src, EDGES.dst)
    found = fit_in_memory(matrix, NAMED).predict(remove_node="=West St")
    assert names_of(found.vertices) == names_of(NAMED)
    assert found.look_up().lost[0]["dst_name"] == "=West St"
