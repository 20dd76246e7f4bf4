import ast
import sys

import pytest

from tests.processes import ROOT

PACKAGE = ROOT / "torch_rs"
LAYERS = ["distributions", "envelopes", "chains", "estimators", "families", "engine", "errors"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]
    found = [name for path in paths for name in imports(path)]
    assert found
    assert {name[1] for name in found if name[0] == "torch_rs"} <= set(
        LAYERS[LAYERS.index(layer) :]
    )
    outside = {name[0] for name in found} - {"torch_rs", *sys.stdlib_module_names}
    assert outside <= {"torch", "tqdm", "pyro"}
