"""The manual's examples print what it says, and what it lists is what the code has.

A `console` block has commands after `$`, each with the lines that it prints; `...` leaves some out.
`make docs` checks the links.
"""

import ast
import csv
import doctest
import inspect
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import choicerank_spark
from choicerank_spark import Summary, show
from choicerank_spark.cli import arguments, main
from scripts import flag_reference
from tests.platforms.tools import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*/*.md"))]
SOURCES = sorted((ROOT / "choicerank_spark").rglob("*.py"))
WALK_THROUGHS = {"website.md": ("site", "shop"), "transit.md": ("metro", "trips")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def with_blocks(language):
    pages = [x for x in PAGES if blocks(x, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda x: x.name)


def sessions(page):
    for block in blocks(page, "console"):
        for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
            command, _, printed = step.partition("\n")
            yield command, printed


def run(command, capsys):
    program, *words = shlex.split(command)
    if program != "choicerank":
        return subprocess.check_output(command, shell=True, encoding="utf-8-sig")
    try:
        main([*words, "--quiet"])
    except SystemExit:
        return capsys.readouterr().err
    return capsys.readouterr().out


def common_part(output, truth):
    with truth.open() as file:
        true = {(x["src"], x["dst"]): int(x["count"]) for x in csv.DictReader(file)}
    edges = show(output, top=1000).edges
    shared = sum(min(x["expected_count"], true.get((x["src"], x["dst"]), 0)) for x in edges)
    return shared / sum(true.values())


@pytest.mark.manual
@with_blocks("console")
def test_sessions(spark, page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path / "examples")
    monkeypatch.setenv("COLUMNS", "100")
    for command, expected in sessions(page):
        printed = run(command, capsys)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        is_same = doctest.OutputChecker().check_output(expected or "...", printed, flags)
        assert is_same, f"{command}\n{printed}"
    if page.name in WALK_THROUGHS:
        folder, output = WALK_THROUGHS[page.name]
        for name in (output, f"{output}-sampled", f"{output}-by"):
            share = common_part(name, Path(folder, "truth.csv"))
            assert re.search(rf"`{name}`.*\| {share:.0%} \|", page.read_text()), (name, share)


@with_blocks("pycon")
def test_python_sessions(page, monkeypatch):
    # One page sets this name for choix, and it must not outlive the test.
    monkeypatch.setattr("networkx.to_scipy_sparse_matrix", None, raising=False)
    text = "\n".join(blocks(page, "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(
        examples
    )
    assert attempted and not failed


def test_the_commands_that_cannot_be_run_here_have_flags_that_exist():
    script = "".join(x for page in PAGES for x in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(r"choicerank(?:_job.py)? ([a-z]+ .*)", script)
    assert len(lines) > 50
    for line in lines:
        if "..." not in line and "--config" not in line:
            assert arguments.parse(shlex.split(line, comments=True))[1], line


def test_the_pages_can_be_followed_one_after_another_in_one_folder():
    commands = (command for page in PAGES[1:] for command, _ in sessions(page))
    outputs = [x for command in commands for x in re.findall(r"--(?:output|csv) +(\S+)", command)]
    assert len(set(outputs)) == len(outputs) > 10


def test_the_list_of_flags_is_current():
    assert flag_reference.PAGE.read_text() == flag_reference.page(), "Run: make docs"


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    page = (DOCS / "reference" / "python.md").read_text()
    assert [name for name in choicerank_spark.__all__ if not re.search(rf"`{name}[`(]", page)] == []
    assert all(inspect.getdoc(getattr(choicerank_spark, name)) for name in choicerank_spark.__all__)


def test_every_key_of_the_summary_is_in_the_reference():
    rows = re.findall(r"^\| (.*?) \|", (DOCS / "reference" / "summary.md").read_text(), re.M)
    assert set(Summary.__annotations__) - set(re.findall(r"`(\w+)`", " ".join(rows))) == set()


def test_troubleshooting_quotes_messages_that_the_code_has():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    texts = "\n".join(str(x.value) for x in nodes if isinstance(x, ast.Constant))
    quotes = re.findall(r"^> (.+)", (DOCS / "how-to" / "troubleshooting.md").read_text(), re.M)
    assert len(quotes) > 20
    assert [x for quote in quotes for x in quote.split("…") if x.strip() not in texts] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [x for x in PAGES[1:] if f"({x.relative_to(ROOT)}) |" not in readme] == []


def test_the_pages_that_code_and_job_files_name_exist():
    files = [
        *SOURCES,
        *(x for name in ("conf", "jobs", "notebooks") for x in (ROOT / name).glob("*.*")),
    ]
    named = {name for x in files for name in re.findall(r"docs/[\w/-]+\.md", x.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []
