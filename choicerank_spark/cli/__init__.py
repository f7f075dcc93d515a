"""The `choicerank` command: its flags, its progress display and its exit codes.

Read `entry` first.
"""

from choicerank_spark.cli.entry import main, task

__all__ = ["main", "task"]
