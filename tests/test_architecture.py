"""The layers of docs/architecture.md, read from the source, so that deferred imports count too."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    "errors compiled interrupts linking waiting arguments groups display parallel",
    "storage findings",
    "solver",
    "censoring",
    "estimators",
    "inference",
    "design problem",
    "plots",
    "results",
    "models",
    "simulation legacy",
]
RANK = {f"frequentist.{name}": rank for rank, names in enumerate(LAYERS) for name in names.split()}
RANK |= {"frequentist": len(LAYERS), "bqr": len(LAYERS) + 1}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for package in ("bqr", "frequentist")
    for path in (ROOT / package).rglob("*.py")
}


def imports(module):
    """Every module that it imports, anywhere in its code."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{each.name}" for each in node.names]
            found |= {name if name in TREES else node.module for name in names}
    return found


def rank(module):
    return RANK["bqr" if module.startswith("bqr") else ".".join(module.split(".")[:2])]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def members(tree):
    """The names that its classes define."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            yield from defined_names(node)


def test_each_layer_imports_only_those_above_it():
    upward = [(a, b) for a in TREES for b in imports(a) if b in TREES and rank(b) > rank(a)]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: imports(module) & TREES.keys() - {module} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_frequentist_is_free_of_pymc():
    used = {
        name.split(".")[0] for module in TREES if module.startswith("frequentist") for name in imports(module)
    }
    assert not used & {"bqr", "pymc", "pytensor", "arviz", "nutpie", "xarray"}


def test_plots_know_nothing_but_tables():
    for module in TREES:
        if module.startswith("frequentist.plots"):
            ours = [
                name for name in imports(module) if name in TREES and not name.startswith("frequentist.plots")
            ]
            assert all(rank(name) == 0 for name in ours), module


@pytest.mark.parametrize("module", [name for name in TREES if name.startswith("bqr")])
def test_bqr_uses_no_private_name_of_frequentist(module):
    """It neither imports one, nor reaches one through an object, nor overrides one."""
    theirs = {name for each in TREES if each.startswith("frequentist") for name in members(TREES[each])}
    ours = {name for each in TREES if each.startswith("bqr") for name in defined_names(TREES[each])}
    used = []
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("frequentist"):
            used += [*node.module.split("."), *(each.name for each in node.names)]
        elif isinstance(node, ast.Attribute) and node.attr not in ours | {"_replace", "_fields", "_asdict"}:
            used.append(node.attr)
        elif isinstance(node, ast.ClassDef) and {"Result", "Posterior", "Model", "Stored"} & {
            ast.unparse(base) for base in node.bases
        }:
            used += theirs.intersection(defined_names(node))
    assert [name for name in used if is_private(name) and name != "_"] == []


def test_estimates_are_warned_of_in_one_place():
    """Only the reading of a table, of a file or of a checkpoint warns by itself."""
    quiet = ("models", "results", "inference", "estimators", "censoring", "solver", "bayes")
    for module, tree in TREES.items():
        if module.partition(".")[2].startswith(quiet):
            calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
            assert not calls & {"warn", "warnings.warn"}, module
