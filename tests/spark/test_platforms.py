"""Which jar and which Spark will do, and the advice where they will not."""

import pytest

from choicerank_spark import SetupError
from choicerank_spark.spark import platforms
from tests.platforms import tools


def test_coordinates_and_unsupported_pairings():
    assert (
        platforms.jar_coordinate("4.1.4", "2.13.17", "0.12.3")
        == "io.graphframes:graphframes-spark4_2.13:0.12.3"
    )
    assert (
        platforms.jar_coordinate("3.5.2", "2.12.18", "0.12.3")
        == "io.graphframes:graphframes-spark3_2.12:0.11.0"
    )
    with pytest.raises(SetupError, match=r"no jar for Spark 5.0.0.*--engine sql"):
        platforms.jar_coordinate("5.0.0", "2.13.1", "0.12.3")
    with pytest.raises(SetupError, match="too old"):
        platforms.jar_coordinate("4.0.0", "2.13.1", "0.9.3")
    with pytest.raises(SetupError, match=r"use 3\.5\.1 or later"):
        platforms.require_supported("3.5.0")


def test_advice_fits_the_platform(spark, monkeypatch, tmp_path):
    with pytest.raises(SetupError, match=r"On EMR, use release 7\.2"):
        platforms.require_supported("3.5.0-amzn-1")
    # databricks-connect 14.3 to 16.4 bring a pyspark that calls itself 3.5.0.
    record = tmp_path / "databricks_connect-15.4.26.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: databricks-connect\nVersion: 15.4.26\n")
    monkeypatch.syspath_prepend(tmp_path)
    platforms.require_supported("3.5.0")
    with pytest.raises(SetupError, match=r"Use Databricks Runtime 14\.3"):
        platforms.require_supported("3.4.1")
    said = tools.run(*tools.CHOICERANK, "demo", code=4, PYTHONPATH=tmp_path).stderr
    assert "DatabricksSession.builder" in said
    assert "pip install" not in said
