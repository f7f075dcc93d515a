"""Run the command, with no pyspark if NO_PYSPARK is set, and with SPARE_MEMORY bytes if that is."""

import os
import sys

if os.environ.get("NO_PYSPARK"):
    sys.modules["pyspark"] = sys.modules["py4j"] = None

from choicerank_spark.cli import main
from choicerank_spark.spark import resources

if "SPARE_MEMORY" in os.environ:
    resources.spare_memory = lambda: int(os.environ["SPARE_MEMORY"])
main()
