"""Each expression gives the values that are written here, on Arrow and on Spark."""

import datetime
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from choicerank_spark.relations import on_arrow
from choicerank_spark.relations.expression import (
    coalesce,
    col,
    concat,
    days_since_1970,
    element_at,
    formula,
    lit,
    when,
)
from choicerank_spark.relations.hashing import thinned, xxhash64
from choicerank_spark.relations.on_arrow import ArrowRelation
from choicerank_spark.relations.on_spark import SparkRelation
from tests import reference as ref

x = col("x")
ODD = "x' OR ${env:HOME} \\' {0} --"
NAIVE = datetime.datetime(2031, 2, 3, 10, 0, 0)
# An expression, and its value for each input.
CASES = {
    "to int": (x.cast("int"), {"7": 7, "07": 7, "-7": -7, "+7": 7, "a": None, "2147483648": None}),
    "to bigint": (x.cast("bigint"), {"9" * 18: 10**18 - 1, "9" * 19: None, "": None}),
    "to decimal": (x.cast("decimal(20,0)"), {"9" * 20: 10**20 - 1, "9" * 21: None, "a": None}),
    "to double": (
        x.cast("double"),
        {"+1.5": 1.5, ".5": 0.5, "5.": 5, "1e999": math.inf, "1,5": None},
    ),
    "double to bigint": (x.cast("bigint"), {7.0: 7, -7.9: -7, 1e30: None, math.inf: None}),
    "narrower": (x.cast("tinyint"), {127: 127, -128: -128, 128: None}),
    "decimal to text": (x.cast("string"), {Decimal(2**64 - 1): str(2**64 - 1)}),
    "boolean to text": (x.cast("string"), {True: "true", False: "false"}),
    "date to text": (x.cast("string"), {NAIVE.date(): "2031-02-03"}),
    "remainder": (x % 12, {13: 1, -13: -1, 0: 0}),
    "division": (lit(1) / x, {4: 0.25, 0: None}),
    "rounding": (x.round() + x.floor(), {2.5: 5, -2.5: -6}),
    "range": (x.between(0, 1).is_true(), {0.0: True, 1.5: False, math.nan: False, None: False}),
    "without NaN": (x.without_nan(), {1.0: 1, math.nan: None}),
    "three-valued and": ((x > 1) & lit(None).cast("boolean"), {0: False, 2: None}),
    "choice": (when(x > 1, x, 0.5), {2: 2, 0: 0.5, None: 0.5}),
    "first value": (coalesce(when(x == "a", "b"), x, "c"), {"a": "b", "d": "d", None: "c"}),
    "text is no SQL": (concat(x, ODD), {"a": f"a{ODD}"}),
    "among": (x.is_in([ODD, "é"]), {ODD: True, "é": True, "x": False}),
    "end of text": (x.matches("^a$"), {"a": True, "a\n": False, "a\r": False, "b\na": False}),
    "any character": (x.matches("^a.b$"), {"a\rb": True, "a\u2028b": True, "a\nb": False}),
    "case": (x.matches("(?i)^итого$"), {"ИТОГО": True, "итог": False}),
    "digits are ASCII": (x.matches(r"^\d$"), {"7": True, "７": False}),
    "replacement": (x.replace(r"(a)|b", r"<\1>"), {"abc": "<a><>c", "": ""}),
    "groups": (concat(*x.groups(r"(a+)(?:-(\d))?", 2, 1)), {"baa-1": "1aa", "a": "a", "b": ""}),
    "translation": (x.translate(",.é", "."), {"1.234,5é": "1234.5"}),
    "trimming": (x.trim().lower().substring(1, 2), {" AÉBC ": "éb", "\ta": "a"}),
    "bytes": (when(x.is_ascii(), 0, x.octet_length()), {"ab": 0, "aé": 3}),
    "numerals": (
        x.is_numeral(3),
        {"0": True, "999": True, **dict.fromkeys(["", "01", "-1", "1000", "1 "], False)},
    ),
    "URLs": (x.url_decode(), {"%C3%A9+%": "é+%", "%zz%20": "%zz ", "%E9": "\ufffd"}),
    "element": (element_at(["a", ODD], x.cast("int")), {0: "a", 1: ODD}),
    "dates": (
        days_since_1970(x, lit(2) + x * 0, lit(29) + x * 0),
        {1972: 789, 1973: None, 72: None},
    ),
    "formula": (formula(lambda column: np.sqrt(column("x")) + 1), {4.0: 3}),
}


