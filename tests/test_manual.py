"""The manual's examples print what it says, and what it lists is what the code has.

`tests/programs/follow_a_page.py` runs the examples, and `make docs` checks the links.
"""

import ast
import csv
import inspect
import re
import shlex
import shutil
import sys

import pytest

import choicerank_spark
from choicerank_spark import Summary, show
from choicerank_spark.cli import arguments
from scripts import flag_reference
from tests.platforms import tools
from tests.platforms.tools import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
SOURCES = sorted((ROOT / "choicerank_spark").rglob("*.py"))
WALK_THROUGHS = {"website.md": ("site", "shop"), "transit.md": ("metro", "trips")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


WITH_EXAMPLES = [x for x in PAGES if blocks(x, "console") or blocks(x, "pycon")]


def follow(page, python, folder):
    shutil.copytree(ROOT / "examples", examples := folder / "examples")
    tools.run(python, tools.program("follow_a_page"), page, cwd=examples)
    return examples


def install_named_by(page):
    named = re.search(r"needs? `pip install ([^`]*)`", " ".join(page.read_text().split()))
    return named[1] if named else "."


def common_part(output, truth):
    with truth.open() as file:
        true = {(x["src"], x["dst"]): int(x["count"]) for x in csv.DictReader(file)}
    edges = show(output, top=1000).edges
    shared = sum(min(x["expected_count"], true.get((x["src"], x["dst"]), 0)) for x in edges)
    return shared / sum(true.values())


@pytest.mark.manual
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda x: x.name)
def test_the_examples_print_what_the_page_says(page, tmp_path):
    examples = follow(page, sys.executable, tmp_path)
    if page.name in WALK_THROUGHS:
        folder, output = WALK_THROUGHS[page.name]
        for name in (output, f"{output}-sampled", f"{output}-by"):
            share = common_part(examples / name, examples / folder / "truth.csv")
            assert re.search(rf"`{name}`.*\| {share:.0%} \|", page.read_text()), (name, share)


@pytest.mark.slow
@pytest.mark.parametrize("install", sorted(set(map(install_named_by, WITH_EXAMPLES))))
def test_the_examples_run_after_just_the_install_that_their_page_names(install, tmp_path):
    tools.run(sys.executable, "-m", "venv", tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    tools.run(python, "-m", "pip", "install", "-q", *shlex.split(install), cwd=ROOT)
    for page in (x for x in WITH_EXAMPLES if install_named_by(x) == install):
        follow(page, python, tmp_path / page.stem)


def test_the_commands_that_cannot_be_run_here_have_flags_that_exist():
    script = "".join(x for page in PAGES for x in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(r"choicerank(?:_job.py)? ([a-z]+ .*)", script)
    assert len(lines) > 20
    for line in lines:
        if "..." not in line and "--config" not in line:
            assert arguments.parse(shlex.split(line, comments=True))[1], line


def test_the_pages_can_be_followed_one_after_another_in_one_folder():
    script = "".join(x for page in PAGES for x in blocks(page, "console")).replace("\\\n", "")
    outputs = re.findall(r"--(?:output|csv) +(\S+)(?!.*--overwrite)(?=\s)", script)
    assert len(set(outputs)) == len(outputs) > 10


def test_the_list_of_flags_is_current():
    assert flag_reference.PAGE.read_text() == flag_reference.page(), "Run: make docs"


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    page = (DOCS / "python.md").read_text()
    assert [name for name in choicerank_spark.__all__ if not re.search(rf"`{name}[`(]", page)] == []
    assert all(inspect.getdoc(getattr(choicerank_spark, name)) for name in choicerank_spark.__all__)


def test_every_key_of_the_summary_is_in_the_reference():
    page = (DOCS / "outputs.md").read_text().split("## The summary")[1]
    assert set(Summary.__annotations__) - set(re.findall(r"`(\w+)`", page)) == set()


def test_troubleshooting_quotes_messages_that_the_code_has():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    texts = "\n".join(str(x.value) for x in nodes if isinstance(x, ast.Constant))
    quotes = re.findall(r"^> (.+)", (DOCS / "troubleshooting.md").read_text(), re.M)
    assert len(quotes) > 5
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
