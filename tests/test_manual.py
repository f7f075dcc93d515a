"""The manual's sessions print what it says, and its links lead somewhere.

A `console` block has commands after `$`, each with the lines that it prints; `...` leaves some out.
"""

import csv
import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest

from choicerank_spark import show
from choicerank_spark.cli import main
from tests.platforms.tools import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "examples" / "README.md",
]
WALK_THROUGHS = {"website.md": ("site", "shop"), "transit.md": ("metro", "trips")}


def sessions(page):
    for block in re.findall(r"```console\n(.*?)```", page.read_text(), re.S):
        for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
            command, _, printed = step.partition("\n")
            yield shlex.split(command), printed


def run(words, capsys):
    if words[0] == "head":
        return "\n".join(Path(words[3]).read_text("utf-8-sig").splitlines()[: int(words[2])])
    assert words[0] == "choicerank"
    try:
        main([*words[1:], "--quiet"])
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
@pytest.mark.parametrize("page", [x for x in PAGES if any(sessions(x))], ids=lambda x: x.name)
def test_sessions(spark, page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path / "examples")
    monkeypatch.setenv("COLUMNS", "100")
    for words, expected in sessions(page):
        printed = run(words, capsys)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        is_same = doctest.OutputChecker().check_output(expected or "...", printed, flags)
        assert is_same, f"{shlex.join(words)}\n{printed}"
    if page.name in WALK_THROUGHS:
        folder, output = WALK_THROUGHS[page.name]
        for name in (output, f"{output}-sampled", f"{output}-by"):
            share = common_part(name, Path(folder, "truth.csv"))
            assert re.search(rf"`{name}`.*\| {share:.0%} \|", page.read_text()), (name, share)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
