"""The public functions' keywords, as a notebook and a type checker see them."""

import inspect
import re
import sys

import pytest

import choicerank_spark as cr
from choicerank_spark.cli import arguments
from tests.platforms import tools


@pytest.mark.parametrize(
    "command", ["fit", "check", "prepare", "evaluate", "invert", "show", "predict"]
)
def test_a_function_lists_every_flag_of_its_command_as_a_keyword(command):
    function = getattr(cr, command.replace("invert", "invert_steady_state"))
    parser = arguments.build_parser()._subparsers._group_actions[0].choices[command]
    command_only = {"help", "config", "json", "quiet", "jars", "spark_conf"}
    flags = {action.dest for action in parser._actions} - command_only
    assert set(inspect.signature(function).parameters) == flags | {"spark"}


def test_only_the_tables_are_positional():
    parameters = inspect.signature(cr.fit).parameters
    assert [k for k, x in parameters.items() if x.kind != x.KEYWORD_ONLY] == ["vertices", "edges"]
    assert (parameters["draws"].default, parameters["engine"].default) == (1000, "auto")
    assert (cr.fit.__name__, cr.fit.__doc__.split()[0]) == ("fit", "Estimate")


@pytest.mark.slow
def test_mypy_takes_right_calls_and_refuses_wrong_ones():
    program = tools.program("typed_calls")
    said = tools.run(sys.executable, "-m", "mypy", program, code=1, cwd=tools.ROOT)
    refused = {int(line) for line in re.findall(r"typed_calls\.py:(\d+): error", said.stdout)}
    assert refused == {
        k for k, x in enumerate(program.read_text().split("\n"), 1) if x.endswith("# wrong")
    }
