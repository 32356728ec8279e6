"""The code that the README, the manual and the examples show, and what an import loads."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_code_blocks(page):
    names = {}
    for block in PAGES[page]:
        exec(block, names)
    assert names["res"].success


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples_succeed(path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    assert runpy.run_path(str(path), run_name="__main__")["result"].success


def test_demo_agrees_with_cvxpy():
    names = runpy.run_path(str(ROOT / "examples" / "l1_regression.py"))
    assert names["result"].success
    assert names["result"].fun == pytest.approx(names["reference"].value, rel=1e-6)
    assert names["result"].nfev < 250


@pytest.mark.parametrize(
    ("package", "absent"),
    [*(("bundletr", name) for name in ("cvxpy", "osqp", "dask")), ("subproblems", "bundletr")],
)
def test_imports(package, absent):
    code = f"import sys, {package}; print({absent!r} in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert (run.stdout.strip(), run.stderr) == ("False", "")