@pytest.mark.parametrize("name", CASES)
def test_values(relation, name):
    expression, expected = CASES[name]
    if name != "formula":
        expected = {None: None, **expected}
    rows = relation(x=list(expected), at=range(len(expected))).select("at", y=expression)
    assert [row["y"] for row in sorted(rows.collect(), key=lambda row: row["at"])] == list(
        expected.values()
    )


def test_text_that_is_chosen_over_null_is_whole_in_every_batch(relation):
    texts = ["one", "two", "three", "four", "five", "six", "seven"]
    rows = relation(x=texts).select(a=when(x != "", x), b=when(x == "", None, x)).collect()
    assert sorted((row["a"], row["b"]) for row in rows) == [(t, t) for t in sorted(texts)]


def test_times_as_text(relation):
    times = [NAIVE, NAIVE.replace(microsecond=500_000), NAIVE.replace(second=10)]
    instants = [time.astimezone(datetime.timezone.utc) for time in times]
    found = relation(x=instants).select(y=x.cast("string")).first("y", 3)
    assert found == ["2031-02-03 10:00:00", "2031-02-03 10:00:00.5", "2031-02-03 10:00:10"]


def test_hashes_are_sparks_to_the_bit(spark, tmp_path):
    rng, size = np.random.default_rng(0), 300
    texts = ["".join(rng.choice(list("ab é漢😀\0"), k % 75)) for k in range(size)]
    doubles = [0.0, -0.0, np.nan, np.inf, 5e-324, *rng.normal(0, 1e9, size - 5)]
    columns = {
        f"i{bits}": rng.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), size, f"int{bits}")
        for bits in (8, 16, 32, 64)
    } | {"text": texts, "double": doubles}
    columns = {k: pa.array(x, mask=rng.random(size) < 0.1) for k, x in columns.items()}
    for digits in (18, 20):
        wholes = [(-1) ** k * (2 ** (k % (3 * digits + 5)) - k % 3) for k in range(size)]
        columns[f"d{digits}"] = pa.array(wholes, pa.decimal128(digits, 0))
    theirs = spark.read.parquet(ref.write(tmp_path / "t", columns))
    theirs = theirs.selectExpr(*(f"xxhash64({name})" for name in (*columns, "*"))).collect()
    hashes = {name: xxhash64(col(name)) for name in columns} | {"all": xxhash64(*map(col, columns))}
    ours = ArrowRelation.of(pa.table(columns).slice(7)).select(**hashes).collect()
    assert [tuple(row.values()) for row in ours] == [tuple(row) for row in theirs[7:]]


def test_thinning_is_binomial_and_the_same_on_both_sides(spark, monkeypatch):
    monkeypatch.setattr(on_arrow, "BATCH_ROWS", 1500)
    cases = [(1, 0.2), (7, 0.2), (200, 0.2), (300, 0.01), (10**7, 1e-6), (10**4, 0.3)]
    pairs = SparkRelation(spark.range(4000).selectExpr("id AS src", "id % 7 AS dst"))
    counts = pairs.with_columns(**{f"n{k}": lit(float(n)) for k, (n, _) in enumerate(cases)})
    draws = {f"kept{k}": thinned(f"n{k}", p, "1") for k, (_, p) in enumerate(cases)}
    drawn = counts.select(**draws).to_arrow()
    assert (
        drawn.to_pydict()
        == ArrowRelation.of(counts.to_arrow()).select(**draws).to_arrow().to_pydict()
    )
    for values, (n, p) in zip(map(np.asarray, drawn.columns), cases, strict=True):
        levels = np.unique(values)
        seen = (values[:, None] <= levels).mean(axis=0)
        assert_allclose(seen, stats.binom(n, p).cdf(levels), atol=0.03)
