"""The page on the architecture names only files and functions that exist."""

import ast
import re

from tests.conftest import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text()


def functions_in(name):
    """Read from the source, because a compiled class hides some of its methods."""
    tree = ast.parse((ROOT / name).read_text())
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    return {
        f"{it.name}.{node.name}" for it in classes for node in it.body if isinstance(node, ast.FunctionDef)
    }


def test_each_function_on_the_way_of_a_heartbeat_is_in_a_file_that_its_step_names():
    named = []
    for step in re.split(r"\n\n|\n(?=\d+\. )", PAGE):
        defined = {it for name in re.findall(r"`(edge/\S+\.py)`", step) for it in functions_in(name)}
        functions = re.findall(r"`([\w.]+)\(\)`", step)
        assert set(functions) <= defined, step
        named += functions
    assert named.index("SoundCard.read") < named.index("Gate.see") < named.index("TriggerLine.on")


def test_the_table_has_every_part_of_the_package():
    cells = re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)
    modules = (ROOT / "edge").rglob("*.py")
    parts = {path.relative_to(ROOT / "edge").parts[0] for path in modules} - {"__init__.py", "__main__.py"}
    assert set(re.findall(r"`(.*?)`", " ".join(cells))) == parts
