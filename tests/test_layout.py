"""Imports point one way. (ruff's SLF rules keep private attributes private.)"""

import ast
from pathlib import Path

import pytest

import aziad_sm

LAYERS = [
    "_checks",
    "_saving",
    "_numerics",
    "_distributions",
    "_estimation",
    "_input",
    "_fitting",
    "_inference",
    "_display",
    "_results",
    "_models",
    "_choice",
    "datasets",
    "__init__",
]
# Within two of the layers, in the same order.
SUB_PACKAGES = {
    "_estimation": [
        "model",
        "transforms",
        "tables",
        "regression",
        "covariance",
        "mixed",
        "laplace",
        "nested",
        "smooths",
        "integrators",
        "problem",
        "estimates",
        "optimize",
    ],
    "_inference": [
        "prediction",
        "resampling",
        "goodness_of_fit",
        "comparison",
        "intervals",
        "permutation",
    ],
}
ROOT = Path(aziad_sm.__file__).parent


def imports(path):
    """The dotted name, within the package, of everything that a file imports from it."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = node.module.split(".") if node.module else []
            base = [*package[: len(package) - node.level + 1], *module]
            yield from (".".join([*base, alias.name]) for alias in node.names)
        elif isinstance(node, (ast.Import, ast.ImportFrom)):
            assert "aziad_sm" not in ast.unparse(node), f"{path} must import relatively"


def test_each_layer_imports_only_from_those_before_it():
    found = [
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), name, path.name)
        for path in ROOT.rglob("*.py")
        for name in imports(path)
    ]
    assert len(found) > 300
    assert not [x for x in found if LAYERS.index(x[1].partition(".")[0]) > LAYERS.index(x[0])]


@pytest.mark.parametrize(("layer", "order"), SUB_PACKAGES.items())
def test_each_sub_package_imports_only_from_those_before_it(layer, order):
    found = [
        (path.relative_to(ROOT / layer).parts[0].removesuffix(".py"), name.split(".")[1])
        for path in (ROOT / layer).rglob("*.py")
        for name in imports(path)
        if name.startswith(f"{layer}.")
    ]
    assert len(found) > 30
    assert not {(own, other) for own, other in found if order.index(other) > order.index(own)}


def test_no_module_imports_a_private_name():
    names = [name for path in ROOT.rglob("*.py") for name in imports(path)]
    assert not [name for name in names if name.rpartition(".")[2].startswith("_")]
