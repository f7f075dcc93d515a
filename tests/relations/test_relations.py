"""Each operation on tables against plain Python, on Arrow and on Spark."""

import random
import statistics
from collections import Counter

import pyarrow as pa
import pytest

from choicerank_spark.errors import NeedsSpark
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import col, lit
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.relation import union


def drawn(seed, size, value):
    draw = random.Random(seed)
    return [
        {
            "a": draw.choice(["x", "é", "", None]),
            "b": draw.choice([1, 2, 3, None]),
            value: draw.choice([k, k, None]),
        }
        for k in range(size)
    ]


LEFT, RIGHT = drawn(0, 60, "v"), drawn(1, 14, "w")


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def bag(rows):
    return Counter(tuple(row.items()) for row in rows)


@pytest.mark.parametrize("how", ["inner", "left", "full", "semi", "anti"])
def test_joins(relation, how):
    def meet(one, other):
        return all(one[k] is not None and one[k] == other[k] for k in "ab")

    inner = [{**x, **y} for x in LEFT for y in RIGHT if meet(x, y)]
    alone = [x for x in LEFT if not any(meet(x, y) for y in RIGHT)]
    unmatched = [y for y in RIGHT if not any(meet(x, y) for x in LEFT)]
    left = inner + [{**x, "w": None} for x in alone]
    expected = {
        "inner": inner,
        "left": left,
        "full": left + [{"a": y["a"], "b": y["b"], "v": None, "w": y["w"]} for y in unmatched],
        "semi": [x for x in LEFT if x not in alone],
        "anti": alone,
    }[how]
    found = relation(**columns(LEFT)).join(relation(**columns(RIGHT)), ["a", "b"], how)
    assert bag(found.collect()) == bag(expected)


def test_groups_and_aggregates(relation):
    ways = {
        "total": sum,
        "least": min,
        "greatest": max,
        "mean": statistics.fmean,
        "median": statistics.median_low,
    }
    wanted = {name: getattr(aggregates, name)("v") for name in ways}
    wanted |= {"rows": aggregates.count(), "odd": aggregates.count_if(col("v") % 2 == 1)}
    wanted["kinds"] = aggregates.count_distinct("b")

    def expected(rows):
        values = [row["v"] for row in rows if row["v"] is not None]
        found = {name: way(values) if values else None for name, way in ways.items()}
        kinds = {row["b"] for row in rows} - {None}
        return found | {"rows": len(rows), "odd": sum(x % 2 for x in values), "kinds": len(kinds)}

    rows = relation(**columns(LEFT))
    assert rows.aggregate(**wanted) == pytest.approx(expected(LEFT))
    assert rows.where(lit(False)).aggregate(**wanted) == expected([])
    assert rows.where(lit(False)).group_by("a", **wanted).collect() == []
    groups = {(x.pop("a"), x.pop("b")): x for x in rows.group_by("a", "b", **wanted).collect()}
    assert groups.keys() == {(x["a"], x["b"]) for x in LEFT}
    for key, found in groups.items():
        assert found == pytest.approx(expected([x for x in LEFT if (x["a"], x["b"]) == key]))


def test_sorting_and_numbering(relation):
    rows = relation(n=[1, 2, 2, 2, 1], text=["b", "é", None, "z", "a"])
    assert rows.sort("text", descending="n").first("text", 4) == [None, "z", "é", "a"]
    numbered = rows.where(col("text").is_not_null()).with_row_number("k", ["n"], "text")
    assert {x["text"]: x["k"] for x in numbered.collect()} == {"a": 1, "b": 2, "z": 1, "é": 2}


def test_a_running_total_starts_again_in_each_group(relation):
    rows = relation(group=[2, 1, 1, 2, 1], at=[5, 10, 2, 1, 3], x=[0.25, 4.0, 1e15, 0.5, -1e15])
    totals = rows.with_running_total("total", "group", "at", "x").collect()
    assert {x["at"]: x["total"] for x in totals} == {2: 1e15, 3: 0, 10: 4, 1: 0.5, 5: 0.75}


def test_rows_from_rows(relation):
    items = relation(text=["a\n\nb\nc", "", "d", None]).split("text", "\n").collect()
    expected = [(0, "a", "b"), (1, "b", "c"), (2, "c", None), (0, "d", None)]
    assert [tuple(row.values()) for row in items] == expected
    pairs = relation(a=[1, 2]).join(relation(b=["x", "y"]), [], "cross")
    assert bag(pairs.collect()) == bag({"a": a, "b": b} for a in (1, 2) for b in "xy")
    both = relation(a=[1], b=[2]).stack({"x": col("a")}, {"x": col("b")})
    mixed = union([both, relation(x=["01"], y=[0.5])]).collect()
    assert bag(mixed) == bag([{"x": "1", "y": None}, {"x": "2", "y": None}, {"x": "01", "y": 0.5}])


def test_a_union_widens_integers_to_integers(relation):
    both = union([relation(x=pa.array([1], pa.int32())), relation(x=[2**60 + 1])])
    assert (both.types, both.first("x", 2)) == ({"x": "bigint"}, [1, 2**60 + 1])


def test_arrow_streams_a_table_that_it_may_not_hold():
    rows = ArrowRelation.of(pa.table({"x": range(10**5)}), max_bytes=1000)
    assert rows.where(col("x") >= 10).aggregate(all=aggregates.total("x"))["all"] == sum(
        range(10, 10**5)
    )
    with pytest.raises(NeedsSpark, match="too large"):
        rows.distinct("x")


def test_small_integers_are_grouped_in_the_order_of_their_first_rows():
    keys = random.Random(0).choices(range(300), k=1000)
    rows = ArrowRelation.of(pa.table({"key": keys, "x": [0.5] * 1000}))
    found = rows.group_by("key", x=aggregates.total("x")).collect()
    assert found == [{"key": key, "x": count / 2} for key, count in Counter(keys).items()]


def test_ranges_and_joins_by_number(relation):
    rows = relation(n=[5, 0, 2, 5, 9, 2, 3], x=list("abcdefg"))
    pieces = [sorted(x.first("x", 9)) for x in rows.ranges("n", [0, 3, 4, 4, 9])]
    assert pieces == [["b", "c", "f"], ["g"], [], ["a", "d"]]
    names = relation(n=[9, 5, 3, 2, 0], name=["nine", "five", "three", "two", "zero"])
    joined = rows.join_by_number(names, "n").sort("x").first("name", 9)
    assert joined == ["five", "zero", "two", "five", "nine", "two", "three"]
