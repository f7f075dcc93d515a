"""Put the GraphFrames jar in Spark's cache: by Spark's resolver or, failing that, by Maven."""

import shutil
import subprocess
import sys
from pathlib import Path

from choicerank_spark.spark import platforms

START = Path(__file__).parents[1] / "programs" / "start_with_the_jar.py"

if __name__ == "__main__":
    status = subprocess.call([sys.executable, START])
    if status and shutil.which("mvn"):
        subprocess.check_call(platforms.maven_command(platforms.installed_jar_coordinate()))
        status = subprocess.call([sys.executable, START])
    sys.exit(status)
