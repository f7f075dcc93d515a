"""What `--help` prints."""

import re
import shlex

import pytest

from choicerank_spark import InputError
from choicerank_spark.cli import arguments, main
from choicerank_spark.cli.flags import COMMANDS


@pytest.fixture
def help_of(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def run(*words):
        with pytest.raises(SystemExit) as caught:
            main(words)
        assert caught.value.code == 0
        return capsys.readouterr().out

    return run


def accepted_flags(command):
    parser = arguments.build_parser()._subparsers._group_actions[0].choices[command]
    return {x for x in parser._option_string_actions if not x.startswith(("--no-", "-h", "--help"))}


def test_the_help_of_fit_is_short_and_begins_with_an_example(help_of):
    out = help_of("fit", "--help")
    order = ["choicerank fit --edges links.csv", "--src-column COLUMN", "by task", "--tol"]
    assert sorted(order, key=out.index) == order
    assert len(out.splitlines()) <= 65
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_named_and_all_describes_each(command, help_of):
    assert accepted_flags(command) <= set(re.findall(r"--[\w-]+", help_of(command, "-h")))
    described = re.findall(r"^  (--[\w-]+)", help_of(command, "--help", "all"), re.M)
    assert sorted(described) == sorted(accepted_flags(command))


def test_each_task_that_is_listed_describes_the_flags_beside_it(help_of):
    listed = help_of("fit", "--help").split("by task")[1]
    tasks = re.findall(r"^  ([a-z]+) +((?:--\S+\s+)+)", listed, re.M)
    assert len(tasks) > 5
    for task, flags in tasks:
        out = help_of("fit", "--help", task)
        assert set(flags.split()) <= set(re.findall(r"--[\w-]+", out))
        assert ("--tol" in out) == (task == "solver")


def test_another_word_after_the_flag_gets_the_usual_help(help_of):
    assert help_of("show", "--help", "flows") == help_of("show", "--help")


@pytest.mark.parametrize("command", [name for name, x in COMMANDS.items() if x.examples])
def test_the_examples_are_accepted(command):
    lines = re.findall(r"^choicerank (.*)", COMMANDS[command].examples, re.M)
    parsed = [arguments.parse(shlex.split(line)) for line in lines]
    assert {name for name, _ in parsed} == {command}
    if command in ("fit", "show"):  # so that the examples of show open what those of fit wrote
        assert {given["output"] for _, given in parsed} == {"flows"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            "fit --mean_cost 3",
            "--mean_cost 3. Did you mean --mean-cost? See: choicerank fit --help",
        ),
        ("show flows --tp=3", "--tp=3. Did you mean --top? See: choicerank show --help"),
        ("check links.csv", "links.csv. See: choicerank check --help"),
        ("fit --config job.toml", "--structur=true. Did you mean --structure?"),
        ("fit", "fit needs --edges, --vertices and --output."),
    ],
)
def test_a_mistake_gets_the_nearest_flag_and_the_right_help(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text("structur = true")
    with pytest.raises(InputError, match=re.escape(message)):
        arguments.parse(words.split())
