"""Runs the Python in the README and the manual. The blocks of a page share their names."""

import re
import runpy

import pytest
from matplotlib import pyplot

import torch_rs as rs
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page: re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M) for page in PAGES}


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(CODE[page]))
    assert "rs" in runpy.run_path(str(script), run_name="page")
    pyplot.close("all")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: torch_rs\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted([*rs.__all__, "distributed", "plot"])
