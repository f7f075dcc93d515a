"""Run `check`, and `kill` the JVM that it started or `fill` its heap."""

import sys

import psutil

from choicerank_spark.cli import main
from choicerank_spark.inputs.sources.reader import Reader


def read(reader, *_, **__):
    spark = reader.backend.workspace.spark
    if sys.argv[1] == "kill":
        psutil.Process(spark.sparkContext._gateway.proc.pid).kill()
    else:
        spark.range(1).selectExpr("size(collect_list(repeat(string(id), 2000000000)))").collect()
    spark.range(1).collect()


Reader.table = read
main(["check", "--edges=e", "--vertices=v", "--quiet", "--spark-conf=spark.driver.memory=600m"])
