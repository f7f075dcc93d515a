"""The public functions' keywords, as a notebook and a type checker see them."""

import inspect
import re
import sys

import pytest

import choicerank_spark as cr
from choicerank_spark.cli import arguments
from tests.platforms import tools


@pytest.mark.parametrize("command", ["fit", "check", "prepare", "evaluate", "invert", "show"])
def test_a_function_lists_every_flag_of_its_command_as_a_keyword(command):
    function = getattr(cr, command.replace("invert", "invert_steady_state"))
    parser = arguments.build_parser()._subparsers._group_actions[0].choices[command]
    command_only = {"help", "config", "json", "quiet", "jars", "spark_conf"}
    flags = {action.dest for action in parser._actions} - command_only
    assert set(inspect.signature(function).parameters) == flags | {"spark"}


def test_only_the_tables_are_positional():
    parameters = inspect.signature(cr.fit).parameters
    assert [k for k, x in parameters.items() if x.kind != x.KEYWORD_ONLY] == ["vertices", "edges"]
    assert (parameters["alpha"].default, parameters["engine"].default) == (2, "auto")
    assert (cr.fit.__name__, cr.fit.__doc__.split()[0]) == ("fit", "Estimate")


PROGRAM = """
from pathlib import Path
from pyspark.sql import DataFrame
import choicerank_spark as cr

def use(frame: DataFrame) -> None:
    data = cr.prepare("clicks.tsv", format="clickstream", min_count=3)
    model = cr.fit(data, engine="sql", exit_strength="auto", warm_start=Path("old"))
    cr.fit(vertices=frame, edges="links", alpha=3).edges.select("src")
    cr.evaluate(data, model=model).metrics["uniform"]
    cr.fit_in_memory([[0, 1], [1, 0]], {0: 2, 1: 3}, alpha=[2, 3]).strengths.sum()
    model.look_up("home", top=3).sources[0]["src"]
    cr.show("flows", csv=Path("edges.csv")).edges
    cr.fit(data, alpah=3)  # wrong
    cr.fit(data, engine="graphframe")  # wrong
    cr.fit(data, max_rounds="many")  # wrong
    cr.check(data, report=True)  # wrong
    cr.prepare("clicks.tsv")  # wrong
    model.edges.select(1.5)  # wrong
    cr.fitt(data)  # wrong
"""


@pytest.mark.slow
def test_mypy_takes_right_calls_and_refuses_wrong_ones(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    said = tools.run(sys.executable, "-m", "mypy", tmp_path / "program.py", code=1, cwd=tools.ROOT)
    refused = {int(line) for line in re.findall(r"program\.py:(\d+): error", said.stdout)}
    assert refused == {k for k, x in enumerate(PROGRAM.split("\n"), 1) if x.endswith("# wrong")}
