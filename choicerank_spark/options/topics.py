"""The tasks by which `--help` and the manual group the flags."""

from enum import Enum


class Topic(Enum):
    """A task that some flags serve. Its value is the title under which they are listed."""

    DATA = "Give the data"
    COLUMNS = "Name the columns"
    TABLES = "Filter, match and join tables"
    FILES = "Read text files and workbooks"
    RAW = "Read and filter raw data"
    PAIRS = "Make the edges from the nodes"
    TRAFFIC = "Use page views or inexact counts"
    PARTS = "Fit hours, days or routes apart"
    COSTS = "Use distances or costs"
    LEARNING = "Learn from the graph or a sample"
    RANGES = "Add ranges and intervals"
    SOLVER = "Set the prior and the solver"
    OUTPUT = "Choose what is written and printed"
    RERUNS = "Repeat and resume runs"
    SPARK = "Choose an engine and set up Spark"

    @property
    def keyword(self) -> str:
        """Return the word that asks `--help` for this topic."""
        return self.name.lower()
