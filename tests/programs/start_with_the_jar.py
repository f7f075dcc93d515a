"""Start a Spark that fetches the GraphFrames jar, and stop it."""

from choicerank_spark import SetupError
from choicerank_spark.spark import session

try:
    session.get_session("graphframes").stop()
except SetupError as error:
    raise SystemExit(error) from None
