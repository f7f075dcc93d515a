"""Put the GraphFrames jar in Spark's cache: by Spark's resolver or, failing that, by Maven."""

import shutil
import subprocess
import sys

from choicerank_spark.spark import platforms

START = """
from choicerank_spark import SetupError
from choicerank_spark.spark import session
try:
    session.get_session("graphframes").stop()
except SetupError as error:
    raise SystemExit(error)
"""

if __name__ == "__main__":
    status = subprocess.call([sys.executable, "-c", START])
    if status and shutil.which("mvn"):
        subprocess.check_call(platforms.maven_command(platforms.installed_jar_coordinate()))
        status = subprocess.call([sys.executable, "-c", START])
    sys.exit(status)
