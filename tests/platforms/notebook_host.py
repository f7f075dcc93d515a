"""Run the Databricks notebook, with only `dbutils` and the two displays substituted."""

import json
import runpy
import sys
from types import SimpleNamespace

from pyspark.sql import SparkSession

if __name__ == "__main__":
    values = json.loads(sys.argv[2])

    def declare(name, default, *_):
        values.setdefault(name, default)

    widgets = SimpleNamespace(text=declare, dropdown=declare, get=values.__getitem__)
    given = {
        "spark": SparkSession.builder.getOrCreate(),
        "dbutils": SimpleNamespace(widgets=widgets, notebook=SimpleNamespace(exit=print)),
        "display": lambda frame: frame.show(3),
        "displayHTML": print,
    }
    runpy.run_path(sys.argv[1], given)
