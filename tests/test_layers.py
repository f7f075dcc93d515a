"""Imports run one way, as docs/explanation/architecture.md shows."""

import ast
import re
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "choicerank_spark"
LAYERS = [
    "summary version",
    "errors",
    "options",
    "core",
    "plots",
    "display",
    "spark",
    "relations",
    "storage",
    "inputs",
    "engines outputs",
    "run demo",
    "commands",
    "__init__",
    "cli launcher __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ([*alias.name.split("."), "__init__"] for alias in node.names)


def test_imports_run_downwards_and_the_mathematics_knows_no_spark():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for root, module, *_ in imports(path):
            assert root != "choicerank_spark" or LEVEL[module] <= LEVEL[own], (path, module)
            assert own not in ("core", "display") or root not in ("pyspark", "graphframes"), path


def test_no_command_and_no_family_of_engines_leans_on_another():
    for path in (PACKAGE / "commands").glob("*.py"):
        assert not [name for name in imports(path) if name[1] == "commands"], path
    for own, other in (("arrays", "frames"), ("frames", "arrays")):
        for path in (PACKAGE / "engines" / own).glob("*.py"):
            assert not [name for name in imports(path) if name[1:3] == ["engines", other]], path


def test_each_folder_is_small_and_says_what_to_read_first():
    for init in PACKAGE.glob("*/**/__init__.py"):
        assert len(list(init.parent.glob("[!_]*.py"))) <= 13, init.parent
        first = re.search(r"Read `(\S+)` first", ast.get_docstring(ast.parse(init.read_text())))
        assert (init.parent / f"{first[1]}.py").exists(), init


def test_only_twins_on_arrays_and_on_data_frames_share_a_name():
    counts = Counter(path.name for path in PACKAGE.rglob("[!_]*.py"))
    assert {name for name, count in counts.items() if count > 1} == {
        "neighbours.py",
        "node_table.py",
    }
