"""The rules that keep the package easy to find one's way in. import-linter checks the layers."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import ptrstream

PACKAGE = Path(ptrstream.__file__).parent
MAX_MODULES_IN_FOLDER = 20


@pytest.fixture(scope="module")
def trees():
    """The syntax tree of each module, by its full name."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found[name.removesuffix(".__init__")] = ast.parse(path.read_text("utf-8"))
    return found


def imported(tree, modules):
    """Also the imports inside functions and those for type checking, which can hide a circle."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules else node.module


def test_no_modules_import_each_other_in_a_circle(trees):
    graph = {name: set(imported(tree, trees)) & set(trees) for name, tree in trees.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(trees)


def test_a_class_name_has_one_meaning(trees):
    homes = collections.defaultdict(list)
    for name, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(name)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_no_folder_has_too_many_modules():
    modules = [path for kind in ("*.py", "*.js") for path in PACKAGE.rglob(kind) if path.stem != "__init__"]
    counts = collections.Counter(path.parent.relative_to(PACKAGE) for path in modules)
    assert {folder: count for folder, count in counts.items() if count > MAX_MODULES_IN_FOLDER} == {}
