"""Rules for all the source. Imports run one way, as docs/architecture.md shows."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "choicerank_spark"
LAYERS = [
    "summary version",
    "errors",
    "options",
    "core",
    "plots",
    "spark",
    "relations",
    "storage",
    "inputs",
    "display",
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


def test_booleans_are_not_counted_in_the_way_that_crashes_older_pyarrow():
    """That can end Python with a segmentation fault in pyarrow 14 and 15 (Arrow's issue 41016)."""
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not used & {"true_count", "false_count"}, path
