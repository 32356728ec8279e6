"""The code that the README, the manual and the examples show, their links, and the docstrings."""

import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from helpers import slow
from resumable_runs import run

import bundletr as bt
from subproblems import Backend

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
LONG = ["extending.md", "tutorial.md", "gallery", "max_cut", "milp_blocks", "stochastic_program"]
PUBLIC_MODULES = ["subproblems", "subproblems.backends", "bundletr"]
PUBLIC_MODULES += [f"bundletr.{name}" for name in ("estimators", "plot", "problems", "searches")]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)  # and its output
PAGES = {
    page.name: blocks
    for page in MANUAL
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.fixture
def tidily(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.usefixtures("tidily")
@pytest.mark.parametrize("page", [slow(page) if page in LONG else page for page in PAGES])
def test_code_blocks_run_and_print_what_is_shown(page, capsys):
    names = {}
    for block, shown in PAGES[page]:
        for library in re.findall(r"^import (jax|torch)", block, re.MULTILINE):
            pytest.importorskip(library)
        exec(block, names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    assert "res" not in names or names["res"].success


def test_each_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = set()
    for module, section in re.findall(r"(?s)currentmodule:: (\S+)(.*?)(?=\n## |\Z)", text):
        names = re.findall(r"(?m)^(?:   |\| `)(\w+)", section)
        listed |= {id(getattr(importlib.import_module(module), name)) for name in names}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            assert id(thing) in listed or thing.__name__ in PUBLIC_MODULES, name


@pytest.mark.parametrize(
    "kind",
    ["bundle", "sum", slow("nonlinear"), "walls", "nonconvex", "dc", "on demand", "mapped alone"],
)
def test_the_glossary_has_each_kind_of_step(kind):
    text = (ROOT / "docs" / "glossary.md").read_text(encoding="utf-8")
    assert set(run(kind).history["kind"]) <= set(re.findall(r"(?m)^\| `(\w+)`", text))


@pytest.mark.parametrize("repository", [None, "https://example.org/bundletr"])
def test_the_description_of_the_package_has_no_relative_link(repository):
    pytest.importorskip("setuptools")
    description = runpy.run_path(str(ROOT / "setup.py"))["description"]
    text = description((ROOT / "README.md").read_text(encoding="utf-8"), repository)
    assert "docs/profile.png" in text
    assert all(target.startswith("https://") for target in re.findall(r"\]\((.*?)\)", text))


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "code", page.read_text(encoding="utf-8"))
    prose = prose.replace(
        "(gallery/index.rst)", "(../examples)"
    )  # which the build makes from those
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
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


@pytest.mark.usefixtures("tidily")
@pytest.mark.parametrize(
    "path", [slow(one) if one.stem in LONG else one for one in EXAMPLES], ids=lambda path: path.stem
)
def test_examples_succeed(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert runpy.run_path(str(path), run_name="__main__")["result"].success


def test_demo_agrees_with_cvxpy():
    names = runpy.run_path(str(ROOT / "examples" / "l1_regression.py"))
    assert names["result"].success
    assert names["result"].fun == pytest.approx(names["reference"].value, rel=1e-6)
