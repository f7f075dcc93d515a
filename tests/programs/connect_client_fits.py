"""Fit files and DataFrames over Spark Connect: FOLDER scratch|none TABLE_SUFFIX."""

import json
import sys

import pandas as pd
import pyspark
from pyspark.sql import SparkSession

import choicerank_spark as cr
from choicerank_spark.storage import workspace
from choicerank_spark.storage.paths import locate

TRIP_COLUMNS = ["started_at", "ended_at", "start_station_id", "end_station_id"]
folder, has_scratch = sys.argv[1], sys.argv[2] == "scratch"
spark = SparkSession.builder.getOrCreate()
if not has_scratch:
    workspace._default_root = lambda _: locate(spark, f"{folder}/edges.csv/cannot-be-made")
files = [f"{folder}/{name}.csv" for name in ("vertices", "edges")]
frames = [spark.createDataFrame(pd.read_csv(file)) for file in files]
first = cr.fit(*files)
models = [first, cr.fit(*frames, warm_start=first, output=f"table:w_{sys.argv[3]}", overwrite=True)]
if has_scratch:
    models.append(cr.fit(*files, engine="sql", output=f"{folder}/out", report=True))
trips = spark.createDataFrame([("13/02/2021 10:00", "13/02/2021 10:30", "a", "b")], TRIP_COLUMNS)
assert cr.prepare(trips, format="trips", max_duration=1800).summary["sizes"]["transitions"] == 1
assert "Out of 3" in str(first.look_up(3))
rows = [x.edges.selectExpr("int(src)", "int(dst)", "probability").collect() for x in models]
print(json.dumps([pyspark.__version__, spark.version, hasattr(pyspark, "RDD"), rows]))
