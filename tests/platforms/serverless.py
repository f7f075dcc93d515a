"""Run the command in a Connect session that refuses what Databricks serverless refuses."""

from pyspark.sql import SparkSession
from pyspark.sql.connect.catalog import Catalog
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

from choicerank_spark.cli import task


def refuse(*_, **__):
    raise RuntimeError("NOT_SUPPORTED_WITH_SERVERLESS")


if __name__ == "__main__":
    spark = SparkSession.builder.getOrCreate()
    for name in ("persist", "cache", "unpersist", "checkpoint", "localCheckpoint"):
        setattr(DataFrame, name, refuse)
    RuntimeConf.set = Catalog.refreshTable = refuse
    task()
    assert spark.range(1).count() == 1
