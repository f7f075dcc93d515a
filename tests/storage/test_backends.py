"""With a session, a graph that fits the driver is read on Arrow, and comes out as through Spark."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.sql.functions import udf

from choicerank_spark import fit
from choicerank_spark.options.run_options import OutputOptions
from choicerank_spark.options.table_options import TextOptions
from choicerank_spark.run.context import Job
from choicerank_spark.run.fitting import FitTables
from tests import reference as ref
from tests.backends import Commands


def jobs(spark):
    return spark.sparkContext._jsc.sc().dagScheduler().nextJobId()


@pytest.mark.parametrize("name", [int, "n{}".format])
def test_no_job_runs_and_the_output_is_as_sparks(spark, tmp_path, monkeypatch, name):
    case = ref.planted(3, nodes=40, density=0.03, weighted=True)
    vertices, edges = case.tables(name)
    tables = (
        ref.write(tmp_path / "v", {k: x[:-1] for k, x in vertices.items()}),
        ref.write(tmp_path / "e", edges),
    )
    options = {"groups": True, "count_interval": 0.9}
    before = jobs(spark)
    ours = fit(*tables, output=tmp_path / "ours", **options)
    assert jobs(spark) == before
    monkeypatch.setattr(FitTables, "with_driver_tables", lambda answer, *_: answer)
    theirs = Commands(spark, tmp_path).fit(*tables, output=tmp_path / "theirs", **options)
    assert ours.summary["adjustments"] == theirs.summary["adjustments"]
    for part, keys in (("vertices", ["id"]), ("edges", ["src", "dst"])):
        assert getattr(ours, part).dtypes == spark.read.parquet(str(getattr(theirs, part))).dtypes
        order = [(key, "ascending") for key in keys]
        one, other = (pq.read_table(tmp_path / x / part).sort_by(order) for x in ("ours", "theirs"))
        for column, values in one.to_pydict().items():
            expected = other[column].to_pylist()
            is_real = isinstance(values[0], float)
            assert values == (pytest.approx(expected, abs=1e-9) if is_real else expected), column


def test_the_sessions_codec_is_kept(spark, tmp_path):
    other = spark.newSession()
    other.conf.set("spark.sql.parquet.compression.codec", "gzip")
    fit(*ref.planted(1).write(tmp_path), output=tmp_path / "out", spark=other)
    footers = map(pq.read_metadata, (tmp_path / "out").glob("*/*.parquet"))
    assert {x.row_group(0).column(0).compression for x in footers if x.num_rows} == {"GZIP"}


def test_a_session_that_encrypts_parquet_keeps_the_tables_on_spark(spark):
    other = spark.newSession()
    other.conf.set("parquet.crypto.factory.class", "a.Factory")
    for session, expected in ((spark, True), (other, False)):
        job = Job(lambda run: run.is_on_arrow, [], None, OutputOptions(), TextOptions(), "auto")
        assert job.run(session) == expected


def test_dataframes_are_computed_once(spark, tmp_path):
    case, seen = ref.planted(1), spark.sparkContext.accumulator(0)
    vertices, edges = map(spark.read.parquet, case.write(tmp_path))
    counted = udf(lambda x: seen.add(1) or x, "long", useArrow=False)
    fit(vertices, edges.withColumn("dst", counted("dst")), output=tmp_path / "out")
    assert seen.value == np.count_nonzero(case.weights)
    exact = ref.shares(case.weights, ref.newton(case))
    np.testing.assert_allclose(ref.matrix(tmp_path / "out" / "edges", 20), exact, atol=1e-6)
