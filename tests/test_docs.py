"""The code that the README, the manual and the examples show, their links, and the docstrings."""

import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import bundletr as bt
from subproblems import Backend

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC_MODULES = ["subproblems", "subproblems.backends", "bundletr"]
PUBLIC_MODULES += [f"bundletr.{name}" for name in ("estimators", "plot", "problems", "searches")]
PAGES = {
    page.name: blocks
    for page in MANUAL
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_code_blocks(page):
    names = {}
    for block in PAGES[page]:
        for library in re.findall(r"^import (jax|torch)", block, re.MULTILINE):
            pytest.importorskip(library)
        exec(block, names)
    assert "res" not in names or names["res"].success


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "code", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_public_names_document_their_parameters(module):
    module = importlib.import_module(module)
    for name in module.__all__:
        thing = getattr(module, name)
        if not (inspect.isfunction(thing) or inspect.isclass(thing)):
            continue
        text = inspect.getdoc(thing) or ""
        assert text, name
        entries = re.findall(r"^(\*{0,2}\w+(?:, \w+)*)(?: :.*)?$", text, re.MULTILINE)
        documented = set(re.findall(r"\w+", " ".join(entries)))
        assert set(parameters_of(thing)) <= documented, name


def parameters_of(thing):
    """Of what users call. The library makes the other objects, which document attributes."""
    if inspect.isclass(thing) and ("__init__" not in vars(thing) or thing in (bt.Task, Backend)):
        return []
    return inspect.signature(thing).parameters.keys() - {"unknown"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples_succeed(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert runpy.run_path(str(path), run_name="__main__")["result"].success


def test_demo_agrees_with_cvxpy():
    names = runpy.run_path(str(ROOT / "examples" / "l1_regression.py"))
    assert names["result"].success
    assert names["result"].fun == pytest.approx(names["reference"].value, rel=1e-6)
    assert names["result"].nfev < 250
