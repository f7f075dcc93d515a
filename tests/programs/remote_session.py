"""Call one of these functions, with its arguments, in the session of SPARK_REMOTE."""

import json
import sys

from pyspark.sql import SparkSession

import choicerank_spark as cr
from choicerank_spark.inputs.text import text_reader


def create_tables(folder):
    for name in ("vertices", "edges"):
        spark.read.parquet(f"{folder}/{name}.parquet").write.saveAsTable(name)


def describe_output():
    tables = [row.tableName for row in spark.sql("SHOW TABLES LIKE 'w_*'").collect()]
    return [tables, spark.table("w_vertices").columns, spark.table("w_edges").collect()]


def evaluate():
    truth = spark.createDataFrame([("hub", "a", 2), ("hub", "b", 6)], ["src", "dst", "count"])
    return cr.evaluate(truth).metrics["choicerank"]["kl"]["mean"]


def read_text(folder, parser):
    if parser == "spark":
        text_reader.LARGE_BYTES = dict.fromkeys(text_reader.LARGE_BYTES, 0)
    trips = cr.prepare(f"{folder}/trips", format="trips")
    summed = cr.check(f"{folder}/views.csv", f"{folder}/links.csv", url_ids=True)
    return [trips.edges.collect(), summed["sizes"]["nodes"], summed["sizes"]["edges"]]


spark = SparkSession.builder.getOrCreate()
print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
