"""The rules that keep the package readable, and that no linter checks."""

import ast
import inspect
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

import gpumatch
from gpumatch.reconstruction.images.options import OPTICS

from .pages import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in (ROOT / "gpumatch").rglob("*.py")
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports_of(module):
    """The module and the name of each relative import, those in functions included."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            parts = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            yield from ((".".join(parts), alias.name) for alias in node.names)


def test_no_modules_import_each_other():
    def module_of(source, name):
        options = [f"{source}.{name}", f"{source}.{name}.__init__", source, f"{source}.__init__"]
        return next(option for option in options if option in TREES)

    graph = {module: {module_of(*each) for each in imports_of(module)} for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_only_the_modules_of_one_stage_share_a_name():
    folders = defaultdict(set)
    for module in TREES:
        folder, _, name = module.rpartition(".")
        if name != "__init__":
            folders[name].add(folder)
    one_stage = {"gpumatch.matching.pipeline", "gpumatch.matching.reference"}
    assert [name for name, own in folders.items() if len(own) > 1 and own != one_stage] == []


@pytest.mark.parametrize("module", TREES)
def test_what_is_private_stays_in_its_module(module):
    assert [name for _, name in imports_of(module) if is_private(name)] == []
    defined = set()
    used = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Attribute):
            is_set_here = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if is_set_here else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
    of_other_libraries = {"_exit", "_client", "_replace", "_asdict", "_fields", "_ActionsContainer"}
    assert set(filter(is_private, used - defined - of_other_libraries)) == set()


@pytest.mark.parametrize("verb", ["detect", "reconstruct", "Reconstructor"])
def test_each_verb_for_images_takes_all_options_of_the_optics(verb):
    assert OPTICS.keys() <= inspect.signature(getattr(gpumatch, verb)).parameters.keys()
