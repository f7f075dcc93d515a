"""One real Spark session, with the real GraphFrames jar. Without them the tests fail."""

import os

import pytest

# Every Spark that a test starts, in this process or another, listens on loopback only.
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # and no S3 client looks for a cloud's keys


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from choicerank_spark.spark.session import get_session

    properties = {
        "spark.master": "local[2]",
        "spark.driver.memory": "3g",
        # The first compiler alone warms up sooner, and these jobs are all short.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = get_session("graphframes", properties=properties)
    yield session
    session.stop()


@pytest.fixture(autouse=True)
def _spark_for_doctests(request, doctest_namespace):
    if request.node.name == "choicerank_spark.commands.fit.fit":
        doctest_namespace["spark"] = request.getfixturevalue("spark")
