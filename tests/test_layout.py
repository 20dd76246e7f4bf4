import ast
import inspect
import sys
from collections import Counter

import pytest

import torch_rs as rs
from tests.processes import ROOT

PACKAGE = ROOT / "torch_rs"
LAYERS = [
    "distributions",
    "sampler",
    "models",
    "methods",
    "normal_box",
    "chains",
    "estimators",
    "integration",
    "targets",
    "readers",
    "program",
    "recording",
    "families",
    "engine",
    "errors",
]
WITH_PYRO = ["distributions", "sampler", "models", "readers"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    found = [name for path in paths for name in imports(path)]
    assert found
    assert {name[1] for name in found if name[0] == "torch_rs"} <= set(
        LAYERS[LAYERS.index(layer) :]
    )
    outside = {name[0] for name in found} - {"torch_rs", *sys.stdlib_module_names}
    assert outside <= {"torch", "tqdm", "pyro" if layer in WITH_PYRO else "torch"}


def test_no_two_files_share_a_name():
    names = [path.stem for path in PACKAGE.rglob("*.py") if path.stem != "__init__"]
    assert len(names) == len(set(names))


def test_a_shared_name_means_one_thing():
    """Names with a capital, which are those of types and constants."""
    names = Counter()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            targets = node.targets if isinstance(node, ast.Assign) else [node]
            names.update(getattr(part, "name", getattr(part, "id", "_")) for part in targets)
    assert not [name for name, count in names.items() if name[0].isupper() and count > 1]


def test_each_class_has_one_parent_and_a_short_line_of_them():
    for kind in filter(inspect.isclass, map(vars(rs).get, rs.__all__)):
        ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_rs")]
        assert len(ours) <= 3
        assert all(len(base.__bases__) == 1 for base in ours)


def test_distributions_holds_one_public_class_a_file():
    paths = list(PACKAGE.glob("distributions/[a-z]*.py"))
    assert paths
    for path in paths:
        classes = [
            node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef)
        ]
        assert len(classes) == 1, path
