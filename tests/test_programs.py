"""Code that CI does not run, such as the platforms' programs, uses only names that exist."""

import ast
import contextlib
import pkgutil
import re

from tests.platforms.tools import ROOT, program

FOLDERS = ("tests", "benchmarks", "scripts", "jobs", "notebooks")
FILES = [x for folder in FOLDERS for x in (ROOT / folder).rglob("*.py")]
OURS = re.compile(r"(choicerank_spark|benchmarks|tests)(\.\w+)+")


def names_used(tree):
    """Yield the full names of what a file imports, and of the attributes that it takes of those."""
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            above = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {x.asname or x.name: above + x.name for x in node.names}
    yield from imported.values()
    assigned = {x.arg for x in ast.walk(tree) if isinstance(x, ast.arg)}
    variables = (x for x in ast.walk(tree) if isinstance(x, ast.Name))
    assigned |= {x.id for x in variables if isinstance(x.ctx, ast.Store)}
    for node in ast.walk(tree):
        owner = getattr(getattr(node, "value", None), "id", None)
        if isinstance(node, ast.Attribute) and owner in imported.keys() - assigned:
            yield f"{imported[owner]}.{node.attr}"


def missing_names(text):
    missing = set()
    for name in filter(OURS.fullmatch, names_used(ast.parse(text))):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            missing.add(name)
    return missing


def test_a_renamed_module_or_constant_is_found():
    module = "choicerank_spark.inputs.text"
    text = f"from {module} import reader, text_reader\ntext_reader.GONE = text_reader.LARGE_BYTES"
    assert missing_names(text) == {f"{module}.reader", f"{module}.text_reader.GONE"}


def test_every_name_exists():
    missing = {x: names for x in FILES if (names := missing_names(x.read_text()))}
    assert missing == {program("typed_calls"): {"choicerank_spark.fitt"}}  # wrong on purpose


def test_no_program_that_uses_the_package_hides_in_a_string():
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text())):
            with contextlib.suppress(SyntaxError, ValueError):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    assert not any(map(OURS.fullmatch, names_used(ast.parse(node.value)))), path
